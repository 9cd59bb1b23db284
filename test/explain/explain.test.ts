import {
  bulkhead,
  BulkheadRejectedError,
  cache,
  circuitBreaker,
  consecutiveFailures,
  createContext,
  definePolicy,
  dependencyCall,
  executeStream,
  explain,
  failover,
  fallback,
  gate,
  handleResult,
  handleTransient,
  hedge,
  noOp,
  partition,
  retry,
  retryBudget,
  sleep,
  timeout,
  waitAndRetry,
  wrap,
} from 'lorikeet';
import { injectError, injectResult } from 'lorikeet/chaos';
import { describe, expect, it, vi } from 'vitest';
import { held, track } from '../support/calls.js';
import { RUNNERS } from '../support/catalogue.js';
import { useFakeClock } from '../support/clock.js';

useFakeClock();

const reset = () => Object.assign(new Error('at /users?token=secret'), { code: 'ECONNRESET' });
const answer = (status, headers) => new Response(null, { status, headers });
const never = () => new Promise(() => {});

/** An action whose runs take the steps in turn, each `[ms, what to return or throw]`. */
function inTurn(...steps) {
  let runs = 0;
  return async () => {
    const [ms, end] = steps[Math.min(runs++, steps.length - 1)];
    await sleep(ms);
    if (end instanceof Error) throw end;
    return end;
  };
}

/** What a call returns or throws, once all its timers have run. */
async function endOf(promise) {
  const call = track(promise);
  await vi.runAllTimersAsync();
  expect(call.state).not.toBe('pending');
  return call.state === 'rejected' ? call.error : call.value;
}

const reportOf = async (promise) => explain(await endOf(promise));
const timesOf = ({ attempts }) =>
  attempts.map((each) => [each.startMs, each.queuedMs, each.durationMs, each.delayMs]);
const outcomesOf = ({ attempts }) => attempts.map(({ outcome }) => outcome);

it('tells each attempt, where the time went and why the call ended', async () => {
  const slots = bulkhead({ limit: 1, queue: 1 });
  void slots.execute(() => sleep(180));
  const policy = wrap(
    { name: 'inventory' },
    timeout({ name: 'totalTimeout', ms: 4_212 }),
    waitAndRetry({ handle: handleTransient(), delayMs: 140 }),
    slots,
    timeout({ name: 'attemptTimeout', ms: 2_000 }),
  );
  const action = inTurn(
    [95, answer(503)],
    [9_000, 'late'],
    [20, answer(429, { 'retry-after': '1' })],
    [9_000, 'late'],
  );
  const options = { operationKey: 'getStock', correlationId: 'req-7' };
  const report = await reportOf(policy.execute(action, options));
  expect(String(report).split('\n')).toEqual([
    'inventory: getStock failed after 4 attempts in 4,212 ms (totalTimeout expired)',
    '  1  at     0 ms  queued 180 ms, ran    95 ms  HTTP 503; waited 140 ms',
    '  2  at   415 ms                 ran 2,000 ms  timed out (attemptTimeout); waited 140 ms',
    '  3  at 2,555 ms                 ran    20 ms  HTTP 429; waited 1,000 ms, as Retry-After asked',
    '  4  at 3,575 ms                 ran   637 ms  cancelled',
  ]);
  expect(JSON.parse(JSON.stringify(report))).toStrictEqual({ ...report });
  expect({ ...report, attempts: report.attempts.slice(0, 2) }).toStrictEqual({
    pipeline: 'inventory',
    ...options,
    outcome: 'failed',
    reason: 'timeout',
    policy: 'totalTimeout',
    error: 'TimeoutRejectedError',
    code: 'LORIKEET_TIMEOUT',
    durationMs: 4_212,
    queuedMs: 180,
    attemptCount: 4,
    attempts: [
      {
        ...{ attempt: 1, startMs: 0, queuedMs: 180, durationMs: 95, delayMs: 140 },
        ...{ outcome: 'returned', status: 503 },
      },
      {
        ...{ attempt: 2, startMs: 415, queuedMs: 0, durationMs: 2_000, delayMs: 140 },
        ...{ outcome: 'timed-out', policy: 'attemptTimeout' },
        ...{ error: 'TimeoutRejectedError', code: 'LORIKEET_TIMEOUT' },
      },
    ],
  });
});

describe.each(RUNNERS)('under $name', ({ make }) => {
  it('a failure has a report of every run', async () => {
    const action = vi.fn(inTurn([7, reset()]));
    const { context } = await endOf(make().executeAndCapture(action, { cacheKey: 'a' }));
    const { attempts } = explain(context);
    expect(attempts).toMatchObject(
      action.mock.calls.map(() => ({ outcome: 'threw', code: 'ECONNRESET', durationMs: 7 })),
    );
  });

  it('a success at the first attempt has none', async () => {
    const { context, value } = await endOf(make().executeAndCapture(inTurn([7, answer(200)])));
    expect([explain(context), explain(value)]).toEqual([undefined, undefined]);
  });
});

describe('the subject', () => {
  it.each([[undefined], [null], ['text'], [7], [{}], [new Error()], [createContext()]])(
    'may be anything, and %o is unknown',
    (subject) => expect(explain(subject)).toBeUndefined(),
  );

  it.each([
    ['an error', reset],
    ['a frozen error', () => Object.freeze(reset())],
    ['a function', () => () => {}],
  ])('may be %s, which is left as it was', async (_name, make) => {
    const error = make();
    const before = Object.getOwnPropertyDescriptors(error);
    expect(await endOf(retry(1).execute(() => Promise.reject(error)))).toBe(error);
    expect(explain(error).attemptCount).toBe(2);
    expect(Object.getOwnPropertyDescriptors(error)).toEqual(before);
  });

  it('may be a result that took more than one attempt', async () => {
    const report = await reportOf(retry().execute(inTurn([1, reset()], [2, { rows: [] }])));
    expect(report).toMatchObject({ outcome: 'succeeded', attemptCount: 2, durationMs: 3 });
    expect(report).not.toHaveProperty('reason');
  });

  it('may be an error that wraps what the call threw', async () => {
    const cause = await endOf(retry(1).execute(inTurn([1, reset()])));
    expect(explain(new Error('outer', { cause: new Error('inner', { cause }) }))).toEqual(
      explain(cause),
    );
  });

  it('may be the parent context, if the call ends with a primitive', async () => {
    const parent = createContext();
    await endOf(retry().execute(inTurn([1, reset()], [1, 42]), { parent }));
    expect(explain(parent)).toMatchObject({ outcome: 'succeeded', attemptCount: 2 });
  });

  it('gives the latest report if several calls threw it', async () => {
    const action = inTurn([1, reset()]);
    await endOf(retry(3).execute(action));
    expect(await reportOf(retry(1).execute(action))).toMatchObject({ attemptCount: 2 });
  });

  it('does not fail the call, or explain, if its getters throw', async () => {
    const error = new Proxy(new Error(), {
      get: () => {
        throw new Error('trap');
      },
    });
    const call = track(noOp().execute(() => Promise.reject(error)));
    await vi.runAllTimersAsync();
    expect(call.error === error).toBe(true);
    expect(explain(error)?.attemptCount).toBe(1);
    expect(explain(new Proxy({}, { get: () => error.x }))).toBeUndefined();
  });

  it.each([
    ['onRetry', (hook) => retry({ retries: 1, onRetry: hook })],
    ['onGiveUp', (hook) => retry({ retries: 0, onGiveUp: hook })],
    ['onHedge', (hook) => hedge({ delayMs: 99, onHedge: hook })],
    ['onFailover', (hook) => failover({ targets: ['a', 'b'], onFailover: hook })],
    ["a fallback's action", (hook) => fallback({ action: hook })],
  ])('gives the report so far in %s', async (_name, make) => {
    const seen = [];
    const hook = ({ outcome, context }) => seen.push(explain(outcome.error), explain(context));
    await endOf(make(hook).execute(inTurn([5, reset()])));
    const soFar = { outcome: 'running', attempts: [{ outcome: 'threw', durationMs: 5 }] };
    expect(seen).toMatchObject([soFar, soFar]);
  });
});

describe('why the call ended', () => {
  const handle = handleTransient();
  const spent = () => retryBudget({ ratio: 0, minPerSecond: 0 });
  it.each([
    ['exhausted', () => retry({ handle, retries: 1 }), answer(503)],
    ['not-repeatable', () => retry({ handle }), answer(503), { canRepeat: false }],
    ['retry-after', () => waitAndRetry({ handle }), answer(429, { 'retry-after': '120' })],
    ['deadline', () => timeout(50).wrap(waitAndRetry({ delayMs: 99 })), reset()],
    ['budget', () => retry({ budget: spent() }), reset()],
    ['timeout', () => timeout(1), 'late'],
    ['not-retried', () => retry({ handle }), new TypeError('a bug')],
    ['exhausted', () => hedge({ delayMs: 1 }), reset()],
    ['exhausted', () => failover({ targets: ['a', 'b'] }), reset()],
    ['exhausted', () => retry({ retries: 1, handle: handleResult(() => true) }), { busy: true }],
  ])('is %s (%#)', async (reason, make, end, options) => {
    const report = await reportOf(make().execute(inTurn([5, end]), options));
    expect(report).toMatchObject({ outcome: 'failed', reason });
    expect(String(report)).not.toContain('undefined');
  });

  it('shows a wait that was too long to accept', async () => {
    const action = inTurn([5, answer(429, { 'retry-after': '120' })]);
    const report = await reportOf(waitAndRetry({ handle }).execute(action));
    expect(String(report)).toContain('HTTP 429; Retry-After asked for 120,000 ms');
  });

  it('is a failure if a retry ends on a 404', async () => {
    const action = inTurn([1, answer(503)], [1, answer(404)]);
    expect(await reportOf(retry({ handle }).execute(action))).toMatchObject({
      outcome: 'failed',
      reason: 'not-retried',
    });
  });

  it('is a cancellation, with the part of the backoff that had passed', async () => {
    const controller = new AbortController();
    setTimeout(() => controller.abort(new Error('left')), 30);
    const { signal } = controller;
    const call = waitAndRetry({ delayMs: 99 }).execute(inTurn([5, reset()]), { signal });
    const report = await reportOf(call);
    expect([report.outcome, timesOf(report)]).toEqual(['cancelled', [[0, 0, 5, 25]]]);
  });

  it("is a fallback, whose own time is no attempt's", async () => {
    const policy = wrap(fallback({ action: () => sleep(50).then(() => []) }), timeout(10));
    const report = await reportOf(policy.execute(inTurn([20, 'late'])));
    expect(report).toMatchObject({ outcome: 'fallback', reason: 'timeout', durationMs: 60 });
    expect([outcomesOf(report), timesOf(report)]).toEqual([['timed-out'], [[0, 0, 10, 0]]]);
  });

  it('is still known if a fallback then throws', async () => {
    const policy = wrap(fallback({ action: () => Promise.reject(new RangeError()) }), retry(1));
    const report = await reportOf(policy.execute(inTurn([1, reset()])));
    expect(report).toMatchObject({ outcome: 'failed', reason: 'exhausted', error: 'RangeError' });
    expect(String(report)).toContain('\n  ended with RangeError');
  });

  it('is an interruption if a hook throws, or a gate cuts the call off', async () => {
    const door = gate();
    const shutdown = new AbortController();
    setTimeout(() => void door.close({ signal: shutdown.signal }), 5);
    setTimeout(() => shutdown.abort(new RangeError()), 10);
    const onRetry = () => Promise.reject(new RangeError());
    const calls = [door.execute(never), retry({ onRetry }).execute(inTurn([1, reset()]))];
    const reports = await endOf(Promise.all(calls.map((call) => call.catch(explain))));
    expect(reports).toMatchObject([{ reason: 'interrupted' }, { reason: 'interrupted' }]);
  });

  it('is not a status in data that is no response', async () => {
    const report = await reportOf(retry().execute(inTurn([1, reset()], [1, { status: 500 }])));
    expect(report.outcome).toBe('succeeded');
  });

  it('is no fallback if the result was injected', async () => {
    const policy = wrap(retry({ handle, retries: 1 }), injectResult({ value: () => answer(503) }));
    expect(await reportOf(policy.execute(never))).toMatchObject({
      outcome: 'failed',
      reason: 'exhausted',
    });
  });

  it("is not one branch's giving up, if another wins", async () => {
    const policy = wrap(hedge({ delayMs: 5 }), retry(0));
    const report = await reportOf(policy.execute(inTurn([20, {}], [1, reset()])));
    expect(report.outcome).toBe('succeeded');
  });
});

describe('an attempt', () => {
  it('may be a local rejection, with the policy that made it', async () => {
    const breaker = circuitBreaker({ name: 'circuit', trip: consecutiveFailures(1) });
    const report = await reportOf(wrap(retry(), breaker).execute(inTurn([5, reset()])));
    expect(report).toMatchObject({ reason: 'rejected', policy: 'circuit', attemptCount: 2 });
    expect(report.attempts[1]).toMatchObject({
      outcome: 'rejected',
      policy: 'circuit',
      code: 'LORIKEET_CIRCUIT_OPEN',
      durationMs: 0,
    });
  });

  it("may be a custom policy's rejection", async () => {
    const run = () => Promise.reject(new BulkheadRejectedError('full'));
    const policy = wrap(retry(1), definePolicy({ kind: 'lock', run }));
    const rejected = { outcome: 'rejected', policy: 'lock' };
    expect((await reportOf(policy.execute(never))).attempts).toMatchObject([rejected, rejected]);
  });

  it('is not made by a rejection that is only observed', async () => {
    const breaker = circuitBreaker({ trip: consecutiveFailures(1), observeOnly: true });
    const report = await reportOf(wrap(retry(1), breaker).execute(inTurn([5, reset()])));
    expect(outcomesOf(report)).toEqual(['threw', 'threw']);
  });

  it('may be an injected fault', async () => {
    const report = await reportOf(wrap(retry(1), injectError({ error: reset() })).execute(never));
    expect(outcomesOf(report)).toEqual(['injected', 'injected']);
    expect(String(report)).toContain('Error ECONNRESET, injected by injectError');
  });

  it('is not made by a wait that times out in a queue, though that time is told', async () => {
    const slots = bulkhead({ limit: 1, queue: 1 });
    void slots.execute(never);
    const policy = wrap(waitAndRetry({ retries: 1, delayMs: 10 }), timeout(50), slots);
    expect(String(await reportOf(policy.execute(never)))).toBe(
      'wrap: failed in 110 ms, with 100 ms in a queue, before its action ran (waitAndRetry had no attempts left)\n' +
        '  ended with TimeoutRejectedError LORIKEET_TIMEOUT',
    );
  });

  it('includes the time for which a synchronous action blocked', async () => {
    const action = () => {
      vi.advanceTimersByTime(5_000);
      throw reset();
    };
    expect(timesOf(await reportOf(retry(0).execute(action)))).toEqual([[0, 0, 5_000, 0]]);
  });

  it('lasts until it settles under an optimistic timeout', async () => {
    const policy = timeout({ ms: 10, strategy: 'optimistic' });
    const report = await reportOf(policy.execute(inTurn([25, reset()])));
    expect([outcomesOf(report), timesOf(report)]).toEqual([['timed-out'], [[0, 0, 25, 0]]]);
  });

  it("does not include a custom policy's own sleep", async () => {
    const run = async (next) => (await next(), await sleep(100), next());
    const report = await reportOf(definePolicy({ kind: 'poll', run }).execute(inTurn([5, {}])));
    expect(timesOf(report)).toEqual([
      [0, 0, 5, 100],
      [105, 0, 5, 0],
    ]);
  });

  it('names its failover target', async () => {
    const policy = failover({ targets: ['eu', 'us'], nameOf: (target) => target });
    const report = await reportOf(policy.execute(inTurn([5, reset()], [5, {}])));
    expect(report.attempts.map(({ target }) => target)).toEqual(['eu', 'us']);
    expect(String(report)).toContain('eu: Error ECONNRESET');
  });

  it('may overlap others under a hedge, each with its own time in a queue', async () => {
    const slots = bulkhead({ limit: 2, queue: 2 });
    for (const ms of [30, 40]) void slots.execute(() => sleep(ms));
    const policy = wrap(hedge({ delayMs: 10 }), slots);
    const report = await reportOf(policy.execute(inTurn([99, {}], [5, {}])));
    expect(outcomesOf(report)).toEqual(['cancelled', 'returned']);
    expect(timesOf(report)).toEqual([
      [0, 30, 15, 0],
      [10, 30, 5, 0],
    ]);
  });

  it("may be a run of a hedge's own action", async () => {
    const policy = hedge({ delayMs: 10, action: () => ({}) });
    expect(outcomesOf(await reportOf(policy.execute(never)))).toEqual(['cancelled', 'returned']);
  });
});

describe('a report', () => {
  it('keeps the first 5 attempts and the latest 15', async () => {
    const report = await reportOf(retry(999).execute(() => Promise.reject(reset())));
    const numbers = report.attempts.map(({ attempt }) => attempt);
    expect([report.attemptCount, numbers.length]).toEqual([1_000, 20]);
    expect([numbers[4], numbers[5], numbers[19]]).toEqual([5, 986, 1_000]);
    expect(String(report)).toContain('(980 attempts not shown)');
  });

  it('holds no message, free text, value or unnamed key', async () => {
    const odd = Object.assign(reset(), { name: 'a secret', code: 'a secret', status: 'secret' });
    const policy = partition({ key: () => 'secret', create: () => retry(2) });
    const action = inTurn([1, reset()], [1, odd], [1, { secret: 'secret' }]);
    const options = { cacheKey: 'secret', data: { secret: 'secret' } };
    const report = await reportOf(policy.execute(action, options));
    expect(report.attemptCount).toBe(3);
    expect(`${report} ${JSON.stringify(report)}`).not.toContain('secret');
  });

  it('shows a key that its partition names', async () => {
    const policy = partition({ key: () => 'acme', nameOf: (key) => key, create: () => noOp() });
    const report = await reportOf(policy.execute(inTurn([1, reset()])));
    expect([report.key, String(report)]).toEqual(['acme', expect.stringContaining('for acme')]);
  });

  it('cannot be given a forged line by an operation key', async () => {
    const call = noOp().execute(inTurn([1, reset()]), { operationKey: 'a\nb\u2028c' });
    expect(String(await reportOf(call))).toMatch(/^noOp: a b c failed/);
  });

  it('has the id that the call had, whenever that is first read', async () => {
    const { context, error } = await endOf(noOp().executeAndCapture(inTurn([1, reset()])));
    expect(explain(error).correlationId).toBe(context.correlationId);
  });

  it('is that of the shared load for every call that joined it', async () => {
    const policy = wrap(cache({ ttlMs: 100 }), retry(2));
    const action = inTurn([5, reset()]);
    const calls = [1, 2].map(() => policy.execute(action, { cacheKey: 'a' }).catch(explain));
    expect(await endOf(Promise.all(calls))).toMatchObject([
      { attemptCount: 3 },
      { attemptCount: 3 },
    ]);
  });
});

describe("a call that joined another's load", () => {
  const both = (policy, action) => {
    const call = () => policy.execute(action, { cacheKey: 'a' }).then(explain, explain);
    return endOf(Promise.all([call(), call()]));
  };

  it('has the report of that call inside its own', async () => {
    const policy = wrap(cache({ ttlMs: 100 }), retry({ retries: 1, handle: handleTransient() }));
    const [starter, joiner] = await both(policy, () => sleep(5).then(() => answer(503)));
    const failed = { outcome: 'failed', reason: 'exhausted', status: 503 };
    expect(starter).toMatchObject({ ...failed, attemptCount: 2 });
    expect(joiner).toMatchObject({ ...failed, sharedLoad: true, queuedMs: 10, nested: starter });
  });

  it('says what it was waiting for when it timed out', async () => {
    const [, joiner] = await both(wrap(timeout(20), cache({ ttlMs: 100 })), never);
    expect(joiner).toMatchObject({ reason: 'timeout', sharedLoad: true, queuedMs: 20 });
    expect(String(joiner)).toContain("waited for another call's load");
  });
});

describe('a nested call', () => {
  const orders = waitAndRetry({ name: 'orders', retries: 2, delayMs: 10 });

  it("has its report inside its parent's", async () => {
    const page = dependencyCall({
      name: 'page',
      execute: (_, parent) => orders.execute(inTurn([5, reset()]), { parent }),
    });
    const report = await reportOf(page());
    expect(report).toMatchObject({
      pipeline: 'page',
      attemptCount: 1,
      nested: { pipeline: 'orders', attemptCount: 3, correlationId: report.correlationId },
    });
    expect(String(report)).toContain('    orders: failed after 3 attempts in 35 ms');
  });

  it("shows what it was doing when its parent's time ran out", async () => {
    const action = (context) =>
      context.attempt < 2 ? Promise.reject(reset()) : sleep(99, context);
    const call = timeout(50).execute((parent) => orders.execute(action, { parent }));
    const report = await reportOf(call);
    expect(report).toMatchObject({ pipeline: 'timeout', reason: 'timeout' });
    expect(outcomesOf(report.nested)).toEqual(['threw', 'timed-out']);
  });

  it('is cancelled with its parent, even if its action has not stopped', async () => {
    const action = ({ attempt }) => (attempt < 2 ? Promise.reject(reset()) : never());
    const { nested } = await reportOf(
      timeout(50).execute((parent) => orders.execute(action, { parent })),
    );
    expect([nested.outcome, outcomesOf(nested)]).toEqual(['cancelled', ['threw', 'cancelled']]);
  });

  it('needs no parent if its error is passed on', async () => {
    const call = timeout(999).execute(() => orders.execute(inTurn([5, reset()])));
    expect((await reportOf(call)).nested).toMatchObject({ pipeline: 'orders', attemptCount: 3 });
  });

  it('is not an earlier call that threw the same object', async () => {
    const action = inTurn([5, reset()]);
    await endOf(orders.execute(action));
    expect(await reportOf(noOp().execute(action))).not.toHaveProperty('nested');
  });

  it('is shown if it failed, in place of a sibling that recovered later', async () => {
    const call = noOp().execute((parent) =>
      Promise.all([
        orders.execute(inTurn([5, reset()]), { parent, operationKey: 'down' }),
        orders.execute(inTurn([20, reset()], [1, {}]), { parent, operationKey: 'flaky' }),
      ]),
    );
    expect((await reportOf(call)).nested.operationKey).toBe('down');
  });

  it('is reported only a few levels deep', async () => {
    const descend = async (parent, depth) => {
      await undefined;
      if (!depth) throw reset();
      return noOp().execute((context) => descend(context, depth - 1), { parent });
    };
    const report = await reportOf(descend(undefined, 20_000));
    expect(String(report).match(/nested call/g)).toHaveLength(4);
  });
});

describe('a stream', () => {
  async function* cutAfterOne(_context, last = 0) {
    await sleep(5);
    if (last < 2) yield last + 1;
    await sleep(20);
    throw reset();
  }
  const drain = async (stream) => {
    for await (const item of stream) expect(item).toBeGreaterThan(0);
  };

  it('that fails after its first item has a report, whose attempt lasts until then', async () => {
    const report = await reportOf(drain(executeStream(retry(), cutAfterOne)));
    expect([report.reason, timesOf(report)]).toEqual(['not-retried', [[0, 0, 25, 0]]]);
  });

  it('has an attempt for each time that it is resumed', async () => {
    const policy = waitAndRetry({ retries: 1, delayMs: 10 });
    const stream = executeStream(policy, cutAfterOne, { resume: true });
    const report = await reportOf(drain(stream));
    expect(report.reason).toBe('exhausted');
    expect(timesOf(report)).toEqual([
      [0, 0, 25, 10],
      [35, 0, 25, 10],
      [70, 0, 25, 0],
    ]);
    expect(explain(stream)).toEqual(report);
  });

  it('that stalls says so', async () => {
    const report = await reportOf(drain(executeStream(noOp(), cutAfterOne, { idleMs: 10 })));
    expect(report).toMatchObject({ reason: 'timeout', policy: 'idleMs', durationMs: 15 });
    expect(String(report)).toContain('timed out (idleMs)');
  });

  it('that goes well has none', async () => {
    const stream = executeStream(retry(), () => ReadableStream.from([1, 2]));
    await endOf(drain(stream));
    expect(explain(stream)).toBeUndefined();
  });
});

it('leaves out what runs after the call has ended', async () => {
  const action = held();
  const run = async (next) => {
    void sleep(10).then(next);
    throw reset();
  };
  const error = await endOf(definePolicy({ kind: 'late', run }).execute(action));
  expect([action.runs.length, explain(error).attemptCount]).toEqual([1, 0]);
});
