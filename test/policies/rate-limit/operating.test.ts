import { rateLimit, RateLimitRejectedError, reconfigure } from 'lorikeet';
import { describe, expect, it, vi } from 'vitest';
import { record, track } from '../../support/calls.js';
import { tick, useFakeClock } from '../../support/clock.js';

useFakeClock();

/** A limiter, and a function that makes a call whose value is the time at which it started. */
function limiter(options) {
  const policy = rateLimit({ perMs: 1_000, ...options });
  const began = performance.now();
  const call = (callOptions?) =>
    track(policy.execute(() => performance.now() - began, callOptions));
  const calls = (count) => Array.from({ length: count }, () => call());
  const change = (settings) => reconfigure(policy, { rateLimit: settings });
  return { policy, call, calls, change, available: () => policy.describe().state.available };
}

const valuesOf = (calls) => calls.map(({ value }) => value);

describe('priority', () => {
  it('orders the queue, and keeps equals as they came', async () => {
    const { call } = limiter({ limit: 1, queue: 9 });
    const calls = [0, -1, 0, 5, 0, 5].map((priority) => call({ priority }));
    await tick(5_000);
    expect(valuesOf(calls)).toEqual([0, 5_000, 3_000, 1_000, 4_000, 2_000]);
  });

  it('drops the lowest of a full queue, which is told when to come back', async () => {
    const { call } = limiter({ limit: 1, queue: 1 });
    const [, low, equal, high] = [0, 0, 0, 1].map((priority) => call({ priority }));
    await tick(1_000);
    expect(low.error).toMatchObject({ retryAfterMs: 2_000 });
    expect(low.error.message).toContain('higher priority');
    expect(equal.error).toBeInstanceOf(RateLimitRejectedError);
    expect(high.value).toBe(1_000);
  });

  it('counts only those ahead against maxWaitMs, and ends the wait of those overtaken', async () => {
    const { call } = limiter({ limit: 1, queue: 9, maxWaitMs: 1_500 });
    const [, overtaken, high] = [0, 0, 1].map((priority) => call({ priority }));
    await tick(1_500);
    expect(high.value).toBe(1_000);
    expect(overtaken.error).toMatchObject({ retryAfterMs: 500 });
  });

  it('lets a cheap call that fits pass a costly waiter, only if it is higher', async () => {
    const { call } = limiter({ limit: 10, queue: 9, cost: (context) => context.get('cost') });
    const costing = (cost, priority = 0) => call({ data: { cost }, priority });
    const calls = [costing(6), costing(8), costing(1), costing(1, 1)];
    await tick(1_000);
    expect(valuesOf(calls)).toEqual([0, 1_000, 1_000, 0]);
  });
});

describe.each(['sliding-window', 'token-bucket'])('%s', (algorithm) => {
  describe('observeOnly', () => {
    it.each([{}, { queue: 3 }, { queue: 50, maxWaitMs: 900 }])(
      'runs every call at once, and reports just those that %o would reject',
      async (options) => {
        const [real, observing] = [false, true].map((observeOnly) =>
          limiter({ algorithm, limit: 4, observeOnly, ...options }),
        );
        const [refused, reported] = [record(real.policy), record(observing.policy)];
        for (let ms = 0; ms < 7_000; ms += 70) {
          real.call();
          const call = observing.call();
          await tick(70);
          expect(call.value).toBe(ms);
          expect(reported).toHaveLength(refused.length);
        }
        const waits = (events) => events.map(({ error }) => error.retryAfterMs);
        expect(reported.length).toBeGreaterThan(50);
        expect(waits(reported)).toEqual(waits(refused));
        expect(reported.every((event) => event.observeOnly)).toBe(true);
      },
    );

    it('sets no timer, and runs a call whose cost can never be met', async () => {
      const cost = (context) => context.get('cost') ?? 1;
      const { policy, call, calls } = limiter({ algorithm, limit: 1, queue: 5, cost });
      reconfigure(policy, { rateLimit: { observeOnly: true } });
      const events = record(policy);
      const all = [...calls(3), call({ data: { cost: 2 } })];
      await tick();
      expect(valuesOf(all)).toEqual([0, 0, 0, 0]);
      expect(events).toMatchObject([{ error: { retryAfterMs: Infinity } }]);
      expect(vi.getTimerCount()).toBe(0);
    });

    it('heeds actualCost', async () => {
      const options = { algorithm, limit: 10, cost: 8, actualCost: () => 1, observeOnly: true };
      const { call, available } = limiter(options);
      call();
      await tick();
      expect(available()).toBe(9);
    });

    it('frees the waiters when turned on, and keeps what was spent when turned off', async () => {
      const { call, calls, change } = limiter({ algorithm, limit: 1, queue: 5 });
      const waiting = calls(3);
      change({ observeOnly: true });
      await tick();
      expect(valuesOf(waiting)).toEqual([0, 0, 0]);
      change({ observeOnly: false });
      const next = call();
      await tick(1_000);
      expect(next.value).toBe(1_000);
    });
  });

  describe('live settings', () => {
    it('a higher limit keeps what was spent, and lets waiters in', async () => {
      const { calls, change, available } = limiter({ algorithm, limit: 2, queue: 5 });
      const all = calls(4);
      change({ limit: 5 });
      await tick();
      expect(valuesOf(all)).toEqual([0, 0, 0, 0]);
      expect(available()).toBe(1);
    });

    it('a lower limit counts what was spent under the higher', async () => {
      const { call, calls, change } = limiter({ algorithm, limit: 10 });
      calls(4);
      change({ limit: 2 });
      const next = call();
      await tick();
      expect(next.error.retryAfterMs).toBe(algorithm === 'token-bucket' ? 1_500 : 1_000);
    });

    it('a change of algorithm gives no fresh quota', () => {
      const { calls, change, available } = limiter({ algorithm, limit: 5 });
      calls(3);
      change({ algorithm: algorithm === 'token-bucket' ? 'sliding-window' : 'token-bucket' });
      expect(available()).toBe(2);
    });

    it('a waiter whose cost can no longer be met is rejected', async () => {
      const { calls, change } = limiter({ algorithm, limit: 10, queue: 1, cost: () => 8 });
      const [, waiter] = calls(2);
      change({ limit: 5 });
      await tick();
      expect(waiter.error.retryAfterMs).toBe(Infinity);
      expect(vi.getTimerCount()).toBe(0);
    });

    it('a limit below a constant cost is refused, and nothing changes', () => {
      const { policy, change } = limiter({ algorithm, limit: 10, cost: 8 });
      expect(() => change({ limit: 5, queue: 3 })).toThrow('cost');
      expect(policy.describe().settings).toMatchObject({ limit: 10, queue: 0 });
    });
  });
});
