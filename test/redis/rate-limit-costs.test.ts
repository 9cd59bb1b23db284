import { bulkhead, circuitBreaker, executeStream, reconfigure, wrap } from 'lorikeet';
import { sharedRateLimit } from 'lorikeet/redis';
import { describe, expect, it, vi } from 'vitest';
import { record } from '../support/calls.js';
import {
  connect,
  countOf,
  FULL,
  hold,
  ISOLATED,
  LIMITED,
  PATIENT,
  repeat,
  settlesAtOnce,
  succeed,
  together,
  until,
  useRedis,
  withClock,
} from './support/harness.js';
import { relayTo } from './support/relay.js';

const server = useRedis();
const HOUR = 3_600_000;
const cost = (context) => context.get('cost') ?? 1;
const costing = (amount, priority) => ({ data: { cost: amount }, priority });
const actualCost = ({ outcome }) => outcome.value?.used;
const queued = (limiter) => limiter.describe().state.queued;

describe.each(['sliding-window', 'token-bucket'])('a shared %s', (algorithm) => {
  const limiterWith = (options) =>
    sharedRateLimit({
      redis: server.admin,
      name: 'api',
      algorithm,
      limit: 10,
      perMs: 1_000 * HOUR,
      cost,
      actualCost,
      whenDown: 'reject',
      ...PATIENT,
      ...options,
    });
  /** Spends all that the fleet has left, on another instance, and gives how much that was. */
  const drain = async (options) => {
    const other = limiterWith(options);
    return countOf(await together(30, () => succeed(other)), 'ok');
  };
  const use = (limiter, estimate, used) => limiter.execute(() => ({ used }), costing(estimate));

  describe('with actualCost', () => {
    it.each([
      [8, 3, 7],
      [8, 0, 10],
      [2, 6, 4],
      [0, 4, 6],
      [2, 1e300, 0],
      [4, undefined, 6],
    ])('charges an estimate of %i as %d, and leaves %i', async (estimate, used, left) => {
      await use(limiterWith(), estimate, used);
      await server.admin.ping();
      expect(await drain()).toBe(left);
    });

    it('corrects a stream at its end', async () => {
      const limiter = limiterWith({ actualCost: () => 1 });
      const stream = executeStream(
        limiter,
        async function* () {
          yield* 'ab';
        },
        costing(10),
      );
      await stream.next();
      expect(await drain()).toBe(0);
      await stream.return();
      await server.admin.ping();
      expect(await drain()).toBe(9);
    });

    it('lets a waiter go on what a call gave back', async () => {
      const limiter = limiterWith({ queue: 1, actualCost: () => 2 });
      const first = hold(limiter, costing(10));
      const waiter = succeed(limiter, costing(8));
      await until(() => queued(limiter));
      await first.end();
      expect(await waiter).toBe('ok');
    });

    it.each([
      [2, 6],
      [6, 2],
    ])('corrects %i to %i once, though the client sends it again', async (estimate, used) => {
      const relay = await relayTo(server);
      const redis = await connect('ioredis', relay);
      const call = hold(limiterWith({ redis, actualCost: () => used }), costing(estimate));
      await call.admitted;
      const lost = relay.lose('reply');
      await call.end();
      (await lost)();
      await redis.ping();
      expect(await drain()).toBe(10 - used);
    });

    it('corrects its local limit while Redis is down', async () => {
      const down = () => Promise.reject(new Error('Connection is closed.'));
      const limiter = limiterWith({ redis: { eval: down, evalsha: down }, whenDown: 'local' });
      await use(limiter, 9, 2);
      await use(limiter, 1, 4);
      expect(countOf(await together(10, () => succeed(limiter)), 'ok')).toBe(4);
    });
  });

  it('gives back the quota of a call that a limit further in rejected', async () => {
    const policy = wrap(limiterWith({ actualCost: undefined }), bulkhead(1));
    await hold(policy).admitted;
    expect(await repeat(20, () => succeed(policy, costing(9)))).toEqual(Array(20).fill(FULL));
    await server.admin.ping();
    expect(await drain()).toBe(9);
  });

  it.each([
    ['keeps', undefined, 6],
    ['with actualCost, gives back', actualCost, 10],
  ])('%s the quota of a call that a breaker further in rejected', async (_, actualCost, left) => {
    const breaker = circuitBreaker();
    breaker.isolate();
    expect(await succeed(wrap(limiterWith({ actualCost }), breaker), costing(4))).toBe(ISOLATED);
    await server.admin.ping();
    expect(await drain()).toBe(left);
  });

  it('gives back the quota of a call that was cancelled while Redis was asked', async () => {
    const limiter = limiterWith();
    const controller = new AbortController();
    const call = succeed(limiter, { ...costing(10), signal: controller.signal });
    await settlesAtOnce(call);
    controller.abort(new Error('gone'));
    expect(await call).toBe('failed');
    await until(async () => (await succeed(limiter, costing(10))) === 'ok');
  });

  describe('with priorities', () => {
    it('starts the highest first, and equals in order', async () => {
      const limiter = limiterWith({ queue: 10, actualCost: () => 0 });
      const first = hold(limiter, costing(10));
      await first.admitted;
      const started = [];
      const calls = [];
      for (const [i, priority] of [0, 1, 0, 5, 1, -1].entries()) {
        calls.push(limiter.execute(() => started.push(i), costing(6, priority)));
        if (i % 2) await until(() => queued(limiter) > i);
      }
      await first.end();
      await Promise.all(calls);
      expect(started).toEqual([3, 1, 4, 0, 2, 5]);
    });

    it('lets a higher call take what a waiter has no use for yet, and drop it', async () => {
      const limiter = limiterWith({ queue: 1 });
      await succeed(limiter, costing(8));
      const low = limiter.execute(() => 1, costing(9)).catch((error) => error);
      await until(() => queued(limiter));
      expect(await succeed(limiter, costing(2))).toBe(LIMITED);
      expect(await succeed(limiter, costing(2, 1))).toBe('ok');
      const controller = new AbortController();
      const high = succeed(limiter, { ...costing(2, 1), signal: controller.signal });
      expect((await low).message).toContain('dropped for a higher priority');
      controller.abort(new Error('done'));
      expect(await high).toBe('failed');
    });
  });

  describe('under observeOnly', () => {
    it('runs every call at once, and charges only those that it would have let in', async () => {
      const limiter = limiterWith({ observeOnly: true });
      const events = record(limiter);
      const calls = Promise.all([7, 4, 11, 1].map((n) => succeed(limiter, costing(n))));
      expect([await settlesAtOnce(calls), await calls]).toEqual([true, Array(4).fill('ok')]);
      await until(() => events.length === 2);
      expect(events).toMatchObject(Array(2).fill({ type: 'rejected', observeOnly: true }));
      expect(await drain()).toBe(2);
    });

    it('keeps a shadow queue, and charges its calls when they would have started', async () => {
      let aheadMs = 0;
      const redis = withClock(server, () => Date.now() + aheadMs);
      const limiter = limiterWith({ redis, observeOnly: true, queue: 3 });
      const events = record(limiter);
      await together(15, () => succeed(limiter));
      await until(() => events.length);
      expect([events.length, queued(limiter)]).toEqual([2, 0]);
      aheadMs = 1_000 * HOUR + 1_000;
      await succeed(limiter);
      await until(() => limiter.describe().state.available);
      expect([events.length, await drain({ redis })]).toEqual([2, 6]);
    });
  });

  describe('reconfigured', () => {
    it('keeps what was spent, and lets a waiter go under a higher limit', async () => {
      const limiter = limiterWith({ queue: 1 });
      await succeed(limiter, costing(10));
      const waiter = succeed(limiter, costing(2));
      await until(() => queued(limiter));
      reconfigure(limiter, { api: { limit: 15, queue: 0 } });
      expect(await waiter).toBe('ok');
      expect(countOf(await together(10, () => succeed(limiter)), 'ok')).toBe(3);
    });

    it.each([
      [{ limit: 5 }, LIMITED],
      [{ observeOnly: true }, 'ok'],
    ])('to %o, ends the wait of a dear call with %s', async (change, expected) => {
      const limiter = limiterWith({ queue: 1 });
      await succeed(limiter, costing(10));
      const waiter = succeed(limiter, costing(8));
      await until(() => queued(limiter));
      reconfigure(limiter, { api: change });
      expect(await waiter).toBe(expected);
    });

    it('grants nothing that neither limit allows when the new one looks further back', async () => {
      let clockMs = 0;
      vi.spyOn(performance, 'now').mockImplementation(() => clockMs);
      const redis = withClock(server, () => 1.8e12 + clockMs);
      const limiter = limiterWith({ redis, perMs: HOUR });
      const admitted = async (afterMs) => {
        clockMs += afterMs;
        return countOf(await together(40, () => succeed(limiter)), 'ok');
      };
      expect(await repeat(5, () => admitted(HOUR))).toEqual(Array(5).fill(10));
      reconfigure(limiter, { api: { limit: 30, perMs: 100 * HOUR } });
      expect(await admitted(1)).toBe(0);
      expect(await admitted(101 * HOUR)).toBe(30);
    });

    it.each([
      [{ prefix: 'other:' }, 'api.prefix cannot change in place'],
      [
        { algorithm: algorithm[0] === 's' ? 'token-bucket' : 'sliding-window' },
        'api.algorithm cannot',
      ],
      [{ localLimit: 1 }, 'api.localLimit needs whenDown'],
      [{ commandTimeoutMs: 0 }, 'api.commandTimeoutMs must be'],
    ])('refuses %o by name', (change, message) => {
      expect(() => reconfigure(limiterWith(), { api: change })).toThrow(message);
    });

    it('takes a new local limit in an outage, and keeps what that has spent', async () => {
      const down = () => Promise.reject(new Error('Connection is closed.'));
      const limiter = limiterWith({ redis: { eval: down, evalsha: down }, whenDown: 'local' });
      await succeed(limiter, costing(3));
      reconfigure(limiter, { api: { localLimit: 5 } });
      expect(countOf(await together(10, () => succeed(limiter)), 'ok')).toBe(2);
      reconfigure(limiter, { api: { whenDown: 'allow', localLimit: null } });
      expect(await succeed(limiter)).toBe('ok');
    });
  });
});

it('keeps a long window short when its starts are refunded, and its sum exact', async () => {
  const key = 'lorikeet:v1:sliding-window:api';
  const quota = { name: 'api', limit: 10_000, perMs: HOUR, cost, actualCost: () => 1 };
  const limiter = sharedRateLimit({ redis: server.admin, ...quota, ...PATIENT });
  const first = hold(limiter, costing(500));
  await repeat(300, () => succeed(limiter));
  expect(await server.admin.zcard(key)).toBeGreaterThan(250);
  await first.end();
  await succeed(limiter);
  expect(await server.admin.zcard(key)).toBeLessThan(10);
  expect(limiter.describe().state.available).toBe(10_000 - 302);
});
