import { AsyncLocalStorage } from 'node:async_hooks';
import {
  circuitBreaker,
  consecutiveFailures,
  definePolicy,
  executeStream,
  reconfigure,
  timeout,
  wrap,
} from 'lorikeet';
import { sharedBulkhead } from 'lorikeet/redis';
import { describe, expect, it, vi } from 'vitest';
import { held, record, track, typesOf } from '../support/calls.js';
import {
  CLIENTS,
  connect,
  countOf,
  fail,
  FULL,
  hold,
  ISOLATED,
  PATIENT,
  repeat,
  settlesAtOnce,
  sleep,
  succeed,
  together,
  until,
  useRedis,
  watched,
} from './support/harness.js';

const server = useRedis();
const KEY = 'lorikeet:v1:bulkhead:db';
const taken = () => server.admin.zcard(KEY);
const bulkheadOn = (redis, options) =>
  sharedBulkhead({ redis, name: 'db', limit: 1, pollMs: 10, ...PATIENT, ...options });
const fleetOf = (count, options) =>
  together(count, async (i) => bulkheadOn(await connect(CLIENTS[i % 2], server), options));
const admissions = (calls) => Promise.all(calls.map((call) => call.admitted));

describe('a shared bulkhead', () => {
  it('admits exactly the limit of 1,000 calls that come at once from four instances', async () => {
    const fleet = await fleetOf(4, { limit: 321 });
    const calls = Array.from({ length: 1_000 }, (_, i) => hold(fleet[i % 4]));
    const admitted = await admissions(calls);
    expect([countOf(admitted, 'ok'), countOf(admitted, FULL)]).toEqual([321, 679]);
    await Promise.all(calls.map((call) => call.end()));
    await until(async () => !(await taken()));
  });

  it('frees the slot of a call that fails, for itself and for others', async () => {
    const [a, b] = await fleetOf(2);
    expect(await repeat(3, () => fail(a))).toEqual(['failed', 'failed', 'failed']);
    expect(await a.sync()).toBe(true);
    expect(await succeed(b)).toBe('ok');
  });

  it('starts no queued call if the failure that freed its slot opens the circuit', async () => {
    // While Redis is down, a freed slot is handed on with no round trip in between.
    const down = { eval: () => Promise.reject(new Error('down')) };
    const redis = { ...down, evalsha: down.eval, get() {}, psetex() {}, del() {} };
    const slots = bulkheadOn(redis, { queue: 1 });
    const layers = Array.from({ length: 10 }, () =>
      definePolicy({ kind: 'own', run: (next) => next() }),
    );
    const policy = wrap(circuitBreaker({ trip: consecutiveFailures(1) }), ...layers, slots);
    const action = held();
    const calls = [0, 1].map(() => policy.execute(action).catch((error) => error.code));
    await until(() => action.runs.length === 1 && slots.queued === 1);
    action.runs[0].reject(new Error('failed'));
    await until(() => !slots.queued);
    for (const run of action.runs) run.resolve();
    expect([await calls[1], action.runs.length]).toEqual(['LORIKEET_CIRCUIT_OPEN', 1]);
  });

  it('says why it rejects, and describes itself', async () => {
    const onRejected = vi.fn();
    const [a, b] = await fleetOf(2, { onRejected });
    await hold(a).admitted;
    const error = await b.execute(() => 1).catch((e) => e);
    expect(error.message).toBe('db: full (1 may run in the fleet; 0 running here, 0 of 0 queued)');
    expect(onRejected.mock.calls).toMatchObject([[{ type: 'rejected', error }]]);
    expect(a.describe()).toMatchObject({
      kind: 'sharedBulkhead',
      settings: { limit: 1, leaseMs: 10_000, whenDown: 'local', localLimit: 1 },
      state: { active: 1, queued: 0, available: 0, redis: 'up' },
    });
  });

  it('sends two commands for a call, one for a rejection, and as many for the calls of a tick', async () => {
    await succeed(bulkheadOn(server.admin, { name: 'loads the script' }));
    const { redis, sent } = watched(await connect('ioredis', server));
    const bulkhead = bulkheadOn(redis, { limit: 100 });
    const idle = () => until(async () => !(await taken()));
    await succeed(bulkhead).then(idle);
    expect(sent).toHaveLength(2);
    const calls = Array.from({ length: 100 }, () => hold(bulkhead));
    await admissions(calls);
    expect([await succeed(bulkhead), sent.length]).toEqual([FULL, 4]);
    await Promise.all(calls.map((call) => call.end())).then(idle);
    await sleep(30);
    expect(sent).toHaveLength(5);
  });

  it('gives back a slot that comes for a call which was cancelled meanwhile', async () => {
    const [bulkhead] = await fleetOf(1, { leaseMs: 600_000 });
    const controller = new AbortController();
    const call = bulkhead.execute(() => 'ran', { signal: controller.signal }).catch((e) => e);
    await settlesAtOnce(call);
    controller.abort('gone');
    expect(await call).toBe('gone');
    await until(async () => (await server.admin.dbsize()) && !(await taken()));
    expect(bulkhead.active).toBe(0);
  });

  it('keeps the slot of an action that outlives its timeout', async () => {
    const [a, b] = await fleetOf(2);
    await a.sync();
    const call = hold(wrap(timeout({ ms: 500, strategy: 'pessimistic' }), a));
    await call.admitted;
    await sleep(550);
    expect(await succeed(b)).toBe(FULL);
    expect(await call.end()).toBe('LORIKEET_TIMEOUT');
    await until(async () => !(await taken()));
  });

  it("falls back, and says why, when its key holds another program's value", async () => {
    await server.admin.zadd(KEY, 1, 'of theirs');
    const [bulkhead] = await fleetOf(1);
    const events = record(bulkhead);
    expect(await succeed(bulkhead)).toBe('ok');
    expect(events[0].error.message).toContain('does not hold a Lorikeet bulkhead');
    expect(await server.admin.zrange(KEY, 0, -1)).toEqual(['of theirs']);
  });

  it('counts the leases of format 1, but not those that have run out', async () => {
    const leases = [Date.now() + 60_000, 'a1:1', Date.now() + 60_000, 'b2:turn', 1, 'c3:1'];
    await server.admin.zadd(KEY, ...leases);
    const [bulkhead] = await fleetOf(1, { limit: 3, leaseMs: 1_000 });
    expect(await admissions([hold(bulkhead), hold(bulkhead)])).toEqual(['ok', FULL]);
    expect(await server.admin.pttl(KEY)).toBeGreaterThan(30_000);
  });
});

describe('its leases', () => {
  it('last as long as a stream, and end with it', async () => {
    const [a, b] = await fleetOf(2, { leaseMs: 900 });
    const stream = executeStream(a, async function* () {
      for (;;) yield 'item';
    });
    await stream.next();
    for (const end = performance.now() + 2_000; performance.now() < end; await sleep(50)) {
      expect(await succeed(b)).toBe(FULL);
    }
    await stream.return();
    await a.sync();
    expect(await succeed(b)).toBe('ok');
  });

  it('are renewed together, and put back if Redis loses them', async () => {
    const { redis, sent } = watched(await connect('node-redis', server));
    const bulkhead = bulkheadOn(redis, { limit: 50, leaseMs: 600 });
    await admissions(Array.from({ length: 50 }, () => hold(bulkhead)));
    const [before, startedAt] = [sent.length, performance.now()];
    await server.admin.flushall();
    await until(async () => (await taken()) === 50);
    expect(sent.length - before).toBeLessThanOrEqual(1 + (performance.now() - startedAt) / 200);
  });
});

describe('its queue', () => {
  it('starts calls by priority, then in order, each in its own async context', async () => {
    const [a, b] = await fleetOf(2, { queue: 10 });
    const blocker = hold(a);
    await blocker.admitted;
    const storage = new AsyncLocalStorage();
    const started = [];
    const calls = [];
    for (const [i, priority] of [0, 1, 0, 5, 1, -1].entries()) {
      const start = () => started.push(storage.getStore());
      calls.push(storage.run(i, () => b.execute(start, { priority })));
      if (i % 2) await until(() => b.queued > i);
    }
    await blocker.end();
    await Promise.all(calls);
    expect(started).toEqual([3, 1, 4, 0, 2, 5]);
  });

  it('drops its lowest waiter for a higher call when it is full', async () => {
    const [bulkhead] = await fleetOf(1, { queue: 1 });
    const blocker = hold(bulkhead);
    const low = bulkhead.execute(() => 1).catch((e) => e);
    expect(await succeed(bulkhead)).toBe(FULL);
    const high = succeed(bulkhead, { priority: 1 });
    expect((await low).message).toContain('dropped for a higher priority');
    await blocker.end();
    expect(await high).toBe('ok');
  });

  it('rejects at maxWaitMs, and then has no slot kept for it', async () => {
    const [a, b] = await fleetOf(2, { queue: 1, maxWaitMs: 200 });
    const blocker = hold(a);
    await blocker.admitted;
    expect((await b.execute(() => 1).catch((e) => e)).message).toContain('no slot after 200 ms');
    await until(async () => !(await server.admin.keys('*:wait*')).length);
    await blocker.end();
    reconfigure(a, { db: { queue: 0 } });
    expect(await succeed(a)).toBe('ok');
  });

  it('lets no instance keep the slots to itself', async () => {
    const [busy, quiet] = await fleetOf(2, { limit: 2, queue: Infinity });
    const controller = new AbortController();
    const work = () => busy.execute(() => sleep(5), { signal: controller.signal }).catch(() => {});
    const backlog = together(2_000, work);
    await until(() => busy.queued);
    expect(await repeat(3, () => succeed(quiet))).toEqual(['ok', 'ok', 'ok']);
    expect(busy.queued).toBeGreaterThan(1_000);
    controller.abort();
    await backlog;
  });

  it('has a call that leaves it meet the breaker as it is now, and frees its slot', async () => {
    const [bulkhead] = await fleetOf(1, { queue: 1 });
    const breaker = circuitBreaker();
    const blocker = hold(bulkhead);
    const waiter = succeed(wrap(breaker, bulkhead));
    await until(() => bulkhead.queued);
    breaker.isolate();
    await blocker.end();
    expect([await waiter, bulkhead.active]).toEqual([ISOLATED, 0]);
  });
});

describe('under observeOnly', () => {
  it('runs every call at once, and counts only those that it would have let in', async () => {
    const [bulkhead] = await fleetOf(1, { limit: 2, queue: 1, observeOnly: true });
    const events = record(bulkhead);
    const calls = Array.from({ length: 5 }, () => hold(bulkhead));
    expect(await settlesAtOnce(admissions(calls))).toBe(true);
    await until(() => events.length);
    expect(events).toMatchObject(Array(2).fill({ type: 'rejected', observeOnly: true }));
    expect([bulkhead.active, bulkhead.queued, await taken()]).toEqual([2, 0, 2]);
    await Promise.all(calls.map((call) => call.end()));
    await until(async () => !(await taken()));
  });

  it('does not take calls that follow one another faster than Redis answers for a crowd', async () => {
    const [bulkhead] = await fleetOf(1, { observeOnly: true });
    const events = record(bulkhead);
    await repeat(20, () => succeed(bulkhead));
    await repeat(2, () => bulkhead.sync());
    expect([typesOf(events), bulkhead.active, await taken()]).toEqual([[], 0, 0]);
  });
});

describe('reconfigured', () => {
  it.each([{ limit: 2 }, { observeOnly: true }])('to %o, lets a waiter go', async (change) => {
    const [bulkhead] = await fleetOf(1, { queue: 1, pollMs: 600_000 });
    const [first, waiter] = [hold(bulkhead), hold(bulkhead)];
    await until(() => bulkhead.queued);
    reconfigure(bulkhead, { db: change });
    expect(await admissions([first, waiter])).toEqual(['ok', 'ok']);
    await until(async () => (await taken()) === 2);
  });

  it('to a lower limit, lets running calls be, and admits none until they are fewer', async () => {
    const [bulkhead] = await fleetOf(1, { limit: 3, queue: 1 });
    const calls = [hold(bulkhead), hold(bulkhead), hold(bulkhead)];
    await admissions(calls);
    reconfigure(bulkhead, { db: { limit: 2 } });
    const waiter = track(succeed(bulkhead));
    await calls[0].end();
    await repeat(2, () => bulkhead.sync());
    expect([waiter.state, bulkhead.describe().settings.localLimit]).toEqual(['pending', 2]);
    await calls[1].end();
    await until(() => waiter.value === 'ok');
  });

  it('to a shorter lease, renews at once', async () => {
    const [bulkhead] = await fleetOf(1, { leaseMs: 3_600_000 });
    await hold(bulkhead).admitted;
    reconfigure(bulkhead, { db: { leaseMs: 5_000 } });
    await repeat(2, () => bulkhead.sync());
    const [, endsAt] = await server.admin.zrange(KEY, 0, 0, 'WITHSCORES');
    expect(+endsAt).toBeLessThanOrEqual(Date.now() + 5_000);
  });
});

describe("a shared bulkhead's idle()", () => {
  it.each([false, true])(
    "waits for this instance's calls, even before Redis has replied (observeOnly: %s)",
    async (observeOnly) => {
      const [policy, other] = await fleetOf(2, { limit: 2, queue: 5, observeOnly });
      const elsewhere = hold(other);
      await elsewhere.admitted;
      await policy.idle();
      const calls = [hold(policy), hold(policy)];
      const idle = track(policy.idle());
      await calls[0].admitted;
      await calls[0].end();
      await calls[1].admitted;
      expect(idle.state).toBe('pending');
      await calls[1].end();
      await until(() => idle.state === 'fulfilled');
      await elsewhere.end();
    },
  );

  it('resolves when its only waiter is cancelled', async () => {
    const [policy, other] = await fleetOf(2, { queue: 1 });
    const elsewhere = hold(other);
    await elsewhere.admitted;
    const controller = new AbortController();
    track(policy.execute(succeed, { signal: controller.signal }));
    const idle = track(policy.idle());
    await until(() => policy.queued === 1);
    expect(idle.state).toBe('pending');
    controller.abort();
    await until(() => idle.state === 'fulfilled');
    await elsewhere.end();
  });
});
