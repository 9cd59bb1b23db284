import { AsyncLocalStorage } from 'node:async_hooks';
import { getEventListeners } from 'node:events';
import {
  rateLimit,
  RateLimitRejectedError,
  timeout,
  TimeoutRejectedError,
  waitAndRetry,
  wrap,
} from 'lorikeet';
import { describe, expect, it, vi } from 'vitest';
import { record, track } from '../../support/calls.js';
import { tick, useFakeClock } from '../../support/clock.js';
import { collectGarbage } from '../../support/gc.js';

/** A limiter, and a function that makes a call whose value is the time at which it started. */
function limiter(options) {
  const policy = rateLimit({ perMs: 1_000, cost: (context) => context.get('cost'), ...options });
  const began = performance.now();
  const call = (cost = 1, signal?) =>
    track(policy.execute(() => performance.now() - began, { data: { cost }, signal }));
  return { policy, call };
}

const valuesOf = (calls) => calls.map(({ value }) => value);

describe('on a fake clock', () => {
  useFakeClock();

  it.each([
    ['sliding-window', [0, 0, 1_000, 1_000, 2_000]],
    ['token-bucket', [0, 0, 500, 1_000, 1_500]],
  ])('%s starts waiters in order, each as early as it may', async (algorithm, expected) => {
    const { call } = limiter({ algorithm, limit: 2, queue: 3 });
    const calls = expected.map(() => call());
    expect(vi.getTimerCount()).toBe(1);
    await tick(expected.at(-1));
    expect(valuesOf(calls)).toEqual(expected);
    expect(vi.getTimerCount()).toBe(0);
  });

  it('does not let a cheap call overtake a costly one, but lets a free one pass', async () => {
    const { call } = limiter({ limit: 10, queue: 2 });
    const calls = [call(6), call(8), call(1), call(0)];
    await tick(1_000);
    expect(valuesOf(calls)).toEqual([0, 1_000, 1_000, 0]);
  });

  describe.each(['sliding-window', 'token-bucket'])('%s', (algorithm) => {
    it.each([[[2, 2, 2]], [[6, 6, 6]], [[3, 9, 2, 10, 1, 7, 7, 4]], [[10, 1, 10, 1, 10]]])(
      'foretells when the last of the costs %j would start',
      async (costs) => {
        const lastCall = async (maxWaitMs) => {
          const { call } = limiter({ algorithm, limit: 10, queue: 20, maxWaitMs });
          call(4);
          await tick(300);
          const last = [6, ...costs].map((cost) => call(cost)).at(-1);
          await tick(20_000);
          return last;
        };
        const waitedMs = (await lastCall(Infinity)).value - 300;
        expect((await lastCall(waitedMs - 1)).error.retryAfterMs).toBe(waitedMs);
      },
    );
  });

  it('rejects when the queue is full, with the wait behind those in it', async () => {
    const { call } = limiter({ limit: 1, queue: 2 });
    const calls = [call(), call(), call(), call()];
    await tick();
    expect(calls[3].error).toBeInstanceOf(RateLimitRejectedError);
    expect(calls[3].error.retryAfterMs).toBe(3_000);
  });

  it('queues a call due exactly at maxWaitMs, and rejects a later one at once', async () => {
    const { call } = limiter({ limit: 1, queue: 10, maxWaitMs: 2_000 });
    const calls = [call(), call(), call(), call()];
    await tick();
    expect(calls[3].error.retryAfterMs).toBe(3_000);
    await tick(2_000);
    expect(valuesOf(calls)).toEqual([0, 1_000, 2_000, undefined]);
  });

  /** Makes the monotonic clock run ahead of the timers, as a busy event loop does. */
  function stall(ms) {
    const now = performance.now.bind(performance);
    const spy = vi.spyOn(performance, 'now').mockImplementation(() => now() + ms);
    return () => spy.mockRestore();
  }

  it('does not count waiters whose timer is overdue against the size of the queue', async () => {
    const { call } = limiter({ limit: 2, queue: 1 });
    const calls = [call(), call(), call()];
    const resume = stall(1_500);
    calls.push(call());
    await tick();
    resume();
    expect(calls.map(({ state }) => state)).toEqual(Array(4).fill('fulfilled'));
    expect(vi.getTimerCount()).toBe(0);
  });

  it('keeps a waiter that rounded timers have put a moment past maxWaitMs', async () => {
    const options = { algorithm: 'token-bucket', limit: 3, burst: 1, queue: 9, maxWaitMs: 1_000 };
    const { call } = limiter(options);
    const calls = [call(), call(), call(), call()];
    await tick(1_100);
    expect(valuesOf(calls)).toEqual([0, 334, 668, 1_002]);
  });

  it('rejects at maxWaitMs a waiter whose wait was underestimated', async () => {
    const { policy, call } = limiter({ limit: 10, queue: 500, maxWaitMs: 150_000 });
    const events = record(policy);
    const last = Array.from({ length: 200 }, () => call(6)).at(-1);
    await tick(149_999);
    expect(last.state).toBe('pending');
    await tick(1);
    expect(last.error).toBeInstanceOf(RateLimitRejectedError);
    expect(events).toHaveLength(49);
    expect(vi.getTimerCount()).toBe(0);
  });

  it("gives an aborted waiter's turn to the next", async () => {
    const { policy, call } = limiter({ limit: 1, queue: 2 });
    const events = record(policy);
    const controller = new AbortController();
    const [, a, b] = [call(), call(1, controller.signal), call()];
    controller.abort('left');
    await tick();
    expect(a.error).toBe('left');
    expect(policy.describe().state.queued).toBe(1);
    await tick(1_000);
    expect(b.value).toBe(1_000);
    expect(events).toEqual([]);
  });

  it('starts a cheap waiter at once when the costly one before it aborts', async () => {
    const { call } = limiter({ limit: 10, queue: 2 });
    const controller = new AbortController();
    const [, , cheap] = [call(6), call(8, controller.signal), call(2)];
    await tick(100);
    controller.abort();
    await tick();
    expect(cheap.value).toBe(100);
    expect(vi.getTimerCount()).toBe(0);
  });

  it('leaves no timer or listener when every waiter aborts', async () => {
    const { policy, call } = limiter({ limit: 1, queue: Infinity, maxWaitMs: 1e9 });
    const controller = new AbortController();
    const calls = Array.from({ length: 2_000 }, () => call(1, controller.signal));
    await tick();
    controller.abort('shutdown');
    await tick();
    expect(calls.filter(({ error }) => error === 'shutdown')).toHaveLength(1_999);
    expect(policy.describe().state.queued).toBe(0);
    expect(vi.getTimerCount()).toBe(0);
    expect(getEventListeners(controller.signal, 'abort')).toEqual([]);
  });

  it('drops a waiter when an enclosing timeout expires', async () => {
    const { policy, call } = limiter({ limit: 1, queue: 1 });
    call();
    const action = vi.fn();
    const waiter = track(wrap(timeout(50), policy).execute(action, { data: { cost: 1 } }));
    await tick(2_000);
    expect(waiter.error).toBeInstanceOf(TimeoutRejectedError);
    expect(action).not.toHaveBeenCalled();
  });

  it('waits out a 30-day window', async () => {
    const perMs = 30 * 86_400_000;
    const { call } = limiter({ limit: 1, perMs, queue: 1 });
    const calls = [call(), call()];
    await tick(perMs);
    expect(valuesOf(calls)).toEqual([0, perMs]);
  });

  it('drains 20,000 weighted waiters in order, on one timer', async () => {
    const { call } = limiter({ limit: 4_000, queue: Infinity });
    const calls = Array.from({ length: 20_000 }, () => call(2));
    expect(vi.getTimerCount()).toBe(1);
    await tick(9_000);
    expect(calls.findIndex(({ value }, i) => value !== Math.floor(i / 2_000) * 1_000)).toBe(-1);
  });
});

describe('on the real clock', () => {
  it('runs each waiter in its own async context', async () => {
    const storage = new AsyncLocalStorage();
    const policy = rateLimit({ limit: 1, perMs: 2, queue: 10 });
    const ids = [1, 2, 3, 4, 5];
    const calls = ids.map((id) => storage.run(id, () => policy.execute(() => storage.getStore())));
    expect(await Promise.all(calls)).toEqual(ids);
  });

  it.each(['sliding-window', 'token-bucket'])(
    '%s never rejects the retry that waited retryAfterMs',
    async (algorithm) => {
      const limit = rateLimit({ algorithm, limit: 1, perMs: 4 });
      const policy = wrap(waitAndRetry({ retries: 1 }), limit);
      for (let i = 0; i < 100; i++) expect(await policy.execute(() => i)).toBe(i);
    },
  );

  it('forgets starts that have left the window', async () => {
    const policy = rateLimit({ limit: 1e9, perMs: 1 });
    const heapAfter = async (calls) => {
      for (let i = 0; i < calls; i++) await policy.execute(() => i);
      await collectGarbage();
      return process.memoryUsage().heapUsed;
    };
    const before = await heapAfter(20_000);
    // Keeping every start would take over 2 MB.
    expect((await heapAfter(200_000)) - before).toBeLessThan(1_000_000);
  });
});
