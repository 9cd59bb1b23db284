import {
  bulkhead,
  BulkheadRejectedError,
  consecutiveFailures,
  failover,
  handle,
  handleAll,
  handleTransientHttp,
  handleWhen,
  hedge,
  noOp,
  rateLimit,
  retry,
  retryBudget,
  timeout,
  TimeoutRejectedError,
  wrap,
} from 'lorikeet';
import { describe, expect, test, vi } from 'vitest';
import { record, track } from '../../support/calls.js';
import { tick, useFakeClock } from '../../support/clock.js';
import { down, hang, regions, sleep, takes } from './support.js';

useFakeClock();

const allDown = () => ({ a: down, b: down, c: down });

/** Gives these targets a policy that rejects every call. */
const refusing =
  (...targets) =>
  (target) => {
    if (!targets.includes(target)) return noOp();
    const full = bulkhead({ limit: 1, queue: 0 });
    void full.execute(() => new Promise(() => {}));
    return full;
  };

describe('one call', () => {
  test('goes at once to the next target after a fault, and says so', async () => {
    const { policy, call, visited } = regions({ name: 'regions' }, { a: down });
    const events = record(policy);
    expect(await call()).toBe('b');
    expect(visited()).toBe('ab');
    expect(events).toMatchObject([
      { type: 'failover', policy: 'regions', from: 'a', target: 'b', outcome: { threw: true } },
      { type: 'served', policy: 'regions', target: 'b' },
    ]);
  });

  test('ends with the last outcome when all have failed', async () => {
    const { policy, call, visited } = regions({}, allDown());
    const events = record(policy);
    expect((await call()).message).toBe('c is down');
    expect(visited()).toBe('abc');
    expect(events.at(-1)).toMatchObject({ type: 'give-up', reason: 'exhausted', attempt: 3 });
  });

  test('stays with an error that is not handled', async () => {
    const { call, visited } = regions({ handle: handle(RangeError) }, { a: down });
    expect((await call()).message).toBe('a is down');
    expect(visited()).toBe('a');
  });

  test('stays if it cannot be repeated, and the fault still counts against the target', async () => {
    const { policy, call, visited, states } = regions(
      { trip: consecutiveFailures(1) },
      { a: down },
    );
    const events = record(policy);
    expect((await call(policy, { canRepeat: false })).message).toBe('a is down');
    expect(visited()).toBe('a');
    expect(events.at(-1)).toMatchObject({ type: 'give-up', reason: 'not-repeatable' });
    expect(states()).toEqual(['open', 'closed', 'closed']);
  });

  test('asks an async matcher once for each outcome', async () => {
    const asked = vi.fn(async () => true);
    const { call } = regions({ handle: handleWhen(asked) }, { a: down, b: down });
    expect(await call()).toBe('c');
    expect(asked).toHaveBeenCalledTimes(2);
  });

  test('ends with the error of a matcher that throws', async () => {
    const broken = new Error('matcher');
    const handle = handleWhen(() => Promise.reject(broken));
    const { call, visited, active } = regions({ handle }, { a: down });
    expect(await call()).toBe(broken);
    expect([visited(), active()]).toEqual(['a', [0, 0, 0]]);
  });

  test('frees each failed response but the one that it returns', async () => {
    const cancelled = [];
    const unavailable = (target) =>
      new Response(new ReadableStream({ cancel: () => void cancelled.push(target) }), {
        status: 503,
        statusText: target,
      });
    const does = { a: unavailable, b: unavailable };
    const { call } = regions({ handle: handleTransientHttp(), create: refusing('c') }, does);
    expect((await call()).statusText).toBe('b');
    await tick();
    expect(cancelled).toEqual(['a']);
  });

  test.each([
    ['from create', () => regions({ create: () => timeout(100) }, { a: hang }), (p) => p],
    ['further in', () => regions({}, { a: hang }), (p) => wrap(p, timeout(100))],
  ])('leaves a hung target after a timeout %s', async (_, make, stack) => {
    const { policy, call } = make();
    const result = track(call(stack(policy)));
    await tick(100);
    expect(result.value).toBe('b');
  });

  test('that is cancelled goes nowhere else, and counts against no target', async () => {
    const { policy, call, visited, states } = regions(
      { trip: consecutiveFailures(1) },
      { a: hang },
    );
    const controller = new AbortController();
    const result = call(policy, { signal: controller.signal });
    controller.abort('stop');
    expect(await result).toBe('stop');
    expect([visited(), states()[0]]).toEqual(['a', 'closed']);
  });

  test('that runs out of total time goes nowhere else', async () => {
    const { policy, call, visited } = regions({}, { a: hang });
    const result = track(call(wrap(timeout(100), policy)));
    await tick(100);
    expect(result.value).toBeInstanceOf(TimeoutRejectedError);
    expect(visited()).toBe('a');
  });

  test('keeps a late success under an optimistic timeout', async () => {
    const { policy, call } = regions({}, { a: () => sleep(150).then(() => 'late') });
    const result = track(call(wrap(timeout({ ms: 100, strategy: 'optimistic' }), policy)));
    await tick(150);
    expect(result.value).toBe('late');
  });

  test('that is abandoned leaves its target idle, though the action never ends', async () => {
    const { policy, call, active } = regions({}, { a: () => new Promise(() => {}) });
    void call(wrap(timeout(100), policy));
    expect(active()).toEqual([1, 0, 0]);
    await tick(100);
    expect(active()).toEqual([0, 0, 0]);
  });

  test('waits for onFailover, and fails with its error', async () => {
    const broken = new Error('hook');
    const onFailover = ({ target }) => (target === 'b' ? sleep(10) : Promise.reject(broken));
    const { call, visited } = regions({ onFailover }, allDown());
    const result = track(call());
    await tick(9);
    expect(visited()).toBe('a');
    await tick(1);
    expect([visited(), result.value]).toEqual(['b', broken]);
  });

  test('moves only while a budget lasts', async () => {
    const budget = retryBudget({ ratio: 0.5, minPerSecond: 0 });
    const { calls, visited } = regions({ budget, trip: consecutiveFailures(99) }, allDown());
    await calls(10);
    expect(visited()).toHaveLength(15);
  });

  test('is captured as a handled fault when all have failed', async () => {
    const { policy, action } = regions({}, allDown());
    expect(await policy.executeAndCapture(action)).toMatchObject({ fault: 'handled-error' });
  });
});

describe('a local rejection', () => {
  test('moves the call, and is never held against the target', async () => {
    const options = { create: refusing('a'), handle: handleAll, trip: consecutiveFailures(1) };
    const { calls, states } = regions(options);
    expect(await calls(2)).toEqual(['b', 'b']);
    expect(states()[0]).toBe('closed');
  });

  test('moves the call when an SDK has wrapped it', async () => {
    const a = () =>
      Promise.reject(new Error('Connection error', { cause: new BulkheadRejectedError() }));
    const options = { handle: handleTransientHttp(), trip: consecutiveFailures(1) };
    const { call, states } = regions(options, { a });
    expect([await call(), states()[0]]).toEqual(['b', 'closed']);
  });

  test('is not what the caller gets if anything ran', async () => {
    const { call } = regions({ create: refusing('b', 'c') }, { a: down });
    expect((await call()).message).toBe('a is down');
  });

  test('is what the caller gets if nothing ran', async () => {
    const { call } = regions({ create: refusing('a', 'b', 'c') });
    expect(await call()).toBeInstanceOf(BulkheadRejectedError);
  });

  test('is the one with the shortest wait', async () => {
    const windows = { a: 3000, b: 1000, c: 2000 };
    const create = (target) => rateLimit({ limit: 1, perMs: windows[target] });
    const { calls } = regions({ create });
    expect(await calls(4)).toMatchObject(['a', 'b', 'c', { retryAfterMs: 1000 }]);
  });
});

describe('under a retry', () => {
  test('a target that the call has not tried comes first', async () => {
    const { policy, call, visited } = regions({}, { a: hang, b: hang });
    const result = track(call(wrap(retry(3), timeout(100), policy)));
    await tick(200);
    expect([result.value, visited()]).toEqual(['c', 'abc']);
  });

  test('each further attempt goes round the targets again', async () => {
    const { policy, call, visited } = regions({}, allDown());
    await call(wrap(retry(1), policy));
    expect(visited()).toBe('abcabc');
  });
});

describe('under a hedge', () => {
  test('each attempt has a target of its own, also after a wait', async () => {
    const { policy } = regions();
    const seen = [];
    const action = async (context) => {
      await sleep(50);
      seen.push([context.attempt, policy.targetOf(context)]);
    };
    void wrap(hedge({ delayMs: 10, hedges: 2 }), policy).execute(action);
    await tick(70);
    expect(seen).toEqual([
      [1, 'a'],
      [2, 'b'],
      [3, 'c'],
    ]);
  });

  test('no target is tried twice, and the loser is not blamed', async () => {
    const does = { a: takes(100), b: down, c: down };
    const { policy, call, visited } = regions({}, does);
    const result = track(call(wrap(hedge({ delayMs: 10 }), policy)));
    await tick(100);
    expect([result.value, visited()]).toEqual(['a', 'abc']);

    const strict = regions({ trip: consecutiveFailures(1) }, { a: hang });
    const won = track(strict.call(wrap(hedge({ delayMs: 10 }), strict.policy)));
    await tick(10);
    expect([won.value, strict.states()[0], strict.active()]).toEqual(['b', 'closed', [0, 0, 0]]);
  });

  test('a new round keeps away from a target that is still working on the call', async () => {
    const { policy, call, visited } = regions({ targets: ['a', 'b'] }, { a: takes(100), b: down });
    void call(wrap(hedge({ delayMs: 10, hedges: 2 }), policy));
    await tick(100);
    expect(visited()).toBe('abb');
  });

  test('a lone target gets both attempts', async () => {
    const { policy, call, visited } = regions({ targets: ['a'] }, { a: takes(100) });
    void call(wrap(hedge({ delayMs: 10 }), policy));
    await tick(100);
    expect(visited()).toBe('aa');
  });
});

describe('nested', () => {
  test('in a wrap, every pair is tried and each failover names its own target', async () => {
    const outer = failover({ targets: ['eu', 'us'] });
    const inner = failover({ targets: [1, 2] });
    const seen = [];
    const action = (context) => {
      seen.push(`${outer.targetOf(context)}${inner.targetOf(context)}`);
      if (seen.length < 4) throw new Error('down');
    };
    await wrap(outer, inner).execute(action);
    expect(seen).toEqual(['eu1', 'eu2', 'us1', 'us2']);
  });

  test('by create, a group is used up before the next', async () => {
    const groups = [failover({ targets: ['a', 'b'] }), failover({ targets: ['c'] })];
    const policy = failover({ targets: groups, create: (group) => group });
    const seen = [];
    const action = (context) => down(seen.push(policy.targetOf(context).targetOf(context)));
    await expect(policy.execute(action)).rejects.toThrow('3 is down');
    expect(seen).toEqual(['a', 'b', 'c']);
  });

  test("a call with a parent sees its parent's target", async () => {
    const { policy } = regions();
    const nested = (parent) => noOp().execute((context) => policy.targetOf(context), { parent });
    expect(await policy.execute(nested)).toBe('a');
  });

  test('targetOf refuses a context from outside', async () => {
    const { policy } = regions({ name: 'regions' });
    await expect(noOp().execute((context) => policy.targetOf(context))).rejects.toThrow(
      'regions: targetOf needs the context of an action that runs inside it',
    );
    expect(() => policy.targetOf({})).toThrow('must be a Context');
  });
});
