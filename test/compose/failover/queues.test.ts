import {
  bulkhead,
  consecutiveFailures,
  IsolatedCircuitError,
  policiesIn,
  RateLimitRejectedError,
  timeout,
  waitAndRetry,
  wrap,
} from 'lorikeet';
import { describe, expect, test } from 'vitest';
import { track } from '../../support/calls.js';
import { tick, useFakeClock } from '../../support/clock.js';
import { asksFor, count, down, regions, sleep, takes } from './support.js';

useFakeClock();

const trip = consecutiveFailures(1);

describe("time in a target's own queue", () => {
  test('moves the call when it runs out, and is not held against the target', async () => {
    const create = () => wrap(timeout(100), bulkhead({ limit: 1, queue: 9 }));
    const { call, states } = regions({ trip, create }, { a: takes(80) });
    const results = [track(call()), track(call()), track(call())];
    await tick(100);
    expect(results.map(({ value }) => value)).toEqual(['a', 'b', 'b']);
    expect(states()[0]).toBe('closed');
  });

  test('ends in another target if this one was ejected meanwhile', async () => {
    const create = () => bulkhead({ limit: 1, queue: 9 });
    const a = (target) => sleep(10).then(() => down(target));
    const { call, visited } = regions({ trip, create }, { a });
    const results = Array.from({ length: 6 }, () => track(call()));
    await tick(20);
    expect(results.map(({ value }) => value).join('')).toBe('bbbbbb');
    expect(count(visited(), 'a')).toBeLessThanOrEqual(2);
  });
});

describe.each([
  ['healthy', 0],
  ['out, and the last resort', 2],
])('a call in the queue of a target that is %s', (_name, failures) => {
  /** The only target is busy for 10 ms, and then does as `end` does. */
  async function busy(end) {
    const create = () => bulkhead({ limit: 1, queue: 9 });
    const lone = regions({ targets: ['a'], trip: consecutiveFailures(2), create }, { a: down });
    await lone.calls(failures);
    lone.visited();
    lone.does.a = () => sleep(10).then(end);
    void lone.call();
    delete lone.does.a;
    return lone;
  }

  test('is told of a wait that the target has asked for meanwhile', async () => {
    const { call, visited } = await busy(asksFor(3));
    const queued = track(call());
    await tick(10);
    expect(queued.value).toBeInstanceOf(RateLimitRejectedError);
    expect(queued.value.retryAfterMs).toBe(3_000);
    expect(visited()).toBe('a');
  });

  test('waits that out under a retry', async () => {
    const { call, policy } = await busy(asksFor(3));
    const queued = track(call(wrap(waitAndRetry({ retries: 1 }), policy)));
    await tick(3_000);
    expect(queued.state).toBe('pending');
    await tick(2_000);
    expect(queued.value).toBe('a');
  });

  test('does not run if the target was isolated meanwhile', async () => {
    const { call, policy, visited } = await busy(() => 'a');
    const queued = track(call());
    policiesIn(policy, 'circuitBreaker')[0].policy.isolate();
    await tick(10);
    expect(queued.value).toBeInstanceOf(IsolatedCircuitError);
    expect(visited()).toBe('a');
  });

  test('runs if nothing has changed', async () => {
    const { call } = await busy(down);
    const queued = track(call());
    await tick(10);
    expect(queued.value).toBe('a');
  });
});
