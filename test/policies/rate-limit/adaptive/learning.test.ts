import { handleTransientHttp, retry, wrap } from 'lorikeet';
import { afterEach, beforeEach, describe, expect, it, vi } from 'vitest';
import { held } from '../../../support/calls.js';
import { tick, useFakeClock } from '../../../support/clock.js';
import { after, left, limiter, ok, perSecond, refusal, sent, sentAt } from './support.js';

useFakeClock();
beforeEach(() => void vi.spyOn(Math, 'random').mockReturnValue(0.5));
afterEach(() => void vi.restoreAllMocks());

const retried = (policy) => wrap(retry({ retries: 3, handle: handleTransientHttp() }), policy);
const seconds = (ms) => Math.ceil(ms / 1_000);

describe('with headers', () => {
  it.each([
    ['IETF', (n, ms) => ({ ratelimit: `"a";r=${n};t=${seconds(ms)}` })],
    ['older IETF', (n, ms) => left(n, seconds(ms))],
    [
      'GitHub',
      (n, ms) => ({
        'x-ratelimit-limit': '10',
        'x-ratelimit-remaining': `${n}`,
        'x-ratelimit-reset': `${seconds(Date.now() + ms)}`,
      }),
    ],
    [
      'OpenAI',
      (n, ms) => ({
        'x-ratelimit-limit-requests': '10',
        'x-ratelimit-remaining-requests': `${n}`,
        'x-ratelimit-reset-requests': `${ms}ms`,
      }),
    ],
  ])('of the %s dialect, 60 calls at once are served with no refusal', async (_name, headersOf) => {
    vi.setSystemTime(Date.UTC(2026, 0));
    const server = perSecond(10, headersOf);
    const all = limiter().calls(60, server.answer);
    await tick(6_500);
    expect(all.map(({ value }) => value?.status)).toEqual(Array(60).fill(200));
    expect(server.refused).toBe(0);
  });

  it('calls in flight count against what remains', async () => {
    const { call, calls, state } = limiter();
    call(() => after(10, ok(left(5, 30))));
    call(held());
    await tick(10);
    expect(state().remaining).toBe(4);
    const more = calls(10, held());
    await tick(29_999);
    expect(sent(more)).toHaveLength(4);
    await tick(500);
    expect(sent(more)).toHaveLength(5);
  });

  it('a response that was overtaken brings nothing back', async () => {
    const { call, state } = limiter();
    call(() => after(2_000, ok(left(9, 30))));
    await tick(1_000);
    call(ok(left(0, 29)));
    await tick(1_000);
    expect(state().remaining).toBe(0);
  });

  it('a call that overtakes others does not take them for counted', async () => {
    const { call, state } = limiter();
    call(ok(left(9, 30)));
    await tick();
    call(held());
    await tick(30);
    call(() => after(1, ok(left(8, 30))));
    await tick(1);
    expect(state().remaining).toBe(7);
  });

  it('the first window is counted from when its calls may have arrived', async () => {
    const { call } = limiter();
    const told = (remaining) =>
      ok({ ...left(remaining, 2), 'ratelimit-policy': '2;w=1', 'ratelimit-limit': '2' });
    call(() => after(120, told(1)));
    await tick(120);
    call(() => after(1, told(0)));
    await tick(1);
    const next = call();
    await tick(2_000);
    expect(next.sentAt).toBeGreaterThanOrEqual(1_120);
    expect(next.sentAt).toBeLessThan(1_200);
  });

  it('responses that take many windows do not set the rate', async () => {
    const server = perSecond(2, (remaining) => ({ ...left(remaining, 1), 'ratelimit-limit': '2' }));
    const slowly = async () => {
      const answer = await server.answer();
      return answer.status === 200 ? after(5_000, answer) : answer;
    };
    const all = limiter().calls(60, slowly);
    await tick(50_000);
    expect(sent(all)).toHaveLength(60);
    expect(server.refused).toBeLessThanOrEqual(3);
  });

  it('the tightest of several quotas rules', async () => {
    const { call } = limiter();
    call(ok({ ratelimit: '"second";r=9;t=1, "hour";r=0;t=600' }));
    await tick();
    const next = call();
    await tick(600_000);
    expect(next.sentAt).toBe(600_000);
  });

  it('a quota of tokens is counted by what calls have been taking', async () => {
    const { call, state } = limiter();
    for (const tokens of [9_000, 8_000, 7_000, 6_000]) {
      call(ok({ ratelimit: `"t";r=${tokens};t=50`, 'ratelimit-policy': '"t";q=10000;qu="bytes"' }));
      await tick(10);
    }
    expect(state().remaining).toBe(6);
  });

  it('a quota that the server stops naming is forgotten', async () => {
    const { call, calls, state } = limiter();
    call(ok(left(0, 10)));
    await tick();
    const rest = calls(20);
    await tick(11_000);
    expect(sent(rest)).toHaveLength(20);
    expect(state()).not.toHaveProperty('remaining');
  });

  it('a server that serves all calls, and always says that none is left, is not believed', async () => {
    const all = limiter().calls(100, () => after(10, ok(left(0, 10))));
    await tick(30_000);
    expect(sent(all)).toHaveLength(100);
  });

  it('a client that others had crowded out soon takes up what they leave', async () => {
    const told = (remaining) => ({ ...left(remaining, 1), 'ratelimit-limit': '30' });
    const server = perSecond(30, told);
    const leaveAt = performance.now() + 10_000;
    let count = 0;
    const crowded = () => after(10, ++count % 2 ? ok(told(3)) : refusal(told(0)));
    limiter().calls(1_000, () => (performance.now() < leaveAt ? crowded() : server.answer()));
    await tick(50_000);
    expect(server.servedIn(45, 50)).toBeGreaterThan(100);
  });

  it('a limit of -1 tells of no quota, even after a refusal', async () => {
    const untold = {
      'x-ratelimit-limit-tokens': '-1',
      'x-ratelimit-remaining-tokens': '-1',
      'x-ratelimit-reset-tokens': '0',
    };
    const { call, calls, state } = limiter();
    call(refusal({ ...untold, 'retry-after': '1' }));
    await tick();
    const all = calls(20, () => after(5_000, ok(untold)));
    await tick(8_000);
    expect(sent(all)).toHaveLength(20);
    expect(state()).not.toHaveProperty('remaining');
  });
});

describe('with no headers', () => {
  it('the rate is learned from refusals, and again when it falls or rises', async () => {
    const server = perSecond(20);
    const { calls, state } = limiter({}, retried);
    const all = calls(2_500, server.answer);
    await tick(30_000);
    expect(server.servedIn(10, 30) / 20).toBeGreaterThan(14);
    expect(state().perSecond).toBeGreaterThan(10);
    expect(state().perSecond).toBeLessThan(30);
    server.limit = 5;
    await tick(30_000);
    server.limit = 40;
    await tick(30_000);
    expect(server.servedIn(80, 90) / 10).toBeGreaterThan(28);
    expect(server.refused / server.servedIn(0, 90)).toBeLessThan(0.05);
    expect(all.filter(({ value }) => value?.status === 429)).toEqual([]);
  });

  it.each([{ queue: 0 }, { maxWaitMs: 0 }])(
    'a raised quota is found though no call waits, as with %o',
    async (options) => {
      const server = perSecond(3);
      const { call } = limiter(options);
      for (let ms = 0; ms < 60_000; ms += 50) {
        if (ms === 20_000) server.limit = 100;
        call(server.answer);
        await tick(50);
      }
      expect(server.servedIn(55, 60)).toBe(100);
    },
  );

  it('a token bucket that refills by the minute refuses under a tenth', async () => {
    let tokens = 60;
    let asOf = performance.now();
    let refused = 0;
    const bucket = () => {
      tokens = Math.min(60, tokens + (performance.now() - asOf) / 1_000);
      asOf = performance.now();
      const fits = tokens >= 1;
      if (fits) tokens--;
      else refused++;
      return after(20, fits ? ok() : refusal());
    };
    const all = limiter({}, retried).calls(300, bucket);
    await tick(270_000);
    expect(all.map(({ value }) => value?.status)).toEqual(Array(300).fill(200));
    expect(refused).toBeLessThan(30);
  });

  it('a long wait after a few calls does not make the rate a crawl', async () => {
    const { call, calls } = limiter();
    call();
    call(refusal({ 'retry-after': '60' }));
    await tick();
    const all = calls(10);
    await tick(70_000);
    expect(sent(all)).toHaveLength(10);
  });

  it('refusals that no rate would avoid do not bring the rate to nothing', async () => {
    let count = 0;
    const everyFifth = () => after(10, ++count % 5 ? ok() : refusal());
    const all = limiter().calls(500, everyFifth);
    await tick(300_000);
    expect(sent(all)).toHaveLength(500);
  });

  it('the rate never falls below a call a minute', async () => {
    let count = 0;
    const { calls, state } = limiter();
    const all = calls(200, () => after(10, ++count % 2 ? ok() : refusal()));
    await tick(200 * 61_000);
    expect(sent(all)).toHaveLength(200);
    expect(state().perSecond).toBeCloseTo(1 / 60);
  });
});

describe('slow start', () => {
  it('lets two calls go at first, and more as time passes', async () => {
    const all = limiter().calls(100, held());
    expect(sent(all)).toHaveLength(2);
    await tick(200);
    expect(sent(all).length).toBeGreaterThan(2);
    expect(sent(all).length).toBeLessThan(10);
  });

  it.each([1, 300, 60_000])('takes a second at most, if responses take %i ms', async (ms) => {
    const all = limiter().calls(300, () => after(ms, ok()));
    await tick(1_000);
    expect(sent(all)).toHaveLength(300);
  });

  it('takes a second in all, over any number of bursts', async () => {
    const { calls } = limiter();
    let heldMs = 0;
    for (let burst = 0; burst < 20; burst++) {
      const all = calls(5 + 10 * burst, () => after(5_000, ok()));
      await tick(10_000);
      heldMs += Math.max(...sentAt(all)) - burst * 10_000;
    }
    expect(heldMs).toBeLessThanOrEqual(1_000);
  });

  it('ends when headers show that there is room', async () => {
    const headers = { ...left(4_999, 60), 'ratelimit-limit': '5000' };
    const all = limiter().calls(100, () => after(10, ok(headers)));
    await tick(10);
    expect(sent(all)).toHaveLength(100);
  });

  it.each([{ queue: 0 }, { queue: 5 }, { maxWaitMs: 0 }, { maxWaitMs: 50 }])(
    'refuses no call, even with %o',
    async (options) => {
      const all = limiter(options).calls(100, held());
      await tick(50);
      expect(sent(all)).toHaveLength(100);
    },
  );
});
