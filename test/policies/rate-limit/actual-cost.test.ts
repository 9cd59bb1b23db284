import {
  adaptiveThrottle,
  bulkhead,
  circuitBreaker,
  executeStream,
  rateLimit,
  retry,
  timeout,
  wrap,
} from 'lorikeet';
import { afterEach, describe, expect, it, vi } from 'vitest';
import { failing, held, track } from '../../support/calls.js';
import { tick, useFakeClock } from '../../support/clock.js';
import { consume, fed } from '../../support/streams.js';

useFakeClock();
afterEach(() => void vi.restoreAllMocks());

const available = (policy) => policy.describe().state.available;

describe.each(['sliding-window', 'token-bucket'])('%s', (algorithm) => {
  /** Charges 40 of 100, and then what the call gives. */
  const limiter = (options?) =>
    rateLimit({
      algorithm,
      limit: 100,
      perMs: 1_000,
      cost: 40,
      actualCost: ({ outcome }) => outcome.value,
      ...options,
    });

  describe('actualCost', () => {
    it.each([
      [10, 90],
      [0, 100],
      [70, 30],
      [10.2, 89],
      [undefined, 60],
    ])('of %s leaves %i, once the call has ended', async (actual, rest) => {
      const policy = limiter();
      const action = held();
      track(policy.execute(action));
      expect(available(policy)).toBe(60);
      action.runs[0].resolve(actual);
      await tick();
      expect(available(policy)).toBe(rest);
    });

    it('is told of a failure, with the context', async () => {
      const actualCost = vi.fn(({ context }) => context.get('used'));
      const policy = limiter({ actualCost });
      const error = new Error('boom');
      await expect(policy.execute(failing(error), { data: { used: 5 } })).rejects.toBe(error);
      expect(actualCost.mock.calls).toMatchObject([[{ outcome: { threw: true, error } }]]);
      expect(available(policy)).toBe(95);
    });

    it('lets a waiter start as soon as there is room', async () => {
      const policy = limiter({ cost: 60, queue: 1 });
      const action = held();
      track(policy.execute(action));
      track(policy.execute(action));
      action.runs[0].resolve(10);
      await tick();
      expect(action.runs).toHaveLength(2);
      expect(vi.getTimerCount()).toBe(0);
    });

    it('above the limit makes later calls wait', async () => {
      const policy = limiter();
      await policy.execute(() => 160);
      await expect(policy.execute(() => 0)).rejects.toMatchObject({ retryAfterMs: 1_000 });
    });

    it('gives back nothing that time has given back already', async () => {
      const policy = limiter();
      const action = held();
      track(policy.execute(action));
      await tick(1_000);
      await policy.execute(() => 100);
      action.runs[0].resolve(0);
      await tick();
      expect(available(policy)).toBe(0);
    });

    it('may be async, and the call does not wait for it', async () => {
      const counting = held();
      const policy = limiter({ actualCost: counting });
      expect(await policy.execute(() => 'done')).toBe('done');
      counting.runs[0].resolve(1);
      await tick();
      expect(available(policy)).toBe(99);
    });

    it.each([
      ['throws', () => JSON.parse('{')],
      ['rejects', failing()],
      ['gives NaN', () => NaN],
      ['gives less than nothing', () => -1],
      ['gives Infinity', () => Infinity],
      ['gives text', () => '5'],
    ])('that %s is reported, and the estimate stands', async (_name, actualCost) => {
      const report = vi.spyOn(console, 'error').mockImplementation(() => {});
      const policy = limiter({ actualCost: () => actualCost() });
      expect(await policy.execute(() => 'done')).toBe('done');
      await tick();
      expect(available(policy)).toBe(60);
      expect(report).toHaveBeenCalledOnce();
    });

    it.each([
      ['ends', (run) => run.end()],
      ['fails', (run) => run.fail(new Error('cut'))],
      ['is cancelled', (_run, controller) => controller.abort()],
    ])('is asked once, when a stream %s', async (_name, finish) => {
      const actualCost = vi.fn(() => 7);
      const policy = limiter({ actualCost });
      const source = fed();
      const controller = new AbortController();
      consume(executeStream(policy, source, { signal: controller.signal }));
      await tick();
      source.runs[0].push('a', 'b');
      await tick();
      expect(available(policy)).toBe(60);
      finish(source.runs[0], controller);
      await tick();
      expect(actualCost).toHaveBeenCalledOnce();
      expect(available(policy)).toBe(93);
    });
  });

  describe('a call that did not run', () => {
    const full = (policy) => (track(policy.execute(held())), policy);

    async function shedding() {
      const throttle = adaptiveThrottle({ minimumCalls: 1, random: () => 0 });
      await throttle.execute(failing()).catch(() => {});
      return throttle;
    }

    function open() {
      const breaker = circuitBreaker();
      breaker.isolate();
      return breaker;
    }

    it.each([
      ['a rate limit', () => full(rateLimit({ limit: 1, perMs: 1_000 })), 100],
      ['a bulkhead', () => full(bulkhead({ limit: 1 })), 100],
      ['a throttle', shedding, 100],
      ['a breaker', open, 60],
    ])('is rejected by %s further in', async (_name, inner, restWithout) => {
      const actualCost = vi.fn(() => 50);
      const [without, having] = [limiter({ actualCost: undefined }), limiter({ actualCost })];
      for (const policy of [without, having]) {
        const action = vi.fn();
        await expect(wrap(policy, await inner()).execute(action)).rejects.toThrow();
        expect(action).not.toHaveBeenCalled();
      }
      expect([available(without), available(having)]).toEqual([restWithout, 100]);
      expect(actualCost).not.toHaveBeenCalled();
    });

    it('is not one whose action was rejected by a limit of its own', async () => {
      const policy = limiter({ actualCost: undefined });
      const other = full(bulkhead({ limit: 1 }));
      const whole = wrap(policy, timeout(1_000));
      await expect(whole.execute(() => other.execute(held()))).rejects.toThrow('bulkhead');
      expect(available(policy)).toBe(60);
    });

    it('is not one that ran, and was rejected on its retry', async () => {
      const policy = limiter({ actualCost: undefined });
      const whole = wrap(policy, retry(1), rateLimit({ limit: 1, perMs: 1_000 }));
      await expect(whole.execute(failing())).rejects.toThrow('over the limit');
      expect(available(policy)).toBe(60);
    });
  });
});
