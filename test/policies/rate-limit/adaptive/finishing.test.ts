// How long a batch takes, and what it costs in refusals, against the least that is possible.
import { handleTransientHttp, waitAndRetry, wrap } from 'lorikeet';
import { afterEach, describe, expect, it, vi } from 'vitest';
import { seeded } from '../../../../bench/simulate/random.js';
import { tick, useFakeClock } from '../../../support/clock.js';
import { after, limiter, ok, refusal, sent, sentAt } from './support.js';

useFakeClock();
afterEach(() => void vi.restoreAllMocks());

const MINUTE = 60_000;
const SEEDS = [1, 2, 3, 4, 5];
const retried = (policy) => wrap(waitAndRetry({ handle: handleTransientHttp() }), policy);
const served = (calls) => calls.filter(({ value }) => value?.status === 200).length;
const seedJitter = (seed) => vi.spyOn(Math, 'random').mockImplementation(seeded(seed));

/** A server with fixed windows, which answers in 10 ms. */
function fixedWindow(limit, windowMs, headersOf: (state) => object = () => ({})) {
  const began = performance.now();
  const used = [];
  const server = {
    refused: 0,
    answer() {
      const at = performance.now() - began;
      const window = Math.floor(at / windowMs);
      const fits = (used[window] ??= 0) < limit;
      if (fits) used[window]++;
      else server.refused++;
      const resetMs = Math.ceil(windowMs - (at % windowMs));
      const headers = headersOf({ fits, remaining: limit - used[window], resetMs });
      return after(10, fits ? ok(headers) : refusal(headers));
    },
  };
  return server;
}

describe('one client', () => {
  it.each([{}, { 'retry-after': '1' }])(
    'low demand before a 429 with %o is not taken for a low quota',
    async (headers) => {
      const { call, calls } = limiter();
      for (let i = 0; i < 30; i++) {
        call();
        await tick(30_000);
      }
      call(refusal(headers));
      await tick(1_000);
      const batch = calls(20);
      await tick(2_000);
      expect(served(batch)).toBe(20);
    },
  );

  it.each([
    [1, 60, 9],
    [10, 60, 18],
    [10, 120, 16],
  ])(
    '%i minutes at 20 a second still count after a wait of %i s',
    async (minutes, seconds, least) => {
      const { call, calls, state } = limiter();
      for (let ms = 0; ms < minutes * MINUTE; ms += 500) {
        calls(10);
        await tick(500);
      }
      call(refusal({ 'retry-after': `${seconds}` }));
      await tick();
      call();
      await tick(seconds * 1_000);
      expect(state().perSecond).toBeGreaterThan(least);
      expect(state().perSecond).toBeLessThan(20);
    },
  );

  it('a busy minute after an idle hour still counts after a wait of a minute', async () => {
    const { call, calls, state } = limiter();
    call();
    await tick(60 * MINUTE);
    for (let ms = 0; ms < MINUTE; ms += 500) {
      calls(10);
      await tick(500);
    }
    call(refusal({ 'retry-after': '60' }));
    await tick();
    call();
    await tick(MINUTE);
    expect(state().perSecond).toBeCloseTo(10, 0);
  });

  it.each([
    [15, 500, 4_500],
    [10, 200, 2_700],
    [25, 1_000, 4_500],
  ])('100 calls at %i in %i ms, with retry-after-ms, take %i ms', async (limit, windowMs, ms) => {
    seedJitter(1);
    const server = fixedWindow(limit, windowMs, ({ fits, resetMs }) =>
      fits ? {} : { 'retry-after-ms': `${resetMs}` },
    );
    const batch = limiter({}, retried).calls(100, server.answer);
    await tick(ms);
    expect(served(batch)).toBe(100);
    expect(server.refused).toBeLessThanOrEqual(10);
  });

  it.each(SEEDS)(
    'random 429s do not pin a slow quota at its least rate (seed %i)',
    async (seed) => {
      seedJitter(seed);
      const random = seeded(seed + 100);
      const server = fixedWindow(15, MINUTE);
      const flaky = () => (random() < 0.15 ? after(10, refusal()) : server.answer());
      const batch = limiter({}, retried).calls(300, flaky);
      await tick(5 * 19 * MINUTE);
      expect(batch.filter(({ state }) => state === 'pending')).toEqual([]);
      expect(served(batch)).toBeGreaterThanOrEqual(297);
    },
  );

  it('a server that gives no wait is tried again when a minute is up', async () => {
    const waiting = limiter().calls(30, refusal());
    await tick(90_000);
    expect(sentAt(sent(waiting)).at(-1)).toBe(MINUTE);
  });

  it('a burst of refusals lowers the refill rate of an advertised quota only once', async () => {
    const bucket = (remaining) => ({
      'x-ratelimit-limit-requests': '100',
      'x-ratelimit-remaining-requests': `${remaining}`,
      'x-ratelimit-reset-requests': `${(100 - remaining) * 600}ms`,
    });
    const { call, calls } = limiter();
    call(ok(bucket(99)));
    await tick();
    calls(50, () => after(10, refusal(bucket(0))));
    await tick(10);
    const next = call();
    await tick(1_000);
    expect(next.state).toBe('fulfilled');
  });
});

describe('several clients on one quota', () => {
  const advertised = (limit) => (state) => ({
    'ratelimit-limit': `${limit}`,
    'ratelimit-remaining': `${state.remaining}`,
    'ratelimit-reset': `${Math.ceil(state.resetMs / 1_000)}`,
  });
  const batches = (clients, calls, server) =>
    Array.from({ length: clients }, () => limiter({}, retried).calls(calls, server.answer));

  it("three with headers have shares whose Jain's index is 0.5 or more", async () => {
    seedJitter(1);
    const all = batches(3, 300, fixedWindow(30, 1_000, advertised(30)));
    await tick(15_000);
    const parts = all.map(served);
    const sum = (numbers) => numbers.reduce((a, b) => a + b);
    expect(sum(parts) ** 2 / (3 * sum(parts.map((part) => part ** 2)))).toBeGreaterThanOrEqual(0.5);
  });

  it.each(SEEDS)(
    'ten with no headers take at most three times the least (seed %i)',
    async (seed) => {
      seedJitter(seed);
      const all = batches(10, 60, fixedWindow(30, 1_000)).flat();
      await tick(3 * 19_000);
      expect(served(all)).toBeGreaterThanOrEqual(595);
      expect(all.filter(({ state }) => state === 'pending')).toEqual([]);
    },
  );

  it('one that others crowd out pauses until the reset, however many calls it has sent', async () => {
    const { call, calls, state } = limiter();
    const answer = (ms, make, remaining) => () =>
      after(ms, make(advertised(1_000)({ remaining, resetMs: 10_000 })));
    call(answer(0, ok, 999));
    await tick(1);
    call(answer(300, ok, 500));
    await tick(290);
    call(answer(20, refusal, 0));
    calls(400, answer(30, refusal, 0));
    await tick(40);
    expect(state().pausedMs).toBeGreaterThan(9_000);
    expect(state().pausedMs).toBeLessThanOrEqual(10_000);
  });
});
