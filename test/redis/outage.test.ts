import { cache, consecutiveFailures, partition } from 'lorikeet';
import { redisCache, sharedCircuitBreaker, sharedRateLimit } from 'lorikeet/redis';
import { describe, expect, it } from 'vitest';
import { record, typesOf } from '../support/calls.js';
import { CIRCUIT_KEY, statesOf } from './support/breakers.js';
import {
  CLIENTS,
  connect,
  countOf,
  fail,
  ISOLATED,
  isUp,
  LIMITED,
  OPEN,
  ownRedis,
  repeat,
  settlesAtOnce,
  sleep,
  succeed,
  together,
  until,
  watched,
} from './support/harness.js';

/** Long enough that a slow machine does not pass for an outage, short enough to wait for. */
const commandTimeoutMs = 600;
const QUOTA = { name: 'api', limit: 10, perMs: 3_600_000, commandTimeoutMs };
const CIRCUIT = { name: 'db', breakMs: 600_000, commandTimeoutMs };

const OUTAGES = [
  ['killed', (server) => server.kill(), (server) => server.restart()],
  ['frozen', (server) => server.freeze(), (server) => server.thaw()],
];

const redisEvents = (events) => typesOf(events).filter((type) => type.startsWith('redis'));

/** Keeps policies busy with calls until all of them have Redis again. */
const rejoin = (policies, options) =>
  until(async () => {
    for (const policy of policies) await succeed(policy, options);
    return policies.every(isUp);
  });

describe.each(CLIENTS)('on %s', (kind) => {
  describe.each(OUTAGES)('with Redis %s', (_, stop, resume) => {
    async function setUp() {
      const server = await ownRedis();
      return { server, ...watched(await connect(kind, server)) };
    }

    it('a breaker runs on local state, pays one timeout, and rejoins', async () => {
      const { server, redis, sent } = await setUp();
      const breaker = sharedCircuitBreaker({ redis, ...CIRCUIT });
      const events = record(breaker);
      await stop(server);
      expect(await succeed(breaker)).toBe('ok');
      expect(events).toMatchObject([{ type: 'redis-down', policy: 'db' }]);
      expect(events[0].error).toBeInstanceOf(Error);
      const calls = await repeat(7, async () => {
        const call = fail(breaker);
        return (await settlesAtOnce(call)) && call;
      });
      expect(calls).toEqual([...Array(5).fill('failed'), OPEN, OPEN]);
      expect(sent).toHaveLength(1);

      await resume(server);
      await rejoin([breaker]);
      expect(typesOf(events).filter((type) => type !== 'rejected')).toEqual([
        'redis-down',
        'break',
        'redis-up',
      ]);
      await breaker.sync();
      const other = sharedCircuitBreaker({ redis: await connect(kind, server), ...CIRCUIT });
      expect(await succeed(other)).toBe(OPEN);
    });

    it('an isolate() holds here, and reaches the fleet when Redis is back', async () => {
      const { server, redis } = await setUp();
      const breaker = sharedCircuitBreaker({ redis, ...CIRCUIT });
      await stop(server);
      expect(await breaker.isolate()).toBe(false);
      expect(await succeed(breaker)).toBe(ISOLATED);
      await resume(server);
      await rejoin([breaker]);
      await until(async () => (await server.admin.pttl(CIRCUIT_KEY)) === -1);
      const other = sharedCircuitBreaker({ redis: await connect(kind, server), ...CIRCUIT });
      expect([await succeed(breaker), await succeed(other)]).toEqual([ISOLATED, ISOLATED]);
    });

    it.each([
      ['isolate', 'reset', 'closed'],
      ['reset', 'isolate', 'isolated'],
    ])('a delayed %s() does not undo a later %s()', async (delayed, later, state) => {
      const { server, redis } = await setUp();
      const [a, b] = [0, 1].map(() => sharedCircuitBreaker({ redis, ...CIRCUIT }));
      await stop(server);
      await a[delayed]();
      await resume(server);
      await until(() => b[later]());
      await until(() => a.sync());
      await until(() => b.sync());
      expect(statesOf([a, b])).toEqual([state, state]);
    });

    it('a limiter keeps its local limit, pays one timeout, and rejoins', async () => {
      const { server, redis, sent } = await setUp();
      const limiter = sharedRateLimit({ redis, ...QUOTA, localLimit: 4 });
      const events = record(limiter);
      await succeed(limiter);
      await stop(server);
      expect(await succeed(limiter)).toBe('ok');
      const before = sent.length;
      const calls = await repeat(4, async () => {
        const call = succeed(limiter);
        return (await settlesAtOnce(call)) && call;
      });
      expect(calls).toEqual(['ok', 'ok', LIMITED, LIMITED]);
      expect(sent).toHaveLength(before);

      await resume(server);
      await rejoin([limiter]);
      expect(redisEvents(events)).toEqual(['redis-down', 'redis-up']);
      const other = sharedRateLimit({ redis: await connect(kind, server), ...QUOTA });
      expect(await succeed(limiter)).toBe('ok');
      await together(10, () => succeed(other));
      expect(await succeed(limiter)).toBe(LIMITED);
    });

    it('a cache loads for itself, and deletes what it could not when Redis is back', async () => {
      const { server, redis, sent } = await setUp();
      const policy = cache({ ttlMs: 600_000, provider: redisCache({ redis, commandTimeoutMs }) });
      const events = record(policy);
      const load = (value, cacheKey = 'k') => policy.execute(() => value, { cacheKey });
      await load('old');
      await until(() => typesOf(events).includes('cache-put'));
      await stop(server);
      expect(await load(1, 'other')).toBe(1);
      const before = sent.length;
      expect(await settlesAtOnce(load(2, 'another'))).toBe(true);
      expect(await policy.invalidate('k')).toBe(false);
      expect(sent).toHaveLength(before);
      expect(events.at(-1)).toMatchObject({ type: 'cache-error', operation: 'delete' });

      await resume(server);
      await until(async () => {
        expect(await load('new')).toBe('new');
        return events.at(-1).type === 'cache-hit';
      });
      expect(await server.admin.get('lorikeet:v1:cache:k')).toContain('"new"');
    });
  });

  describe('with Redis frozen', () => {
    async function frozen() {
      const server = await ownRedis();
      const client = watched(await connect(kind, server));
      server.freeze();
      return { server, ...client };
    }

    it("whenDown: 'allow' lets every call through", async () => {
      const { redis } = await frozen();
      const limiter = sharedRateLimit({ redis, ...QUOTA, whenDown: 'allow' });
      expect(countOf(await together(50, () => succeed(limiter)), 'ok')).toBe(50);
    });

    it("whenDown: 'reject' rejects calls, those in the queue too, and says why", async () => {
      const server = await ownRedis();
      const redis = await connect(kind, server);
      const limiter = sharedRateLimit({ redis, ...QUOTA, limit: 1, queue: 5, whenDown: 'reject' });
      await succeed(limiter);
      const waiter = succeed(limiter);
      await until(() => limiter.describe().state.queued);
      server.freeze();
      const error = await limiter.execute(() => 1).catch((e) => e);
      expect(error).toMatchObject({ code: LIMITED, retryAfterMs: 1_000 });
      expect(error.message).toContain('Redis is down');
      expect(error.cause.message).toBe('Redis did not answer within 600 ms');
      expect(await waiter).toBe(LIMITED);
    });

    it('a busy breaker makes no call wait, not even the first', async () => {
      const server = await ownRedis();
      const breaker = sharedCircuitBreaker({ redis: await connect(kind, server), ...CIRCUIT });
      await succeed(breaker);
      server.freeze();
      let lastAt = performance.now();
      await until(async () => {
        const starved = performance.now() - lastAt > 300;
        lastAt = performance.now();
        expect((await settlesAtOnce(succeed(breaker))) || starved).toBe(true);
        return !isUp(breaker);
      });
    });

    it('a probe goes ahead on local state', async () => {
      const server = await ownRedis();
      const redis = await connect(kind, server);
      const trip = consecutiveFailures(1);
      const breaker = sharedCircuitBreaker({ redis, ...CIRCUIT, trip, breakMs: 50 });
      await fail(breaker);
      await breaker.sync();
      server.freeze();
      await until(() => breaker.state === 'half-open');
      expect(await succeed(breaker)).toBe('ok');
      expect(breaker.state).toBe('closed');
    });

    it('the partitions on one client pay one timeout between them', async () => {
      const { redis, sent } = await frozen();
      const tenants = partition({
        key: (context) => context.operationKey,
        create: (name) => sharedRateLimit({ redis, ...QUOTA, name }),
      });
      const endings = await repeat(100, (i) => succeed(tenants, { operationKey: `t${i}` }));
      expect(countOf(endings, 'ok')).toBe(100);
      expect(sent).toHaveLength(1);
    });
  });

  describe('when Redis restarts empty', () => {
    it('busy instances put an isolation back, and a reset still ends it', async () => {
      const server = await ownRedis();
      const fleet = await together(3, async () =>
        sharedCircuitBreaker({ redis: await connect(kind, server), ...CIRCUIT }),
      );
      const [operator, busy, newcomer] = fleet;
      await operator.isolate();
      await busy.sync();
      await server.kill();
      await server.restart();
      await until(() => newcomer.sync());
      await until(() => busy.sync());
      await until(() => newcomer.sync());
      expect(statesOf([busy, newcomer])).toEqual(['isolated', 'isolated']);

      await until(() => newcomer.reset());
      await server.admin.flushall();
      // The others missed the reset, and bring the isolation back; it knows better.
      for (const breaker of [busy, newcomer, busy, operator]) await until(() => breaker.sync());
      expect(statesOf(fleet)).toEqual(['closed', 'closed', 'closed']);
    });
  });

  it('a stall of this process is not taken for an outage', async () => {
    const server = await ownRedis();
    const limiter = sharedRateLimit({ redis: await connect(kind, server), ...QUOTA });
    const events = record(limiter);
    const call = succeed(limiter);
    await settlesAtOnce(call);
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 2 * commandTimeoutMs);
    expect(await call).toBe('ok');
    await sleep(10);
    expect(events).toEqual([]);
  });

  it('SCRIPT FLUSH goes unnoticed', async () => {
    const server = await ownRedis();
    const { redis, sent } = watched(await connect(kind, server));
    const patient = { commandTimeoutMs: 20_000 };
    const limiter = sharedRateLimit({ redis, ...QUOTA, ...patient, limit: 1_000 });
    const breaker = sharedCircuitBreaker({ redis, ...CIRCUIT, ...patient });
    const events = [record(limiter), record(breaker)];
    for (const step of [() => succeed(limiter), () => breaker.sync()]) {
      await until(async () => (await step(), sent.at(-1) === 'evalsha'));
      await server.admin.script('FLUSH');
      sent.length = 0;
      await repeat(2, step);
      expect(sent).toEqual(['evalsha', 'eval', 'evalsha']);
    }
    expect(events).toEqual([[], []]);
  });
});
