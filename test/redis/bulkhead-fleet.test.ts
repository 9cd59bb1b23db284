import { sharedBulkhead } from 'lorikeet/redis';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { record, typesOf } from '../support/calls.js';
import {
  CLIENTS,
  connect,
  countOf,
  FULL,
  hold,
  isUp,
  ownRedis,
  PATIENT,
  sleep,
  succeed,
  together,
  until,
} from './support/harness.js';
import { startCluster, startRedis } from './support/server.js';
import { startWorker } from './support/workers.js';

describe.each([
  ['one server', startRedis],
  ['a cluster', startCluster],
])('three worker processes on %s', (_, start) => {
  let server;
  let workers = [];
  beforeAll(async () => {
    server = await start();
    workers = await together(3, (i) => startWorker(CLIENTS[i % 2], server));
  }, 90_000);
  afterAll(async () => {
    await Promise.all(workers.map((worker) => worker.kill()));
    await server?.stop();
  });

  it('fill the limit between them, never pass it, and serve every call', async () => {
    const options = { name: 'crowd', limit: 5, queue: 10, pollMs: 20 };
    const counts = await Promise.all(workers.map((worker) => worker.ask('crowd', options)));
    expect(counts.flat()).toHaveLength(120);
    expect(Math.max(...counts.flat())).toBe(5);
  });

  it('keep their slots while they live, and lose them within a lease of being killed', async () => {
    const options = { name: 'kill', limit: 3, leaseMs: 1_200 };
    const survivor = sharedBulkhead({
      redis: await connect('ioredis', server),
      ...options,
      ...PATIENT,
    });
    await workers[0].ask('occupy', options);
    await sleep(options.leaseMs + 100);
    expect(await succeed(survivor)).toBe(FULL);
    await workers[0].kill();
    await sleep(options.leaseMs + 10);
    expect(await together(3, () => hold(survivor).admitted)).toEqual(['ok', 'ok', 'ok']);
  });
});

describe('when Redis is lost', () => {
  const SLOTS = { name: 'db', limit: 4, commandTimeoutMs: 600 };
  const taken = (server) => server.admin.zcard('lorikeet:v1:bulkhead:db');

  it.each([
    ['killed', 'ioredis', 'kill', 'restart'],
    ['killed', 'node-redis', 'kill', 'restart'],
    ['frozen', 'ioredis', 'freeze', 'thaw'],
  ])(
    '%s, on %s, calls go on under localLimit, and count again later',
    async (_, kind, stop, resume) => {
      const server = await ownRedis();
      const redis = await connect(kind, server);
      const bulkhead = sharedBulkhead({ redis, ...SLOTS, localLimit: 2, queue: 1 });
      const events = record(bulkhead);
      const before = hold(bulkhead);
      await before.admitted;
      await server[stop]();
      const [second, waiter, refused] = [hold(bulkhead), hold(bulkhead), hold(bulkhead)];
      expect([await second.admitted, await refused.admitted]).toEqual(['ok', FULL]);
      expect([bulkhead.active, bulkhead.queued]).toEqual([2, 1]);
      expect([await before.end(), await waiter.admitted]).toEqual(['ok', 'ok']);

      await server[resume]();
      await until(async () => isUp(bulkhead) && (await taken(server)) === 2);
      const other = sharedBulkhead({ redis: server.admin, ...SLOTS, ...PATIENT });
      expect(countOf(await together(4, () => hold(other).admitted), 'ok')).toBe(2);
      expect(typesOf(events)).toEqual(['redis-down', 'rejected', 'redis-up']);
    },
  );

  it("whenDown: 'allow' lets all in, and 'reject' rejects all, waiters too", async () => {
    const server = await ownRedis();
    const redis = await connect('ioredis', server);
    const [lenient, strict] = ['allow', 'reject'].map((whenDown) =>
      sharedBulkhead({ redis, ...SLOTS, name: whenDown, limit: 1, queue: 1, whenDown }),
    );
    const running = hold(strict);
    const waiter = strict.execute(() => 1).catch((error) => error);
    await until(() => strict.queued);
    server.freeze();
    expect(countOf(await together(20, () => hold(lenient).admitted), 'ok')).toBe(20);
    expect(await waiter).toMatchObject({ code: FULL, retryAfterMs: 1_000 });
    expect((await waiter).message).toContain('Redis is down');
    expect([await succeed(strict), await running.end()]).toEqual([FULL, 'ok']);
  });
});
