import {
  adaptiveBulkhead,
  bulkhead,
  executeStream,
  reconfigure,
  retry,
  timeout,
  wrap,
} from 'lorikeet';
import { describe, expect, it, vi } from 'vitest';
import { failing, held, track } from '../support/calls.js';
import { tick, useFakeClock } from '../support/clock.js';

useFakeClock();

describe.each([
  ['bulkhead', (options) => bulkhead({ limit: 1, queue: 10, ...options })],
  ['adaptiveBulkhead', (options) => adaptiveBulkhead({ max: 1, queue: 10, ...options })],
])('%s.idle()', (_kind, make) => {
  async function stateOf(idle) {
    await tick();
    return idle.state;
  }

  it('resolves with no timer if nothing runs', async () => {
    expect(await make().idle()).toBeUndefined();
    expect(vi.getTimerCount()).toBe(0);
  });

  it('waits through the hand-over of a slot, for every caller, each time it is used', async () => {
    const policy = make();
    for (let round = 0; round < 2; round++) {
      const action = held();
      track(policy.execute(action));
      track(policy.execute(action));
      const [first, second] = [track(policy.idle()), track(policy.idle())];
      action.runs[0].resolve();
      expect(await stateOf(first)).toBe('pending');
      action.runs[1].reject(new Error('boom'));
      expect([await stateOf(first), second.state]).toEqual(['fulfilled', 'fulfilled']);
    }
  });

  it.each([1, 2, 3, 4, 5, 6])('resolves after %i callers have their results', async (length) => {
    const policy = make();
    const { signal } = new AbortController();
    const pipeline = wrap(timeout(1_000), retry(), policy, timeout(500));
    const results = [];
    const store = async (n) => results.push(await pipeline.execute(async () => n, { signal }));
    const items = Array.from({ length }, (_, i) => i);
    items.forEach(store);
    await policy.idle();
    expect(results).toEqual(items);
  });

  it('waits for a call that the last caller starts at once', async () => {
    const policy = make();
    const action = held();
    void policy.execute(action).then(() => policy.execute(action));
    const idle = track(policy.idle());
    await tick();
    action.runs[0].resolve();
    expect(await stateOf(idle)).toBe('pending');
    action.runs[1].resolve();
    expect(await stateOf(idle)).toBe('fulfilled');
  });

  it('waits for a cancelled call that still runs, and not for waiters that have left', async () => {
    const policy = make({ maxWaitMs: 50 });
    const action = held();
    const controller = new AbortController();
    const { signal } = controller;
    for (const options of [{ signal }, { signal }, {}]) track(policy.execute(action, options));
    const idle = track(policy.idle());
    controller.abort();
    await tick(60);
    expect([idle.state, policy.queued]).toEqual(['pending', 0]);
    action.runs[0].resolve();
    expect(await stateOf(idle)).toBe('fulfilled');
  });

  it('resolves if the last waiter is cancelled as it gets its slot', async () => {
    const policy = make();
    const action = held();
    const controller = new AbortController();
    void policy.execute(action).then(() => controller.abort());
    track(policy.execute(held({ honourSignal: true }), { signal: controller.signal }));
    const idle = track(policy.idle());
    await tick();
    action.runs[0].resolve();
    expect(await stateOf(idle)).toBe('fulfilled');
  });

  it.each([false, true])('waits for streams to end (observeOnly: %s)', async (observeOnly) => {
    const policy = make({ observeOnly, queue: 0 });
    const open = () =>
      executeStream(policy, async function* () {
        yield* [1, 2];
      });
    const streams = observeOnly ? [open(), open()] : [open()];
    for (const stream of streams) await stream.next();
    const idle = track(policy.idle());
    for (const stream of streams) {
      expect(await stateOf(idle)).toBe('pending');
      await stream.return();
    }
    expect(await stateOf(idle)).toBe('fulfilled');
  });

  it('waits for a call that runs only because of observeOnly', async () => {
    const policy = make({ observeOnly: true, queue: 0 });
    const action = held();
    track(policy.execute(action));
    track(policy.execute(action));
    const idle = track(policy.idle());
    action.runs[0].resolve();
    expect(await stateOf(idle)).toBe('pending');
    action.runs[1].reject(new Error('boom'));
    expect(await stateOf(idle)).toBe('fulfilled');
  });

  it('waits for the calls that reconfigure lets in', async () => {
    const policy = make({ name: 'db' });
    const action = held();
    track(policy.execute(action));
    track(policy.execute(action));
    track(policy.execute(failing()));
    const idle = track(policy.idle());
    reconfigure(policy, { db: { observeOnly: true, queue: 0 } });
    await tick();
    action.runs[0].resolve();
    expect(await stateOf(idle)).toBe('pending');
    action.runs[1].resolve();
    expect(await stateOf(idle)).toBe('fulfilled');
  });
});
