// `next({ timeoutMs })` and `next({ after })`. The composition, cancellation and property suites
// also run a timeout and a retry made of them beside every built-in policy.
import { getEventListeners } from 'node:events';
import * as lorikeet from 'lorikeet';
import { describe, expect, it, vi } from 'vitest';
import { boom } from '../support/breaker.js';
import { failing, held, record, track, typesOf } from '../support/calls.js';
import { leftovers } from '../support/catalogue.js';
import { tick, useFakeClock } from '../support/clock.js';
import { customRetry, customTimeout } from '../support/custom-policies.js';

const { BrokenCircuitError, bulkhead, circuitBreaker, consecutiveFailures } = lorikeet;
const { definePolicy, failureRate, sleep, timeout, TimeoutRejectedError } = lorikeet;
const { waitAndRetry, wrap } = lorikeet;

useFakeClock();

const own = (run) => definePolicy({ kind: 'own', run });
const calling = (options) => own((next) => next(options));
const touchy = () => circuitBreaker({ trip: consecutiveFailures(1) });
const opensOnSlowCall = (slowCallMs) =>
  circuitBreaker({ trip: failureRate({ minimumCalls: 1, slowCallMs }) });

describe('next({ timeoutMs })', () => {
  it('shows the deadline, aborts the signal and rejects on time', async () => {
    const policy = definePolicy({
      kind: 'own',
      name: 'deadline',
      run: (next) => next({ timeoutMs: 100 }),
    });
    const [action, events] = [held(), record(policy)];
    const call = track(policy.execute(action));
    const { context } = action.runs[0];
    await tick(99);
    expect([context.remainingMs, context.signal.aborted, call.state]).toEqual([
      1,
      false,
      'pending',
    ]);
    await tick(1);
    expect(call.error).toBeInstanceOf(TimeoutRejectedError);
    expect(call.error).toMatchObject({
      policy: 'deadline',
      message: 'deadline: timed out after 100 ms',
    });
    expect(context.signal.reason).toBe(call.error);
    expect(events).toMatchObject([{ type: 'timeout', policy: 'deadline', timeoutMs: 100 }]);
  });

  it('is the deadline of that run alone', async () => {
    const action = held();
    let outer;
    const policy = own((next, context) => {
      outer = context;
      return next({ timeoutMs: 10 }).catch(() => next({ timeoutMs: 500 }));
    });
    track(policy.execute(action));
    await tick(10);
    const views = [...action.runs.map(({ context }) => context), outer];
    expect(views.map(({ remainingMs, signal }) => [remainingMs, signal.aborted])).toEqual([
      [0, true],
      [500, false],
      [Infinity, false],
    ]);
  });

  it.each([
    [50, 100],
    [100, 50],
    [50, Infinity],
  ])('under a timeout of %i ms, one of %d ms shows the nearer', async (outer, inner) => {
    const policy = wrap(timeout(outer), customTimeout(inner));
    expect(await policy.execute((context) => context.remainingMs)).toBe(50);
    expect(leftovers(policy)).toEqual([]);
  });

  it.each([
    ['inside', (breaker) => wrap(customTimeout(100), breaker)],
    ['outside', (breaker) => wrap(breaker, customTimeout(100))],
  ])('opens a breaker %s, though the action never ends', async (_name, build) => {
    const breaker = touchy();
    track(build(breaker).execute(held()));
    await tick(100);
    expect(breaker.state).toBe('open');
  });

  it('opens no breaker if the time went on a queue', async () => {
    const [breaker, slots] = [touchy(), bulkhead({ limit: 1, queue: 1 })];
    void slots.execute(held());
    const call = track(wrap(customTimeout(100), breaker, slots).execute(held()));
    await tick(100);
    expect([call.error.code, breaker.state]).toEqual(['LORIKEET_TIMEOUT', 'closed']);
  });

  it('keeps a retry inside from waiting past it', async () => {
    const policy = wrap(customTimeout(100), waitAndRetry({ delayMs: 100 }));
    await expect(policy.execute(failing(boom))).rejects.toBe(boom);
  });

  it('discards a response that comes too late, once', async () => {
    const policy = customTimeout(100);
    const [action, events, cancel] = [held(), record(policy), vi.fn()];
    track(policy.execute(action));
    await tick(100);
    action.runs[0].resolve(new Response(new ReadableStream({ cancel })));
    await tick();
    expect([typesOf(events), cancel.mock.calls.length]).toEqual([['timeout', 'discard'], 1]);
  });

  it('tells onEnd of the timeout, and gives way to signal', async () => {
    const [controller, onEnd] = [new AbortController(), vi.fn()];
    const policy = calling({ timeoutMs: 100, signal: controller.signal, onEnd });
    const timedOut = track(policy.execute(held()));
    await tick(100);
    const cancelled = track(policy.execute(held()));
    controller.abort('stop');
    await tick();
    expect(cancelled.error).toBe('stop');
    expect(onEnd.mock.calls.map(([{ error }]) => error)).toEqual([timedOut.error, 'stop']);
    expect(leftovers(policy)).toEqual([]);
  });
});

describe('next({ after })', () => {
  const WAITS = [
    ['milliseconds', () => 1_000],
    ['a promise', () => sleep(1_000)],
  ];

  describe.each(WAITS)('with %s', (_name, after) => {
    const waiting = (options) => own((next) => next({ after: after(), ...options }));

    it('runs when the wait is over, and only then starts the timeout', async () => {
      const action = held();
      track(waiting({ timeoutMs: 50 }).execute(action));
      await tick(999);
      expect(action.runs).toEqual([]);
      await tick(1);
      expect(action.runs[0].context.remainingMs).toBe(50);
    });

    it.each([
      [99, 'closed'],
      [100, 'open'],
    ])('is no part of the latency: an action of %i ms leaves a breaker %s', async (ms, state) => {
      const breaker = opensOnSlowCall(100);
      const call = track(wrap(breaker, waiting()).execute(() => sleep(ms)));
      await tick(2_000);
      expect([call.state, breaker.state]).toEqual(['fulfilled', state]);
    });

    it('is not held against the dependency when a timeout expires in it', async () => {
      const breaker = touchy();
      const call = track(wrap(breaker, timeout(500), waiting()).execute(held()));
      await tick(1_000);
      expect([call.error.code, breaker.state]).toEqual(['LORIKEET_TIMEOUT', 'closed']);
    });

    it('is followed by a fresh check of the breakers around it', async () => {
      const [breaker, action] = [touchy(), vi.fn()];
      const call = track(wrap(breaker, waiting()).execute(action));
      track(breaker.execute(failing()));
      await tick(1_000);
      expect(call.error).toBeInstanceOf(BrokenCircuitError);
      expect(action).not.toHaveBeenCalled();
    });

    it.each(["the caller's", 'its own'])('ends at once by %s signal', async (whose) => {
      const [controller, action, onEnd] = [new AbortController(), vi.fn(), vi.fn()];
      const { signal } = controller;
      const [inNext, inCall] = whose === 'its own' ? [{ signal }, {}] : [{}, { signal }];
      const call = track(waiting({ ...inNext, onEnd }).execute(action, inCall));
      await tick(10);
      controller.abort('stop');
      await tick();
      expect([call.error, onEnd.mock.calls]).toEqual(['stop', [[{ threw: true, error: 'stop' }]]]);
      await tick(1_000);
      expect([action.mock.calls, getEventListeners(signal, 'abort')]).toEqual([[], []]);
    });
  });

  it("rejects with the promise's error, and runs nothing", async () => {
    const action = vi.fn();
    await expect(own((next) => next({ after: Promise.reject(boom) })).execute(action)).rejects.toBe(
      boom,
    );
    expect(action).not.toHaveBeenCalled();
  });

  it('starts a lazy thenable, such as a query builder, once', async () => {
    const after = { then: vi.fn((resolve) => resolve()) };
    const { signal } = new AbortController();
    expect(await calling({ after }).execute(() => 'ran', { signal })).toBe('ran');
    expect(after.then).toHaveBeenCalledTimes(1);
  });

  it('needs no timer for 0', async () => {
    expect(await calling({ after: 0 }).execute(() => 'ran')).toBe('ran');
  });

  it('lets timers run between endless attempts with no wait', async () => {
    const endless = customRetry({ retries: Infinity, delayMs: 0 });
    vi.useRealTimers();
    const call = endless.execute(failing(), { signal: AbortSignal.timeout(5) });
    await expect(call).rejects.toMatchObject({ name: 'TimeoutError' });
  });

  it('is no queue time while another run is under way', async () => {
    const hedging = own((next) => Promise.any([next(), next({ after: 80 })]));
    const breaker = opensOnSlowCall(100);
    track(wrap(breaker, hedging).execute(() => sleep(100)));
    await tick(200);
    expect(breaker.state).toBe('open');
  });

  it("is no queue time of the parent's once the policy has answered", async () => {
    const shadowing = own((next) => (void next({ after: 1_000 }), 'at once'));
    const breaker = opensOnSlowCall(100);
    track(
      breaker.execute(async (parent) => {
        await shadowing.execute(() => {}, { parent });
        await sleep(100);
      }),
    );
    await tick(2_000);
    expect(breaker.state).toBe('open');
  });
});

it('a run that stands in a queue does not excuse one that hangs beside it', async () => {
  const both = own((next) => Promise.any([next(), next()]));
  const breaker = touchy();
  const policy = wrap(breaker, timeout(100), both, bulkhead({ limit: 1, queue: 1 }));
  track(policy.execute(held()));
  await tick(100);
  expect(breaker.state).toBe('open');
});

it.each([
  [{ timeoutMs: -1 }, RangeError, 'timeoutMs must be a number >= 0; got -1'],
  [{ timeoutMs: '5' }, TypeError, 'timeoutMs must be a number >= 0; got "5"'],
  [{ after: NaN }, RangeError, 'after must be a number >= 0, or a promise; got NaN'],
  [{ after: () => {} }, TypeError, 'after must be a number >= 0, or a promise; got function'],
  [{ delayMs: 5 }, TypeError, 'unknown option "delayMs"; allowed: signal, timeoutMs, after, onEnd'],
])('next(%o) fails the call, and runs nothing', async (options, Class, message) => {
  const action = vi.fn();
  const { error } = await calling(options).executeAndCapture(action);
  expect([error.constructor, error.message]).toEqual([Class, `own: next: ${message}`]);
  expect(action).not.toHaveBeenCalled();
});

it('bad options still end the run, and leave no promise unhandled', async () => {
  const [onEnd, unhandled] = [vi.fn(), vi.fn()];
  process.once('unhandledRejection', unhandled);
  const policy = own((next) => next({ timeoutMs: NaN, after: Promise.reject(boom), onEnd }));
  const { error } = await policy.executeAndCapture(() => {});
  await tick();
  process.off('unhandledRejection', unhandled);
  expect(error).toBeInstanceOf(RangeError);
  expect([onEnd.mock.calls, unhandled.mock.calls]).toEqual([[[{ threw: true, error }]], []]);
});
