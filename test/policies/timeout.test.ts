import { fallback, retry, timeout, TimeoutRejectedError, wrap } from 'lorikeet';
import { describe, expect, it, vi } from 'vitest';
import { failing, held, record, track, typesOf } from '../support/calls.js';
import { tick, useFakeClock } from '../support/clock.js';
import { errorOf } from '../support/scripted.js';

useFakeClock();

const boom = new Error('boom');

describe.each(['pessimistic', 'optimistic'])('a timeout that is %s', (strategy) => {
  const make = (ms, options) => timeout({ ms, strategy, ...options });

  it("aborts the action's signal on time, and rejects with the same error", async () => {
    const action = held({ honourSignal: true });
    const call = track(make(100, { name: 'db' }).execute(action));
    const { signal } = action.runs[0].context;
    await tick(99);
    expect([call.state, signal.aborted]).toEqual(['pending', false]);
    await tick(1);
    expect(call.error).toBeInstanceOf(TimeoutRejectedError);
    expect(call.error).toMatchObject({ policy: 'db', message: 'db: timed out after 100 ms' });
    expect(call.error).not.toHaveProperty('cause');
    expect(signal.reason).toBe(call.error);
  });

  it.each(['resolve', 'reject'])('stops its clock when the action %ss in time', async (end) => {
    const onTimeout = vi.fn();
    const action = held({ honourSignal: true });
    const call = track(make(100, { onTimeout }).execute(action));
    await tick(99);
    action.runs[0][end](boom);
    await tick();
    expect(end === 'resolve' ? call.value : call.error).toBe(boom);
    expect(vi.getTimerCount()).toBe(0);
    await tick(1_000);
    expect(action.runs[0].context.signal.aborted).toBe(false);
    expect(onTimeout).not.toHaveBeenCalled();
  });

  it('tells onTimeout and subscribers once, when the signal has aborted', async () => {
    const action = held();
    const onTimeout = vi.fn(() => action.runs[0].context.signal.aborted);
    const policy = make(100, { onTimeout });
    const events = record(policy);
    track(policy.execute(action, { operationKey: 'getUser' }));
    await tick(100);
    expect(events).toMatchObject([{ type: 'timeout', policy: 'timeout', timeoutMs: 100 }]);
    expect(events[0].context.operationKey).toBe('getUser');
    expect(onTimeout.mock.calls[0][0]).toBe(events[0]);
    expect(onTimeout.mock.results).toEqual([{ type: 'return', value: true }]);
  });

  it('times each call from its own start', async () => {
    const policy = make(100);
    const action = held({ honourSignal: true });
    const first = track(policy.execute(action));
    await tick(60);
    const second = track(policy.execute(action));
    await tick(40);
    expect([first.state, second.state]).toEqual(['rejected', 'pending']);
    await tick(60);
    expect(second.error).toBeInstanceOf(TimeoutRejectedError);
    expect(second.error).not.toBe(first.error);
  });

  it('gives attempt 2 a fresh signal and the full time, and leaves other calls alone', async () => {
    const policy = wrap(retry(1), make(100));
    const { signal } = new AbortController();
    const [action, other] = [held({ honourSignal: true }), held({ honourSignal: true })];
    const call = policy.execute(action, { signal });
    await tick(50);
    track(policy.execute(other, { signal }));
    await tick(50);
    const contexts = [...action.runs, ...other.runs].map((run) => run.context);
    expect(contexts.map((context) => context.signal.aborted)).toEqual([true, false, false]);
    expect(contexts[1].remainingMs).toBe(100);
    action.runs[1].resolve('done');
    expect(await call).toBe('done');
  });

  it('gives the custom reason of an abort 10 ms into 5 s, and no timeout event', async () => {
    const controller = new AbortController();
    const reason = new Error('the user left');
    const policy = make(5_000);
    const events = record(policy);
    const call = errorOf(
      policy.execute(held({ honourSignal: true }), { signal: controller.signal }),
    );
    await tick(10);
    controller.abort(reason);
    expect(await call).toBe(reason);
    expect(vi.getTimerCount()).toBe(0);
    await tick(5_000);
    expect(events).toEqual([]);
  });

  it.each([
    [50, 100, 'outer'],
    [100, 50, 'inner'],
    [50, 50, 'outer'],
  ])('of %i ms around one of %i ms fires only the %s', async (outerMs, innerMs, name) => {
    const policy = wrap(make(outerMs, { name: 'outer' }), make(innerMs, { name: 'inner' }));
    const events = record(policy);
    const call = errorOf(policy.execute(held({ honourSignal: true })));
    await tick(50);
    expect((await call).policy).toBe(name);
    expect(events).toMatchObject([{ type: 'timeout', policy: name }]);
    expect(vi.getTimerCount()).toBe(0);
  });

  it('computes `ms` from the context of each attempt', async () => {
    const policy = wrap(
      retry(1),
      make((context) => context.attempt * context.get('step')),
    );
    const events = record(policy);
    const call = track(policy.execute(held({ honourSignal: true }), { data: { step: 10 } }));
    await tick(30);
    expect(call.error.message).toBe('timeout: timed out after 20 ms (2 attempts)');
    expect(events.flatMap((event) => event.timeoutMs ?? [])).toEqual([10, 20]);
  });

  it('runs nothing when `ms` gives nonsense or throws', async () => {
    const action = vi.fn();
    await expect(make(() => '50').execute(action)).rejects.toThrow(
      new TypeError('timeout: the result of ms must be a number >= 0; got "50"'),
    );
    await expect(make(() => JSON.parse('{')).execute(action)).rejects.toThrow(SyntaxError);
    expect([action.mock.calls, vi.getTimerCount()]).toEqual([[], 0]);
  });

  it('of 0 lets through only what needs no turn of the event loop', async () => {
    expect(await make(0).execute(async () => 'quick')).toBe('quick');
    const call = track(make(0).execute(held({ honourSignal: true })));
    await tick();
    expect(call.error).toBeInstanceOf(TimeoutRejectedError);
  });

  it('returns the result of synchronous code that blocked past the limit', async () => {
    vi.useRealTimers();
    const block = (context) => {
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 5);
      return context.remainingMs;
    };
    expect(await make(1).execute(block)).toBe(0);
  });

  it('of Infinity sets no timer', async () => {
    const action = held();
    const call = make(Infinity).execute(action);
    expect(vi.getTimerCount()).toBe(0);
    action.runs[0].resolve('done');
    expect(await call).toBe('done');
  });

  it('passes on an inner TimeoutRejectedError as it is, with no event', async () => {
    const error = new TimeoutRejectedError('elsewhere');
    const policy = make(100);
    const events = record(policy);
    expect(await errorOf(policy.execute(failing(error)))).toBe(error);
    expect(events).toEqual([]);
  });

  it('causes one fallback and no unhandled rejection if the action rejects 40 ms late', async () => {
    const unhandled = vi.fn();
    process.on('unhandledRejection', unhandled);
    const substitute = vi.fn(() => 'spare');
    const policy = wrap(
      fallback({ action: substitute }),
      make(100, { onTimeout: () => undefined }),
    );
    const call = policy.execute(() => new Promise((_, reject) => setTimeout(reject, 140, boom)));
    await tick(140);
    await tick();
    process.off('unhandledRejection', unhandled);
    expect(await call).toBe('spare');
    expect(substitute).toHaveBeenCalledOnce();
    expect(unhandled).not.toHaveBeenCalled();
  });
});

describe('a pessimistic timeout', () => {
  it.each([[100], [{ ms: 100 }]])('is what timeout(%j) makes: it does not wait', async (given) => {
    const call = track(timeout(given).execute(held()));
    await tick(100);
    expect(call.error).toBeInstanceOf(TimeoutRejectedError);
  });

  it('rejects on time even if the action answers the abort with a success', async () => {
    const action = ({ signal }) =>
      new Promise((resolve) => (signal.onabort = () => resolve('partial')));
    const call = track(timeout(100).execute(action));
    await tick(100);
    expect(call.error).toBeInstanceOf(TimeoutRejectedError);
  });

  it('does not wait for the action when the caller aborts', async () => {
    const controller = new AbortController();
    const call = errorOf(timeout(100).execute(held(), { signal: controller.signal }));
    controller.abort('stop');
    expect(await call).toBe('stop');
  });

  it('lets an optimistic one outside it reject on time', async () => {
    const policy = wrap(timeout({ ms: 10, strategy: 'optimistic', name: 'outer' }), timeout(100));
    const call = track(policy.execute(held()));
    await tick(10);
    expect(call.error.policy).toBe('outer');
    expect(call.error).not.toHaveProperty('cause');
  });

  it.each(['resolve', 'reject'])('hands onTimeout the promise, which may yet %s', async (end) => {
    let abandoned;
    const action = held();
    const onTimeout = (event) => (abandoned = track(event.abandoned));
    track(timeout({ ms: 100, onTimeout }).execute(action));
    await tick(100);
    expect(abandoned.state).toBe('pending');
    action.runs[0][end](boom);
    await tick();
    expect(end === 'resolve' ? abandoned.value : abandoned.error).toBe(boom);
  });

  it('does not wait for onTimeout', async () => {
    const call = track(timeout({ ms: 100, onTimeout: held() }).execute(held()));
    await tick(100);
    expect(call.state).toBe('rejected');
  });
});

describe('an optimistic timeout', () => {
  async function overdue(options) {
    const policy = timeout({ ms: 100, strategy: 'optimistic' });
    const events = record(policy);
    const action = held();
    const call = track(policy.execute(action, options));
    await tick(5_000);
    expect(call.state).toBe('pending');
    return { call, events, run: action.runs[0] };
  }

  it('waits for the action, and returns a late success', async () => {
    const { call, events, run } = await overdue();
    run.resolve('late');
    await tick();
    expect(call.value).toBe('late');
    expect(typesOf(events)).toEqual(['timeout']);
    expect(events[0].abandoned).toBeUndefined();
  });

  it.each([[boom], [undefined]])("makes a late failure (%o) its error's cause", async (error) => {
    const { call, run } = await overdue();
    run.reject(error);
    await tick();
    expect(call.error).toBeInstanceOf(TimeoutRejectedError);
    expect(call.error).toMatchObject({
      policy: 'timeout',
      message: 'timeout: timed out after 100 ms',
    });
    expect(call.error).toHaveProperty('cause', error);
  });

  it("gives the caller's reason if the caller aborts while it waits", async () => {
    const controller = new AbortController();
    const { call, run } = await overdue({ signal: controller.signal });
    controller.abort('stop');
    run.reject(boom);
    await tick();
    expect(call.error).toBe('stop');
  });

  it('stops its clock when the caller aborts, and still waits for the action', async () => {
    const controller = new AbortController();
    const action = held();
    const policy = timeout({ ms: 100, strategy: 'optimistic' });
    const events = record(policy);
    const call = track(policy.execute(action, { signal: controller.signal }));
    controller.abort('stop');
    expect(vi.getTimerCount()).toBe(0);
    await tick(500);
    action.runs[0].resolve('late');
    await tick();
    expect([call.value, events]).toEqual(['late', []]);
  });
});
