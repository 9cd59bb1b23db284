// Queue time is not the dependency's time, and a call that has waited meets the breaker again.
import * as lorikeet from 'lorikeet';
import { describe, expect, it } from 'vitest';
import { boom, play } from '../../support/breaker.js';
import { held, record, track, typesOf } from '../../support/calls.js';
import { tick, useFakeClock } from '../../support/clock.js';

const { BrokenCircuitError, bulkhead, circuitBreaker, consecutiveFailures, failureRate } = lorikeet;
const { adaptiveThrottle, gate, hedge, noOp, rateLimit, sleep, timeout } = lorikeet;
const { TimeoutRejectedError, waitAndRetry, wrap } = lorikeet;

useFakeClock();

const takes = (ms) => (context) => sleep(ms, context);
const hangs = takes(1e9);
const hangsDeaf = () => new Promise(() => {});
const burst = (size, policy, action) =>
  Array.from({ length: size }, () => track(policy.execute(action)));
const timedOut = (calls) => calls.filter(({ error }) => error instanceof TimeoutRejectedError);

async function steadily({ everyMs, forMs }, policy, action) {
  const calls = [];
  for (let ms = 0; ms < forMs; ms += everyMs) {
    calls.push(track(policy.execute(action)));
    await tick(everyMs);
  }
  return calls;
}

function watched(options) {
  const breaker = circuitBreaker(options);
  const events = record(breaker);
  return Object.assign(breaker, { opened: () => typesOf(events).includes('break') });
}

const QUEUES = {
  bulkhead: () => bulkhead({ limit: 20, queue: 200 }),
  rateLimit: () => rateLimit({ limit: 20, perMs: 1_500, queue: 200 }),
};
/** Every order in which the timeout covers the queue. */
const ORDERS = {
  'timeout, breaker, queue': (t, b, q) => wrap(t, b, q),
  'timeout, queue, breaker': (t, b, q) => wrap(t, q, b),
  'breaker, timeout, queue': (t, b, q) => wrap(b, t, q),
  'a queue in a nested call': (t, b, q) => ({
    execute: (action) => wrap(t, b).execute((parent) => q.execute(action, { parent })),
  }),
  'a timeout and a queue in a nested call': (t, b, q) => ({
    execute: (action) => b.execute((parent) => wrap(t, q).execute(action, { parent })),
  }),
};

describe.each(Object.keys(QUEUES))('with a %s', (kind) => {
  describe.each(Object.keys(ORDERS))('%s', (order) => {
    const build = (breaker, strategy) =>
      ORDERS[order](timeout({ ms: 8_000, strategy }), breaker, QUEUES[kind]());

    it.each(['pessimistic', 'optimistic'])('a burst opens nothing (%s)', async (strategy) => {
      const breaker = watched();
      const calls = burst(140, build(breaker, strategy), takes(1_500));
      await tick(9_000);
      expect([timedOut(calls).length, breaker.opened()]).toEqual([40, false]);
    });

    it('lasting overload opens nothing, though every call times out', async () => {
      const breaker = watched();
      const calls = await steadily({ everyMs: 50, forMs: 45_000 }, build(breaker), takes(1_500));
      expect(timedOut(calls).length).toBeGreaterThan(300);
      expect(breaker.opened()).toBe(false);
    });

    it('a hang opens it after one timeout', async () => {
      const breaker = watched();
      burst(140, build(breaker), hangs);
      await tick(8_000);
      expect(breaker.state).toBe('open');
    });

    it('a hang that begins behind a standing queue opens it', async () => {
      const breaker = watched();
      const policy = build(breaker);
      burst(60, policy, takes(1_500));
      const healthy = await steadily({ everyMs: 75, forMs: 9_000 }, policy, takes(1_500));
      expect(timedOut(healthy)).toEqual([]);
      await steadily({ everyMs: 75, forMs: 20_000 }, policy, hangs);
      expect(breaker.opened()).toBe(true);
    });
  });

  it('slowCallMs counts the time after the queue, and only that', async () => {
    for (const [slowCallMs, opened] of [
      [1_501, false],
      [1_500, true],
    ]) {
      const breaker = watched({ trip: failureRate({ slowCallMs, minimumCalls: 50 }) });
      burst(100, wrap(breaker, QUEUES[kind]()), takes(1_500));
      await tick(9_000);
      expect(breaker.opened()).toBe(opened);
    }
  });

  it('a throttle sheds nothing after a burst', async () => {
    const throttle = adaptiveThrottle();
    const events = record(throttle);
    const policy = wrap(throttle, timeout(2_000), QUEUES[kind]());
    const calls = burst(200, policy, takes(1_500));
    await tick(5_000);
    burst(20, policy, takes(1_500));
    await tick(2_000);
    expect([timedOut(calls).length, events]).toEqual([180, []]);
  });

  it('calls that leave the queue after the circuit has opened are not sent', async () => {
    const policy = wrap(circuitBreaker({ breakMs: 60_000 }), QUEUES[kind]());
    let sent = 0;
    const calls = burst(200, policy, async () => {
      sent++;
      await sleep(100);
      throw boom;
    });
    await tick(20_000);
    // A bulkhead refills the slots of the four failures before the fifth.
    expect(sent).toBe(kind === 'bulkhead' ? 24 : 20);
    expect(calls.filter(({ error }) => error instanceof BrokenCircuitError)).toHaveLength(
      200 - sent,
    );
  });
});

it('answers that take most of the timeout are no hang, though none has been timed', async () => {
  const breaker = watched();
  const policy = wrap(breaker, timeout(3_000), rateLimit({ limit: 1, perMs: 500, queue: 500 }));
  const calls = await steadily({ everyMs: 150, forMs: 15_000 }, policy, takes(2_550));
  expect(timedOut(calls).length).toBeGreaterThan(50);
  expect(breaker.opened()).toBe(false);
});

describe('a hang is found', () => {
  it.each([
    ['heeds its signal', hangs],
    ['keeps its slot', hangsDeaf],
  ])('behind a single slot, when the action %s', async (_, action) => {
    for (const order of ['timeout, breaker, queue', 'breaker, timeout, queue']) {
      const breaker = watched();
      const policy = ORDERS[order](timeout(1_000), breaker, bulkhead({ limit: 1, queue: 99 }));
      await steadily({ everyMs: 100, forMs: 3_000 }, policy, action);
      expect(breaker.opened()).toBe(true);
    }
  });

  it('when a hedge waits behind the attempt that hangs', async () => {
    const breaker = watched({ trip: consecutiveFailures(1) });
    const slot = bulkhead({ limit: 1, queue: 9 });
    burst(1, wrap(timeout(1_000), breaker, hedge({ delayMs: 10 }), slot), hangs);
    await tick(1_000);
    expect(breaker.opened()).toBe(true);
  });

  it('when nested calls wait behind the one that hangs', async () => {
    const breaker = watched({ trip: consecutiveFailures(1) });
    const slot = bulkhead({ limit: 1, queue: 9 });
    const fanOut = (parent) => Promise.all([1, 2, 3].map(() => slot.execute(hangs, { parent })));
    burst(1, wrap(timeout(1_000), breaker), fanOut);
    await tick(1_000);
    expect(breaker.opened()).toBe(true);
  });

  it('in half of the calls, when each waits a moment first', async () => {
    const breaker = watched({ trip: failureRate({ threshold: 0.4, minimumCalls: 10 }) });
    const door = gate();
    const policy = wrap(timeout(1_000), breaker, door);
    for (let i = 0; i < 10; i++) {
      door.pause();
      burst(1, policy, i % 2 ? hangs : takes(20));
      await tick(3);
      door.resume();
      await tick(1_000);
    }
    expect(breaker.opened()).toBe(true);
  });
});

describe('no time is held against the dependency', () => {
  const strict = () => watched({ trip: failureRate({ slowCallMs: 200, minimumCalls: 1 }) });

  it('at a paused gate', async () => {
    const [breaker, door] = [strict(), gate()];
    door.pause();
    const [call] = burst(1, wrap(breaker, door), takes(100));
    await tick(5_000);
    door.resume();
    await tick(100);
    expect([call.state, breaker.opened()]).toEqual(['fulfilled', false]);
  });

  it('in a queue, before a hedge joins it there', async () => {
    const [breaker, door] = [strict(), gate()];
    door.pause();
    const [call] = burst(1, wrap(breaker, hedge({ delayMs: 1_000 }), door), takes(100));
    await tick(5_000);
    door.resume();
    await tick(100);
    expect([call.state, breaker.opened()]).toEqual(['fulfilled', false]);
  });

  it('in a backoff', async () => {
    const breaker = strict();
    const action = ({ attempt }) => (attempt < 3 ? Promise.reject(boom) : 'ok');
    const [call] = burst(1, wrap(breaker, waitAndRetry({ delayMs: 1_000 })), action);
    await tick(2_000);
    expect([call.value, breaker.opened()]).toEqual(['ok', false]);
  });

  it('by nested calls that take turns', async () => {
    const [breaker, slot] = [strict(), bulkhead({ limit: 1, queue: 9 })];
    const fanOut = (parent) =>
      Promise.all([1, 2, 3, 4].map(() => slot.execute(takes(100), { parent })));
    const [call] = burst(1, breaker, fanOut);
    await tick(400);
    expect([call.state, breaker.opened()]).toEqual(['fulfilled', false]);
  });

  it('by a load that callers share, each under a timeout', async () => {
    const [breaker, door] = [strict(), gate()];
    const policy = wrap(timeout(1_000), lorikeet.cache({ ttlMs: 1 }), breaker, door);
    const ask = () => track(policy.execute(takes(150), { cacheKey: 'key' }));
    door.pause();
    const calls = [ask()];
    await tick(500);
    calls.push(ask());
    await tick(900);
    door.resume();
    await tick(100);
    expect([timedOut(calls).length, breaker.opened()]).toEqual([2, false]);
  });

  it('before a stream commits', async () => {
    const [breaker, slot] = [strict(), bulkhead({ limit: 1, queue: 9 })];
    burst(1, slot, takes(5_000));
    const items = lorikeet.executeStream(wrap(breaker, slot), async function* () {
      yield 1;
    });
    const read = track(items.next().then(() => items.next()));
    await tick(5_000);
    expect([read.value.done, breaker.opened()]).toEqual([true, false]);
  });

  it('when an SDK wraps the timeout of a call that never ran', async () => {
    const [breaker, door] = [strict(), gate()];
    door.pause();
    const sdk = () =>
      wrap(timeout(100), door)
        .execute(hangs)
        .catch((cause) => Promise.reject(new Error('request failed', { cause })));
    const [call] = burst(1, breaker, sdk);
    await tick(100);
    expect([call.state, breaker.opened()]).toEqual(['rejected', false]);
  });
});

describe('a call that has waited', () => {
  it('hears of the failure that freed its slot', async () => {
    const breaker = circuitBreaker({ trip: consecutiveFailures(2) });
    const limits = [bulkhead(9), timeout(1e6), bulkhead({ limit: 1, queue: 9 })];
    const action = held();
    burst(5, wrap(breaker, ...limits), action);
    for (const run of [0, 1]) {
      action.runs[run].reject(boom);
      await tick();
    }
    expect([breaker.state, action.runs.length]).toEqual(['open', 2]);
  });

  async function openedBehind(inside) {
    const breaker = circuitBreaker({ trip: consecutiveFailures(1), breakMs: 100 });
    const [door, action] = [gate(), held()];
    door.pause();
    const calls = burst(3, wrap(breaker, door, inside), action);
    await play(breaker, 'f');
    return { breaker, door, action, calls };
  }

  it('is the one probe after the break, through a second queue too', async () => {
    const slot = bulkhead({ limit: 1, queue: 9 });
    burst(1, slot, takes(150));
    const { breaker, door, action, calls } = await openedBehind(slot);
    await tick(100);
    door.resume();
    await tick(50);
    expect(action.runs).toHaveLength(1);
    expect(calls.map(({ state }) => state)).toEqual(['pending', 'rejected', 'rejected']);
    action.runs[0].resolve();
    await tick();
    expect(breaker.state).toBe('closed');
  });

  it('runs and counts if the circuit has closed again', async () => {
    const { breaker, door, action } = await openedBehind(noOp());
    breaker.reset();
    door.resume();
    await tick();
    expect(action.runs).toHaveLength(3);
    action.runs[0].reject(boom);
    await tick();
    expect(breaker.state).toBe('open');
  });

  it('meets every breaker around it', async () => {
    const [outer, inner, door] = [circuitBreaker({ name: 'outer' }), circuitBreaker(), gate()];
    door.pause();
    const [call] = burst(1, wrap(outer, inner, door), () => 'sent');
    outer.isolate();
    door.resume();
    await tick();
    expect(call.error).toMatchObject({ name: 'IsolatedCircuitError', policy: 'outer' });
  });

  it('is not retried after a backoff in which the circuit opened', async () => {
    const breaker = circuitBreaker();
    const action = held();
    const [call] = burst(1, wrap(breaker, waitAndRetry({ delayMs: 100 })), action);
    action.runs[0].reject(boom);
    await tick(50);
    breaker.isolate();
    await tick(50);
    expect(call.error).toBeInstanceOf(BrokenCircuitError);
    expect(action.runs).toHaveLength(1);
  });
});
