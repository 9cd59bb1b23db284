import { AsyncLocalStorage } from 'node:async_hooks';
import { partition, waitAndRetry, wrap } from 'lorikeet';
import { sharedRateLimit } from 'lorikeet/redis';
import { describe, expect, it, vi } from 'vitest';
import { record, track, typesOf } from '../support/calls.js';
import {
  CLIENTS,
  connect,
  countOf,
  LIMITED,
  PATIENT,
  repeat,
  sleep,
  stateKeys,
  succeed,
  together,
  until,
  useRedis,
  watched,
} from './support/harness.js';

const server = useRedis();
const HOUR = 3_600_000;
const ALGORITHMS = ['sliding-window', 'token-bucket'];

const cost = (context) => context.get('cost') ?? 1;
const costing = (amount) => ({ data: { cost: amount } });
const refusal = (limiter, options) => limiter.execute(() => undefined, options).catch((e) => e);
const queued = (limiter) => limiter.describe().state.queued;

describe.each(CLIENTS)('a shared rate limit on %s', (kind) => {
  const limiterOn = (redis, options) =>
    sharedRateLimit({ redis, name: 'api', limit: 10, perMs: HOUR, cost, ...PATIENT, ...options });
  const limiters = (count, options) =>
    together(count, async () => limiterOn(await connect(kind, server), options));

  describe.each(ALGORITHMS)('as a %s', (algorithm) => {
    const key = `lorikeet:v1:${algorithm}:api`;

    it('admits exactly the limit of 5,000 calls that come at once from four instances', async () => {
      const fleet = await limiters(4, { algorithm, limit: 1_234, perMs: 1_000 * HOUR });
      const endings = await together(5_000, (i) => succeed(fleet[i % 4]));
      expect(countOf(endings, 'ok')).toBe(1_234);
      expect(countOf(endings, LIMITED)).toBe(5_000 - 1_234);
    });

    it('sends one command a call, admitted or not, and one for the calls of a tick', async () => {
      const { redis, sent } = watched(await connect(kind, server));
      const limiter = limiterOn(redis, { algorithm });
      await repeat(20, () => succeed(limiter));
      expect(sent).toHaveLength(20);
      await together(100, () => succeed(limiter));
      expect(sent).toHaveLength(21);
    });

    it('weighs calls, and takes nothing from those that it rejects', async () => {
      const [a, b] = await limiters(2, { algorithm });
      expect(await succeed(a, costing(7))).toBe('ok');
      expect(await succeed(b, costing(4))).toBe(LIMITED);
      expect(await succeed(b, costing(3))).toBe('ok');
      expect(await succeed(a, costing(0))).toBe('ok');
      expect(await succeed(a)).toBe(LIMITED);
      expect(a.describe().state).toEqual({ available: 0, queued: 0, redis: 'up' });
    });

    it('gives a retryAfterMs after which the first retry is admitted', async () => {
      const [limiter] = await limiters(1, { algorithm, limit: 1, perMs: 300 });
      const policy = wrap(waitAndRetry({ retries: 1, delayMs: 0 }), limiter);
      const events = record(policy);
      expect(await repeat(5, () => succeed(policy))).toEqual(Array(5).fill('ok'));
      expect(typesOf(events)).toContain('retry');
    });

    it("goes by Redis's clock, not this process's", async () => {
      const [limiter] = await limiters(1, { algorithm });
      await succeed(limiter, costing(10));
      const monotonic = performance.now.bind(performance);
      vi.spyOn(Date, 'now').mockReturnValue(Date.now() + 24 * HOUR);
      vi.spyOn(performance, 'now').mockImplementation(() => monotonic() + 24 * HOUR);
      expect(await succeed(limiter)).toBe(LIMITED);
    });

    it("is not wedged when Redis's clock goes back a day", async () => {
      const us = (Date.now() + 24 * HOUR) * 1_000;
      if (algorithm === 'token-bucket') await server.admin.set(key, `10 ${us}`);
      else await server.admin.zadd(key, us, '0:4', us + 1, '4:10');
      const [limiter] = await limiters(1, { algorithm, perMs: 300 });
      const { retryAfterMs } = await refusal(limiter, costing(10));
      expect(retryAfterMs).toBeLessThanOrEqual(300);
      await sleep(310);
      expect(await succeed(limiter, costing(10))).toBe('ok');
    });

    it('keeps its quota in one key, and no key for longer than it says something', async () => {
      const [limiter] = await limiters(1, { algorithm });
      await succeed(limiter, costing(10));
      expect(await stateKeys(server.admin)).toEqual([key]);
      expect(await server.admin.pttl(key)).toBeGreaterThan(HOUR - 30_000);
      expect(await server.admin.pttl(key)).toBeLessThanOrEqual(HOUR + 1);
      for (const other of await server.admin.keys('*')) {
        const ttl = await server.admin.pttl(other);
        expect(ttl).toBeGreaterThan(0);
        expect(ttl).toBeLessThanOrEqual(other.includes(':receipt') ? 27_001 : HOUR + 1);
      }
    });

    it('copes with the smallest and the largest settings', async () => {
      const [tiny] = await limiters(1, { algorithm, name: 'tiny', limit: 1, perMs: 0.001 });
      const [huge] = await limiters(1, { algorithm, limit: 1e15, perMs: 1e18 });
      const events = [record(tiny), record(huge)];
      expect(await repeat(3, () => succeed(tiny))).toEqual(['ok', 'ok', 'ok']);
      expect(await repeat(3, () => succeed(huge, costing(4e14)))).toEqual(['ok', 'ok', LIMITED]);
      expect(events.map(typesOf)).toEqual([[], ['rejected']]);
    });

    it("falls back, and says why, when its key holds another program's value", async () => {
      if (algorithm === 'token-bucket') await server.admin.set(key, 'theirs');
      else await server.admin.zadd(key, 1, 'theirs');
      const before = await server.admin.dumpBuffer(key);
      const [limiter] = await limiters(1, { algorithm });
      const events = record(limiter);
      expect(await succeed(limiter)).toBe('ok');
      expect(events[0]?.error.message).toContain('does not hold a Lorikeet rate limit');
      expect(await server.admin.dumpBuffer(key)).toEqual(before);
    });

    describe('with a queue', () => {
      it('starts calls in order, each in its own async context, no faster than allowed', async () => {
        const fleet = await limiters(2, { algorithm, limit: 6, perMs: 100, queue: Infinity });
        const storage = new AsyncLocalStorage();
        const started = [[], []];
        const startedAt = performance.now();
        const calls = [];
        for (let i = 0; i < 30; i++) {
          const start = () => started[i % 2].push(storage.getStore());
          calls.push(storage.run(i, () => fleet[i % 2].execute(start, costing((i % 3) + 1))));
          if (i % 7 === 0) await sleep(1);
        }
        await Promise.all(calls);
        const order = (first) => Array.from({ length: 15 }, (_, i) => first + 2 * i);
        expect(started).toEqual([order(0), order(1)]);
        expect(performance.now() - startedAt).toBeGreaterThan(895);
      });

      it('rejects a call when the queue is full, with the wait behind that queue', async () => {
        const [limiter] = await limiters(1, { algorithm, limit: 1, queue: 2 });
        const controller = new AbortController();
        const calls = together(3, () => succeed(limiter, { signal: controller.signal }));
        const { retryAfterMs } = await refusal(limiter);
        expect(retryAfterMs).toBeGreaterThan(3 * HOUR - 30_000);
        expect(retryAfterMs).toBeLessThanOrEqual(3 * HOUR);
        expect(queued(limiter)).toBe(2);
        controller.abort(new Error('done'));
        expect(await calls).toEqual(['ok', 'failed', 'failed']);
      });

      it('rejects at once a call whose wait would pass maxWaitMs', async () => {
        const [limiter] = await limiters(1, { algorithm, queue: 5, maxWaitMs: 60_000 });
        await succeed(limiter, costing(10));
        expect(await succeed(limiter)).toBe(LIMITED);
      });

      it('lets a cheap call go when the dear one ahead of it leaves', async () => {
        const [limiter] = await limiters(1, { algorithm, queue: 5 });
        await succeed(limiter, costing(8));
        const controller = new AbortController();
        const dear = refusal(limiter, { ...costing(9), signal: controller.signal });
        const cheap = track(succeed(limiter, costing(2)));
        await until(() => queued(limiter) === 2);
        expect(cheap.state).toBe('pending');
        controller.abort('gone');
        expect(await dear).toBe('gone');
        await until(() => cheap.state !== 'pending');
        expect(cheap.value).toBe('ok');
      });
    });
  });

  it('rejects a waiter at maxWaitMs when other instances take its turn', async () => {
    const [limiter] = await limiters(1, { limit: 1, perMs: 1_500, queue: 1, maxWaitMs: 2_000 });
    await succeed(limiter);
    const waiter = refusal(limiter);
    await until(() => queued(limiter));
    const renew = () =>
      server.admin.zadd('lorikeet:v1:sliding-window:api', Date.now() * 1_000 - 1_000, '0:1');
    await renew();
    await server.admin.persist('lorikeet:v1:sliding-window:api');
    const others = setInterval(renew, 50);
    const error = await waiter.finally(() => clearInterval(others));
    expect(error.code).toBe(LIMITED);
    expect(error.retryAfterMs).toBeGreaterThan(0);
    expect(queued(limiter)).toBe(0);
  });

  it('slides: each start frees its own cost, exactly one window later', async () => {
    const us = Date.now() * 1_000;
    const starts = [50, 40, 30, 20].map((minutesAgo) => us - minutesAgo * 60e6);
    const members = ['0:1', '1:4', '4:6', '6:10'];
    await server.admin.zadd(
      'lorikeet:v1:sliding-window:api',
      ...starts.flatMap((at, i) => [at, members[i]]),
    );
    const [limiter] = await limiters(1);
    const minutes = await repeat(10, async (i) =>
      Math.round((await refusal(limiter, costing(i + 1))).retryAfterMs / 60_000),
    );
    expect(minutes).toEqual([10, 20, 20, 20, 30, 30, 40, 40, 40, 40]);
  });

  it('drops starts that have left the window', async () => {
    const [limiter] = await limiters(1, { limit: 1_000, perMs: 100 });
    await repeat(20, () => succeed(limiter));
    await server.admin.persist('lorikeet:v1:sliding-window:api');
    await sleep(110);
    await succeed(limiter);
    expect(await server.admin.zcard('lorikeet:v1:sliding-window:api')).toBeLessThanOrEqual(1);
  });

  it('saves up to burst, and refills evenly', async () => {
    const [limiter] = await limiters(1, { algorithm: 'token-bucket', limit: 6, burst: 3 });
    expect(await repeat(4, () => succeed(limiter))).toEqual(['ok', 'ok', 'ok', LIMITED]);
    expect(Math.round((await refusal(limiter, costing(2))).retryAfterMs / 60_000)).toBe(20);
  });

  it('asks nothing for a cost that can never be met, or a call that is cancelled first', async () => {
    const { redis, sent } = watched(await connect(kind, server));
    const onRejected = vi.fn();
    const limiter = limiterOn(redis, { onRejected });
    expect((await refusal(limiter, costing(11))).retryAfterMs).toBe(Infinity);
    expect(onRejected).toHaveBeenCalledOnce();
    const controller = new AbortController();
    const call = refusal(limiter, { signal: controller.signal });
    controller.abort('gone');
    expect(await call).toBe('gone');
    expect(sent).toEqual([]);
  });

  it('gives each tenant of a partition a quota of its own', async () => {
    const fleet = await together(2, async () => {
      const redis = await connect(kind, server);
      const create = (tenant) => limiterOn(redis, { name: `api:${tenant}`, limit: 1 });
      return partition({ key: (context) => context.operationKey, create });
    });
    const tenants = ['a', `'); redis.call('FLUSHALL`, 'a'];
    const endings = await repeat(3, (i) => succeed(fleet[i >> 1], { operationKey: tenants[i] }));
    expect(endings).toEqual(['ok', 'ok', LIMITED]);
  });
});
