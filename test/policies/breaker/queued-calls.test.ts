// A queued call must not run if the failure that freed its slot opens the circuit around it.
import * as lorikeet from 'lorikeet';
import { describe, expect, it, vi } from 'vitest';
import { boom } from '../../support/breaker.js';
import { failing, held, track } from '../../support/calls.js';
import { leftovers, RUNNERS, silentLogger } from '../../support/catalogue.js';
import { tick, useFakeClock } from '../../support/clock.js';
import { customRetry } from '../../support/custom-policies.js';
import { consume, fed } from '../../support/streams.js';

const { adaptiveBulkhead, bulkhead, circuitBreaker, consecutiveFailures, definePolicy } = lorikeet;
const { cache, executeStream, failover, fallback, handleAll, handleWhen, hedge, logging } =
  lorikeet;
const { rateLimit, retry, timeout, waitAndRetry, wrap } = lorikeet;

useFakeClock();

const OPEN = 'LORIKEET_CIRCUIT_OPEN';
const touchy = (options) => circuitBreaker({ trip: consecutiveFailures(1), ...options });
const oneSlot = () => bulkhead({ limit: 1, queue: 9 });
const loggers = (count) => Array.from({ length: count }, () => logging({ logger: silentLogger }));

async function microtasks(count) {
  for (let i = 0; i < count; i++) await undefined;
}

/** A policy that passes every outcome on, once `pause()` has ended. */
const pausing = (pause) => definePolicy({ kind: 'pausing', run: (next) => next().finally(pause) });

/** A queue of a user's own, which frees its lock in `onEnd` or else when the run settles. */
function mutex(freesInOnEnd) {
  let tail = Promise.resolve();
  return definePolicy({
    kind: 'mutex',
    run(next) {
      const after = tail;
      let free;
      tail = new Promise((resolve) => (free = resolve));
      return freesInOnEnd ? next({ after, onEnd: () => free() }) : next({ after }).finally(free);
    },
  });
}

/** Starts one call that holds the slot and one that queues. */
async function twoCalls(policy, options) {
  const [action, queuedAction] = [held(), vi.fn(() => 'ran')];
  const first = track(policy.execute(action));
  await tick();
  const queued = track(policy.execute(queuedAction, options));
  await tick();
  return { runs: action.runs, first, queued, queuedAction };
}

/** Ends the first call, and says what became of the queued one. No timer fires meanwhile. */
async function fateOfQueued(policy, end = (run) => run.reject(boom)) {
  const { runs, queued } = await twoCalls(policy);
  end(runs[0]);
  await microtasks(10_000);
  return { fate: queued.error?.code ?? queued.value, left: leftovers(policy) };
}

const REJECTED = { fate: OPEN, left: [] };

describe('the queued call is rejected', () => {
  it.each([0, 1, 2, 3, 10, 100])('with %i logging policies in between', async (depth) => {
    expect(await fateOfQueued(wrap(touchy(), ...loggers(depth), oneSlot()))).toEqual(REJECTED);
  });

  it.each([13, 1_000])('if a policy in between takes %i microtasks', async (count) => {
    const slow = pausing(() => microtasks(count));
    expect(await fateOfQueued(wrap(touchy(), slow, oneSlot()))).toEqual(REJECTED);
  });

  it("if the breaker's matcher is async", async () => {
    const handle = handleWhen(() => microtasks(100).then(() => true));
    expect(await fateOfQueued(wrap(touchy({ handle }), oneSlot()))).toEqual(REJECTED);
  });

  it('if the failure is a result', async () => {
    const handle = handleAll.orResult(503);
    const policy = wrap(touchy({ handle }), ...loggers(5), oneSlot());
    expect(await fateOfQueued(policy, (run) => run.resolve(503))).toEqual(REJECTED);
  });

  it('by the outer of two breakers', async () => {
    const policy = wrap(touchy(), ...loggers(5), circuitBreaker(), ...loggers(5), oneSlot());
    expect(await fateOfQueued(policy)).toEqual(REJECTED);
  });

  it.each([
    ['an adaptive bulkhead', () => adaptiveBulkhead({ max: 1, queue: 9 })],
    ['a custom policy that frees a lock in onEnd', () => mutex(true)],
    ['a custom policy that frees a lock as its run settles', () => mutex(false)],
    [
      'a rate limit that refunds the failure',
      () => rateLimit({ limit: 1, perMs: 1e6, queue: 9, actualCost: () => 0 }),
    ],
  ])('in the queue of %s', async (_name, limit) => {
    expect(await fateOfQueued(wrap(touchy(), ...loggers(5), limit()))).toEqual(REJECTED);
  });

  it('in the queue of an adaptive rate limit', async () => {
    const policy = wrap(touchy(), ...loggers(5), lorikeet.adaptiveRateLimit());
    const action = held();
    const calls = Array.from({ length: 200 }, () => track(policy.execute(action)));
    const sent = action.runs.length;
    expect(sent).toBeLessThan(calls.length);
    for (const run of action.runs) run.reject(Object.assign(new Error('down'), { status: 500 }));
    await tick(60_000);
    expect([action.runs.length, calls.at(-1).error.code]).toEqual([sent, OPEN]);
  });

  it.each([
    ['a retry that gives up', () => retry(0)],
    ['a hedge with no attempt left', () => hedge({ delayMs: 1e6, hedges: 0 })],
    [
      'a fallback that declines',
      () => fallback({ action: ({ outcome }) => Promise.reject(outcome.error) }),
    ],
    ['a failover with no other target', () => failover({ targets: ['only'] })],
    ['a timeout', () => timeout(1e6)],
  ])('when the failure passes through %s', async (_name, between) => {
    const policy = wrap(touchy(), ...loggers(3), between(), ...loggers(3), oneSlot());
    expect(await fateOfQueued(policy)).toEqual(REJECTED);
  });

  it("when both of a hedge's attempts fail at once", async () => {
    const slots = bulkhead({ limit: 2, queue: 9 });
    const policy = wrap(touchy(), ...loggers(5), hedge({ delayMs: 0 }), slots);
    const { runs, queued, queuedAction } = await twoCalls(policy);
    for (const run of runs) run.reject(boom);
    await tick();
    expect([runs.length, queued.error.code, queuedAction.mock.calls]).toEqual([2, OPEN, []]);
  });

  it('when the failure is that of a shared load whose first caller has left', async () => {
    const policy = wrap(touchy(), ...loggers(5), cache({ ttlMs: 100 }), oneSlot());
    const [action, caller] = [held(), new AbortController()];
    track(policy.execute(action, { cacheKey: 'a', signal: caller.signal }));
    track(policy.execute(action, { cacheKey: 'a' }));
    const queued = track(policy.execute(action, { cacheKey: 'b' }));
    await tick();
    caller.abort();
    await tick();
    action.runs[0].reject(boom);
    await microtasks(1_000);
    expect([action.runs.length, queued.error?.code]).toEqual([1, OPEN]);
  });

  it.each([0, 5])('when the failure is that of a call nested %i layers in', async (depth) => {
    const [breaker, slots, action] = [touchy(), oneSlot(), held()];
    track(wrap(breaker, ...loggers(depth)).execute((parent) => slots.execute(action, { parent })));
    const queued = track(wrap(breaker, slots).execute(action));
    action.runs[0].reject(boom);
    await microtasks(1_000);
    expect([action.runs.length, queued.error?.code]).toEqual([1, OPEN]);
  });

  it('when a policy in between turns a success into a failure', async () => {
    const strict = definePolicy({ kind: 'strict', run: (next) => next().then(failing(boom)) });
    const policy = wrap(touchy(), ...loggers(5), strict, oneSlot());
    expect(await fateOfQueued(policy, (run) => run.resolve('invalid'))).toEqual(REJECTED);
  });

  it('when a stream fails after its first item', async () => {
    const handle = handleWhen(() => microtasks(100).then(() => true));
    const policy = wrap(touchy({ handle }), ...loggers(5), oneSlot());
    const source = fed();
    consume(executeStream(policy, source));
    await tick();
    source.runs[0].push('item');
    await tick();
    const queued = track(policy.execute(() => 'ran'));
    source.runs[0].fail(boom);
    await tick();
    expect(queued.error?.code).toBe(OPEN);
  });

  it("by a failover target's breaker, and moves to the next target", async () => {
    const policy = failover({
      targets: ['a', 'b'],
      trip: consecutiveFailures(1),
      create: () => wrap(...loggers(5), oneSlot()),
    });
    const action = held();
    for (let i = 0; i < 2; i++) track(policy.execute(action, { canRepeat: i > 0 }));
    action.runs[0].reject(boom);
    await tick();
    expect(action.runs.map(({ context }) => policy.targetOf(context))).toEqual(['a', 'b']);
  });
});

describe('the queued call runs with no timer', () => {
  it.each(RUNNERS)('after a success, with $name in between', async (between) => {
    const policy = wrap(touchy(), between.make(), oneSlot());
    const action = held();
    for (let i = 0; i < 2; i++) track(policy.execute(action));
    await tick(20);
    action.runs[0].resolve('ok');
    await microtasks(1_000);
    expect(action.runs).toHaveLength(2);
  });

  it.each([
    ['a retry', () => retry(1)],
    ['a retry with a backoff', () => waitAndRetry({ delayMs: 1_000 })],
    ['a custom retry', () => customRetry({ retries: 1, delayMs: 1_000 })],
    ['a hedge', () => hedge({ delayMs: Infinity })],
    ['a failover', () => failover({ targets: ['a', 'b'] })],
  ])('when %s in between makes another attempt', async (_name, between) => {
    const { runs, queued } = await twoCalls(wrap(touchy(), between(), oneSlot()));
    runs[0].reject(boom);
    await microtasks(1_000);
    expect(queued.value).toBe('ran');
  });

  it('when a retry inside a shared load makes another attempt', async () => {
    const policy = wrap(touchy(), cache({ ttlMs: 100 }), retry(1), oneSlot());
    const action = held();
    for (let i = 0; i < 2; i++) track(policy.execute(action, { cacheKey: 'a' }));
    const queued = track(policy.execute(() => 'ran', { cacheKey: 'b' }));
    await tick();
    action.runs[0].reject(boom);
    await microtasks(1_000);
    expect(queued.value).toBe('ran');
  });

  it('in the order of the queue', async () => {
    const policy = wrap(touchy(), ...loggers(3), bulkhead({ limit: 3, queue: 50 }));
    const order = [];
    const numbers = [...Array(50).keys()];
    await Promise.all(numbers.map((n) => policy.execute(() => (order.push(n), microtasks(n % 7)))));
    expect([order, leftovers(policy)]).toEqual([numbers, []]);
  });
});

describe('user code that keeps the failure from the breaker', () => {
  const stuck = () => pausing(() => new Promise(() => {}));

  it("delays the queued call only until the event loop's next turn", async () => {
    const policy = wrap(touchy(), stuck(), oneSlot());
    const { runs, queuedAction } = await twoCalls(policy);
    runs[0].reject(boom);
    await tick(0);
    expect([queuedAction.mock.calls.length, leftovers(policy)]).toEqual([1, []]);
  });

  it('may itself need the slot', async () => {
    const slots = oneSlot();
    const spare = fallback({ action: () => slots.execute(() => 'spare') });
    const { runs, first, queued } = await twoCalls(wrap(touchy(), spare, slots));
    runs[0].reject(boom);
    await tick(0);
    expect([first.value, queued.value]).toEqual(['spare', 'ran']);
  });

  it('does not keep the queued call from being cancelled', async () => {
    const caller = new AbortController();
    const policy = wrap(
      touchy(),
      timeout(1e6),
      pausing(() => microtasks(1e4)),
      oneSlot(),
    );
    const { runs, queued, queuedAction } = await twoCalls(policy, { signal: caller.signal });
    runs[0].reject(boom);
    await microtasks(100);
    caller.abort('left');
    await tick();
    expect([queued.error, queuedAction.mock.calls, leftovers(policy)]).toEqual(['left', [], []]);
  });
});
