import {
  BrokenCircuitError,
  BulkheadRejectedError,
  handle,
  handleAll,
  retryBudget,
} from 'lorikeet';
import { handleResult, handleWhen, IsolatedCircuitError, RateLimitRejectedError } from 'lorikeet';
import { retry, TimeoutRejectedError, waitAndRetry } from 'lorikeet';
import { describe, expect, it, vi } from 'vitest';
import { failing, held, record, track, typesOf } from '../../support/calls.js';
import { tick, useFakeClock } from '../../support/clock.js';
import { errorOf, scripted } from '../../support/scripted.js';

useFakeClock();

const boom = new Error('boom');

it.each([0, 1, 5])('retry(%i) makes one call more than that', async (retries) => {
  const action = scripted(boom);
  expect(await errorOf(retry(retries).execute(action))).toBe(boom);
  expect(action).toHaveBeenCalledTimes(retries + 1);
});

describe.each([
  ['retry', retry],
  ['waitAndRetry', (options) => waitAndRetry({ delayMs: 0, ...options })],
])('%s', (kind, make) => {
  it('makes four calls by default, and gives back the last error', async () => {
    const errors = [1, 2, 3, 4, 5].map((n) => new Error(`attempt ${n}`));
    const action = scripted(...errors);
    expect(await errorOf(make().execute(action))).toBe(errors[3]);
    expect(action).toHaveBeenCalledTimes(4);
  });

  it('stops at the first success, with no timer on the way', async () => {
    const action = scripted(boom, boom, 'done', 'again');
    expect(await make().execute(action)).toBe('done');
    expect(action.times).toEqual([0, 0, 0]);
  });

  it('counts the attempts of each call on their own', async () => {
    const policy = make({ retries: 2 });
    const action = ({ attempt }) => (attempt < 3 ? Promise.reject(boom) : attempt);
    expect(await Promise.all([policy.execute(action), policy.execute(action)])).toEqual([3, 3]);
  });

  it('retries a synchronous throw, and a thrown undefined', async () => {
    const action = vi.fn(() => {
      throw undefined;
    });
    expect(await errorOf(make().execute(action))).toBeUndefined();
    expect(action).toHaveBeenCalledTimes(4);
  });

  it('gives up with the last outcome when its budget is spent, and says why', async () => {
    const policy = make({ budget: retryBudget({ ratio: 1, minPerSecond: 0 }) });
    const events = record(policy);
    expect(await errorOf(policy.execute(scripted(boom, boom, 'done')))).toBe(boom);
    expect(events).toMatchObject([{ type: 'retry' }, { type: 'give-up', reason: 'budget' }]);
  });

  describe('what it retries', () => {
    it.each([
      [BrokenCircuitError, 1],
      [IsolatedCircuitError, 1],
      [class OwnError extends BrokenCircuitError {}, 1],
      [TimeoutRejectedError, 4],
      [BulkheadRejectedError, 4],
      [RateLimitRejectedError, 4],
    ])('by default, %o gets %i attempts', async (Class, attempts) => {
      const action = scripted(new Class('refused'));
      await errorOf(make().execute(action));
      expect(action).toHaveBeenCalledTimes(attempts);
    });

    it('retries an open circuit when told to', async () => {
      const action = scripted(new BrokenCircuitError('open'), 'done');
      expect(await make({ handle: handleAll }).execute(action)).toBe('done');
    });

    it('passes on an unhandled error at once, with no give-up', async () => {
      const policy = make({ handle: handle(TypeError) });
      const events = record(policy);
      const action = scripted(new TypeError(), boom, 'done');
      expect(await errorOf(policy.execute(action))).toBe(boom);
      expect(typesOf(events)).toEqual(['retry']);
    });

    it('retries handled results, and returns the last one when retries run out', async () => {
      const policy = make({ retries: 2, handle: handleResult((status) => status >= 500) });
      expect(await policy.execute(scripted(500, 200))).toBe(200);
      expect(await policy.execute(scripted(500, 502, 503, 200))).toBe(503);
      expect(await errorOf(policy.execute(scripted(boom, 200)))).toBe(boom);
    });

    it('awaits a predicate that reads a clone of the response', async () => {
      const busy = handleResult(async (response) => (await response.clone().text()) === 'busy');
      const action = scripted(new Response('busy'), new Response('rows'));
      expect(await (await make({ handle: busy }).execute(action)).text()).toBe('rows');
    });

    it('asks the matcher once for each attempt', async () => {
      const predicate = vi.fn(() => true);
      await errorOf(make({ handle: handleWhen(predicate) }).execute(failing()));
      expect(predicate).toHaveBeenCalledTimes(4);
    });

    it.each([
      ['throws', () => JSON.parse('{')],
      ['rejects', async () => JSON.parse('{')],
    ])('fails the call when a predicate %s', async (_name, predicate) => {
      for (const step of [boom, 'done']) {
        const action = scripted(step);
        const policy = make({ handle: handleWhen(predicate).orResult(predicate) });
        await expect(policy.execute(action)).rejects.toThrow(SyntaxError);
        expect(action).toHaveBeenCalledOnce();
      }
    });
  });

  describe('events', () => {
    it('announces each retry, and then giving up', async () => {
      const policy = make({ retries: 2 });
      const events = record(policy);
      await errorOf(policy.execute(failing(boom)));
      const of = (attempt) => ({
        policy: kind,
        pipeline: undefined,
        context: expect.objectContaining({ attempt }),
        attempt,
        outcome: { threw: true, error: boom },
      });
      expect(events).toStrictEqual([
        { type: 'retry', delayMs: 0, retriesLeft: 2, ...of(1) },
        { type: 'retry', delayMs: 0, retriesLeft: 1, ...of(2) },
        { type: 'give-up', reason: 'exhausted', ...of(3) },
      ]);
    });

    it('emits nothing for a success', async () => {
      const policy = make({ handle: handleResult(null) });
      const events = record(policy);
      await policy.execute(() => 1);
      expect(events).toEqual([]);
    });
  });

  describe('onGiveUp', () => {
    it.each([
      ['exhausted', 2, {}],
      ['not-repeatable', 1, { canRepeat: false }],
    ])('is called once, when the reason is %s', async (reason, attempt, options) => {
      const onGiveUp = vi.fn();
      await errorOf(make({ retries: 1, onGiveUp }).execute(failing(boom), options));
      const outcome = { threw: true, error: boom };
      expect(onGiveUp.mock.calls).toMatchObject([[{ type: 'give-up', reason, attempt, outcome }]]);
    });

    it('is not called for a success, an error that is no fault, or a cancellation', async () => {
      const onGiveUp = vi.fn();
      const controller = new AbortController();
      const aborting = () => (controller.abort(boom), Promise.reject(boom));
      await make({ onGiveUp }).execute(scripted(boom, 'done'));
      await errorOf(make({ onGiveUp, handle: handleResult(null) }).execute(failing(boom)));
      await errorOf(
        make({ onGiveUp, retries: 0 }).execute(aborting, { signal: controller.signal }),
      );
      expect(onGiveUp).not.toHaveBeenCalled();
    });

    it('can neither delay the call nor replace its error', async () => {
      const reported = vi.spyOn(console, 'error').mockImplementation(() => {});
      const throwing = () => {
        throw new Error('in the hook');
      };
      for (const onGiveUp of [held(), throwing]) {
        expect(await errorOf(make({ retries: 0, onGiveUp }).execute(failing(boom)))).toBe(boom);
      }
      expect(reported).toHaveBeenCalledOnce();
    });
  });

  describe('onRetry', () => {
    it('is awaited before the next attempt', async () => {
      const onRetry = held();
      const action = scripted(boom, 'done');
      const call = make({ onRetry }).execute(action);
      await tick(1_000);
      expect(action).toHaveBeenCalledOnce();
      onRetry.runs[0].resolve();
      expect(await call).toBe('done');
    });

    it('is not called after the last attempt', async () => {
      const onRetry = vi.fn();
      await errorOf(make({ retries: 2, onRetry }).execute(failing()));
      expect(onRetry.mock.calls.map(([event]) => event.attempt)).toEqual([1, 2]);
    });

    it.each([
      ['throws', () => JSON.parse('{')],
      ['rejects', async () => JSON.parse('{')],
    ])('fails the call when it %s', async (_name, onRetry) => {
      const action = scripted(boom, 'done');
      await expect(make({ onRetry }).execute(action)).rejects.toThrow(SyntaxError);
      expect(action).toHaveBeenCalledOnce();
    });
  });

  describe('canRepeat', () => {
    it('stops at the first attempt when false, and says why', async () => {
      const policy = make();
      const events = record(policy);
      expect(await errorOf(policy.execute(scripted(boom, 1), { canRepeat: false }))).toBe(boom);
      expect(events).toMatchObject([{ type: 'give-up', reason: 'not-repeatable', attempt: 1 }]);
    });

    it('is asked about each outcome', async () => {
      const safe = new Error('never sent');
      const action = scripted(safe, safe, boom, 'done');
      const canRepeat = (outcome) => outcome.error === safe;
      expect(await errorOf(make().execute(action, { canRepeat }))).toBe(boom);
    });
  });

  describe('cancellation', () => {
    it('is no fault, even to handleAll', async () => {
      const controller = new AbortController();
      const policy = make({ handle: handleAll });
      const events = record(policy);
      const action = held({ honourSignal: true });
      const call = errorOf(policy.execute(action, { signal: controller.signal }));
      controller.abort('stop');
      expect(await call).toBe('stop');
      expect([action.runs.length, events]).toEqual([1, []]);
    });

    it('starts no attempt after an abort in onRetry', async () => {
      const controller = new AbortController();
      const action = scripted(boom, 'done');
      const policy = make({ onRetry: () => controller.abort('stop') });
      expect(await errorOf(policy.execute(action, { signal: controller.signal }))).toBe('stop');
      expect(action).toHaveBeenCalledOnce();
    });

    it('announces no retry after an abort while the matcher was thinking', async () => {
      const controller = new AbortController();
      const onRetry = vi.fn();
      const predicate = async () => (controller.abort('stop'), true);
      const policy = make({ handle: handleWhen(predicate), onRetry });
      expect(await errorOf(policy.execute(failing(), { signal: controller.signal }))).toBe('stop');
      expect(onRetry).not.toHaveBeenCalled();
    });

    it('returns a late good result, and rejects for a late handled one', async () => {
      const policy = make({ handle: handleResult(503) });
      const late = (value) => {
        const controller = new AbortController();
        const action = () => (controller.abort('stop'), value);
        return policy.execute(action, { signal: controller.signal });
      };
      expect(await late(200)).toBe(200);
      expect(await errorOf(late(503))).toBe('stop');
    });

    it("retries an AbortError that is not the call's own", async () => {
      const { signal } = new AbortController();
      const action = scripted(new DOMException('other', 'AbortError'), 'done');
      expect(await make().execute(action, { signal })).toBe('done');
    });
  });

  describe('with endless retries', () => {
    it('yields to a timer at every 100th attempt', async () => {
      const action = scripted(...Array(250).fill(boom), 'done');
      const call = track(make({ retries: Infinity }).execute(action));
      const seen = [];
      vi.stubGlobal('setTimeout', (callback) => {
        seen.push(action.times.length);
        queueMicrotask(callback);
      });
      await tick();
      vi.unstubAllGlobals();
      expect([seen, call.value]).toEqual([[100, 200], 'done']);
    });

    it('does not starve the event loop', async () => {
      vi.useRealTimers();
      let up = false;
      setTimeout(() => (up = true), 1);
      const action = ({ attempt }) => (up || attempt > 10_000 ? up : Promise.reject(boom));
      expect(await make({ retries: Infinity }).execute(action)).toBe(true);
    });
  });
});

it('waitAndRetry(n) is waitAndRetry({ retries: n }), and takes no second argument', () => {
  expect(waitAndRetry(5).describe()).toEqual(waitAndRetry({ retries: 5 }).describe());
  expect(waitAndRetry(0).describe().settings.retries).toBe(0);
  expect(() => waitAndRetry(5, { delayMs: 1 })).toThrow('waitAndRetry: takes one argument');
});
