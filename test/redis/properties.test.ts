import { getEventListeners } from 'node:events';
import fc from 'fast-check';
import {
  consecutiveFailures,
  executeStream,
  PolicyRejectedError,
  reconfigure,
  wrap,
} from 'lorikeet';
import { sharedBulkhead, sharedCircuitBreaker, sharedRateLimit } from 'lorikeet/redis';
import { expect, it, vi } from 'vitest';
import { track } from '../support/calls.js';
import {
  countOf,
  PATIENT,
  sleep,
  succeed,
  together,
  until,
  useRedis,
  withClock,
} from './support/harness.js';

const server = useRedis();
const MINUTE = 60_000;
const between = (min, max) => fc.integer({ min, max });
const step = (weight, name, fields) => ({
  weight,
  arbitrary: fc.record({ do: fc.constant(name), ...fields }),
});
const someOf = (fields) => fc.record(fields, { requiredKeys: [] });

const MOST_SLOTS = 3;
const observeOnly = fc.boolean();
const queueing = { queue: between(0, 4), maxWaitMs: fc.constantFrom(1, 10, null), observeOnly };
const CHANGES = someOf({
  circuit: someOf({ breakMs: between(0, 10), probes: between(1, 2), observeOnly }),
  quota: someOf({ limit: between(1, 6), perMs: between(5, 20), ...queueing }),
  slots: someOf({ limit: between(1, MOST_SLOTS), pollMs: between(2, 10), ...queueing }),
});

const KINDS = {
  circuit: (place) => sharedCircuitBreaker({ ...place, trip: consecutiveFailures(2), breakMs: 5 }),
  quota: (place, algorithm) =>
    sharedRateLimit({
      ...place,
      algorithm,
      limit: 3,
      perMs: 10,
      queue: 3,
      cost: (context) => context.get('cost'),
      actualCost: ({ context }) => context.get('used'),
    }),
  slots: (place) => sharedBulkhead({ ...place, limit: 2, queue: 3, pollMs: 3, leaseMs: MINUTE }),
};

const instance = between(0, 1);
const SCENARIO = fc.record({
  order: fc.shuffledSubarray(Object.keys(KINDS), { minLength: 3 }),
  algorithm: fc.constantFrom('sliding-window', 'token-bucket'),
  whenDown: fc.constantFrom('local', 'allow', 'reject'),
  /** The step from which Redis is lost, if it is. */
  lostAt: fc.option(between(0, 40), { nil: Infinity, freq: 2 }),
  script: fc.array(
    fc.oneof(
      step(8, 'call', {
        instance,
        data: fc.record({ cost: between(0, 3), used: between(0, 4) }),
        priority: between(0, 2),
        ms: between(0, 8),
        fails: fc.boolean(),
        streams: fc.boolean(),
      }),
      step(2, 'abort', { ago: between(1, 5) }),
      step(2, 'change', { instance, changes: CHANGES }),
      step(2, 'tick'),
      step(3, 'round trip'),
    ),
    { minLength: 15, maxLength: 50 },
  ),
});

/** The timers that have been set and have neither fired nor been cleared. */
function watchTimers() {
  const timers = new Set();
  const { setTimeout: set, clearTimeout: clear } = globalThis;
  vi.spyOn(globalThis, 'clearTimeout').mockImplementation((timer) => {
    timers.delete(timer);
    clear(timer);
  });
  vi.spyOn(globalThis, 'setTimeout').mockImplementation((fire, ms) => {
    const timer = set(() => (timers.delete(timer), fire()), ms);
    timers.add(timer);
    return timer;
  });
  return timers;
}

async function drain(stream) {
  while (!(await stream.next()).done);
}

it('under any changes, cancellations and outages, every call settles and nothing leaks', async () => {
  const timers = watchTimers();
  let run = 0;
  let isRedisBack = false;
  const property = fc.asyncProperty(SCENARIO, async (scenario) => {
    const { order, algorithm, whenDown, lostAt, script } = scenario;
    const prefix = `${run++}:`;
    let lost = false;
    const send =
      (method) =>
      (...args) =>
        lost && !isRedisBack
          ? Promise.reject(new Error('Connection is closed.'))
          : server.admin[method](...args);
    const redis = { eval: send('eval'), evalsha: send('evalsha') };
    const make = (name) => {
      const place = { redis, prefix, name, ...PATIENT, ...(name !== 'circuit' && { whenDown }) };
      return KINDS[name](place, algorithm);
    };
    const fleet = [0, 1].map(() => wrap(...order.map(make)));
    const [calls, controllers] = [[], []];
    let [running, mostRunning, enforced] = [0, 0, true];

    function start({ instance, data, priority, ms, fails, streams }) {
      const action = async ({ signal }) => {
        signal.throwIfAborted();
        mostRunning = Math.max(mostRunning, ++running);
        await sleep(ms, undefined, { signal }).catch(() => {});
        running--;
        if (fails) throw 'down';
      };
      const source = async function* (context) {
        yield 1;
        yield action(context);
      };
      controllers.push(new AbortController());
      const options = { data, priority, signal: controllers.at(-1).signal };
      if (!streams) return fleet[instance].execute(action, options);
      return drain(executeStream(fleet[instance], source, options));
    }

    for (const [i, next] of script.entries()) {
      lost = i >= lostAt;
      if (next.do === 'call') calls.push(track(start(next)));
      else if (next.do === 'abort') controllers.at(-next.ago)?.abort('left');
      else if (next.do === 'change') {
        reconfigure(fleet[next.instance], next.changes);
        if (next.changes.slots?.observeOnly) enforced = false;
      } else await (next.do === 'tick' ? undefined : server.admin.ping());
    }

    await until(() => calls.every(({ state }) => state !== 'pending') && !running);
    const expected = (error) =>
      [undefined, 'down', 'left'].includes(error) || error instanceof PolicyRejectedError;
    expect(calls.filter(({ error }) => !expected(error))).toEqual([]);
    const held = ({ state }) => state.active || state.queued;
    await until(() => !fleet.some((policy) => policy.describe().policies.some(held)));
    expect(controllers.flatMap(({ signal }) => getEventListeners(signal, 'abort'))).toEqual([]);
    if (lost) return;
    if (enforced) expect(mostRunning).toBeLessThanOrEqual(MOST_SLOTS);
    const leases = () => server.admin.zrange(`${prefix}lorikeet:v1:bulkhead:slots`, 0, -1);
    await until(async () => !(await leases()).length);
  });
  await fc.assert(property, { seed: 1, numRuns: 150, endOnFailure: true });
  // An instance that lost Redis goes on trying to return its slots, and lets the process exit.
  await until(() => [...timers].every((timer) => !timer.hasRef()));
  isRedisBack = true;
  await until(() => !timers.size);
  expect(await server.admin.keys('*:bulkhead:slots')).toEqual([]);
}, 180_000);

it.each(['sliding-window', 'token-bucket'])(
  'no change of a %s grants a fleet quota that neither the old nor the new limit allows',
  async (algorithm) => {
    let clockMs = 0;
    let run = 0;
    vi.spyOn(performance, 'now').mockImplementation(() => clockMs);
    const wallMs = () => 1.8e12 + clockMs;
    vi.spyOn(Date, 'now').mockImplementation(wallMs);
    const place = { redis: withClock(server, wallMs), name: 'api', whenDown: 'reject', ...PATIENT };
    const quota = fc.record({
      limit: between(1, 6),
      perMs: fc.constantFrom(20 * MINUTE, 50 * MINUTE, 100 * MINUTE),
    });
    const steps = fc.array(
      fc.oneof(
        step(4, 'calls', { instance, count: between(1, 8) }),
        step(2, 'change', { quota }),
        step(3, 'wait', { ms: between(0, 60).map((minutes) => minutes * MINUTE) }),
      ),
      { minLength: 10, maxLength: 30 },
    );
    const property = fc.asyncProperty(quota, steps, async (first, script) => {
      const options = { ...place, prefix: `${run++}:`, algorithm, ...first };
      const fleet = [sharedRateLimit(options), sharedRateLimit(options)];
      const [starts, eras] = [[], [{ ...first, from: -Infinity, until: Infinity }]];
      for (const next of script) {
        clockMs += next.ms ?? 1;
        if (next.do === 'calls') {
          const endings = await together(next.count, () => succeed(fleet[next.instance]));
          starts.push(...Array(countOf(endings, 'ok')).fill(clockMs));
        } else if (next.do === 'change') {
          eras.at(-1).until = clockMs;
          eras.push({ ...next.quota, from: clockMs, until: Infinity });
          for (const limiter of fleet) reconfigure(limiter, { api: next.quota });
        }
      }

      /** The most that the limits in force from `from` to `to` allow, taking the best of each. */
      function allowed(from, to) {
        const inForce = eras.filter((era) => era.from <= to && era.until >= from);
        const most = (of) => Math.max(...inForce.map(of));
        const burst = most(({ limit }) => limit);
        if (algorithm === 'token-bucket') {
          return burst + (to - from) * most(({ limit, perMs }) => limit / perMs) + 1e-6;
        }
        return inForce.every(({ perMs }) => to - from < perMs) ? burst : Infinity;
      }
      const excesses = starts.flatMap((to, last) =>
        starts.slice(0, last).filter((from, i) => last - i + 1 > allowed(from, to)),
      );
      expect(excesses).toEqual([]);
      expect(starts.length > 0).toBe(script.some((next) => next.do === 'calls'));
    });
    await fc.assert(property, { seed: 1, numRuns: 200 });
  },
  120_000,
);
