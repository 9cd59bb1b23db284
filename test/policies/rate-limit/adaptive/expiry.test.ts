import { handleTransientHttp, llmFetch, retry, timeout, wrap } from 'lorikeet';
import { describe, expect, it } from 'vitest';
import { held, track } from '../../../support/calls.js';
import { tick, useFakeClock } from '../../../support/clock.js';
import { after, limiter, ok, order, perSecond, refusal, sent } from './support.js';

useFakeClock();

const MINUTE = 60_000;
const DAY = 86_400_000;
const retried = (policy) => wrap(retry({ retries: 3, handle: handleTransientHttp() }), policy);

describe('what was learned expires', () => {
  it.each([
    ['a day', DAY, {}],
    ['three minutes', 3 * MINUTE, {}],
    ['a day, with Retry-After', DAY, { 'retry-after': '20' }],
  ])('one 429 for a slow caller costs a batch nothing after %s', async (_name, idleMs, headers) => {
    let count = 0;
    const fetch = async () => new Response(null, ++count === 31 ? refusal(headers) : ok());
    const send = llmFetch({ fetch });
    for (let i = 0; i < 31; i++) {
      track(send('http://host.invalid/'));
      await tick(30_000);
    }
    await tick(idleMs);
    const batch = Array.from({ length: 20 }, () => track(send('http://host.invalid/')));
    await tick(1_000);
    expect(batch.map(({ value }) => value?.status)).toEqual(Array(20).fill(200));
  });

  it('a pause that no call has tested is forgotten too', async () => {
    const { call, calls } = limiter();
    call(order(1));
    await tick(DAY);
    const batch = calls(50, () => after(10, ok()));
    await tick(1_000);
    expect(sent(batch)).toHaveLength(50);
  });

  it('a rate is forgotten while calls go on, if it holds none of them back', async () => {
    const { call, calls, state } = limiter({}, retried);
    calls(30, perSecond(10).answer);
    await tick(10_000);
    expect(state().perSecond).toBeLessThan(20);
    for (let i = 0; i < 13; i++) {
      await tick(10_000);
      call();
    }
    expect(state()).not.toHaveProperty('perSecond');
  });

  it('a rate is kept for as long as calls wait for it', async () => {
    const server = perSecond(10);
    const { call } = limiter({}, retried);
    const worker = () => call(() => server.answer().finally(worker));
    for (let i = 0; i < 20; i++) worker();
    await tick(5 * MINUTE);
    expect(server.refused / server.servedIn(0, 300)).toBeLessThan(0.05);
  });

  it('a long Retry-After is obeyed to its end', async () => {
    const { call } = limiter();
    call(order(600));
    await tick(5 * MINUTE);
    const next = call();
    await tick(5 * MINUTE);
    expect(next.sentAt).toBe(10 * MINUTE);
  });

  it("yesterday's advertised quota gets no call rejected", async () => {
    const { call, calls } = limiter({ maxWaitMs: 5_000 });
    call(ok({ ratelimit: '"default";r=0;t=60', 'ratelimit-policy': '"default";q=3;w=60' }));
    await tick(DAY);
    const batch = calls(20, () => after(10, ok()));
    await tick(1_000);
    expect(sent(batch)).toHaveLength(20);
  });

  it('slow start then protects the server again', async () => {
    const { call, calls } = limiter();
    call(order(1));
    await tick(DAY);
    expect(sent(calls(100, held()))).toHaveLength(2);
  });
});

describe('a guess gets no call rejected early', () => {
  describe.each([
    ['maxWaitMs', [{ maxWaitMs: 10_000 }]],
    ['a deadline', [{}, (policy) => wrap(timeout(10_000), policy)]],
  ])('under %s', (_name, setting) => {
    it('calls wait although the learned rate seems too slow for them', async () => {
      const { call, calls, state } = limiter(...setting);
      call();
      call(refusal());
      await tick();
      const batch = calls(1_000);
      await tick(2_000);
      expect(state().perSecond).toBeLessThan(50);
      expect(batch.filter(({ error }) => error)).toEqual([]);
    });
  });

  it('a call waits out its time, although our own backoff is longer', async () => {
    const { call } = limiter({ maxWaitMs: 100 });
    call(refusal());
    await tick();
    const next = call();
    await tick(99);
    expect(next.state).toBe('pending');
    await tick(1);
    expect(next.error).toMatchObject({ code: 'LORIKEET_RATE_LIMITED', retryAfterMs: 600 });
  });
});
