import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { sharedBulkhead } from 'lorikeet/redis';
import { describe, expect, it } from 'vitest';
import { CLIENTS, connect, hold, isUp, ownRedis, sleep, until } from './support/harness.js';

const KEY = 'lorikeet:v1:bulkhead:db';
/** Far longer than a test, so that no slot is freed by its lease. */
const LONG_LEASE_MS = 600_000;

describe.each(CLIENTS)('an instance on %s that goes idle while Redis is paused', (kind) => {
  async function setUp() {
    const server = await ownRedis();
    const redis = await connect(kind, server);
    const options = { limit: 3, leaseMs: LONG_LEASE_MS, commandTimeoutMs: 250 };
    const policy = sharedBulkhead({ redis, name: 'db', ...options });
    await until(() => policy.sync());
    return { server, policy, taken: () => server.admin.zcard(KEY) };
  }

  it('returns the slots of calls that ended after the pause was noticed', async () => {
    const { server, policy, taken } = await setUp();
    const calls = [hold(policy), hold(policy), hold(policy)];
    await until(async () => (await taken()) === 3);
    server.freeze();
    await calls[0].end();
    await until(() => !isUp(policy));
    await Promise.all(calls.map((call) => call.end()));
    server.thaw();
    await until(async () => !(await taken()) && isUp(policy));
    expect(policy.describe().state).toMatchObject({ active: 0, available: 3 });
  });

  it('returns a slot that Redis granted after the request for it had timed out', async () => {
    const { server, policy, taken } = await setUp();
    server.freeze();
    expect(await policy.execute(() => 'ran without Redis')).toBe('ran without Redis');
    server.thaw();
    await until(() => isUp(policy));
    expect(await taken()).toBe(0);
  });
});

describe('an idle instance that cannot reach Redis', () => {
  it('stops trying once its leases have expired', async () => {
    const server = await ownRedis();
    const redis = await connect('ioredis', server);
    const policy = sharedBulkhead({ redis, name: 'db', limit: 1, leaseMs: 300 });
    await until(() => policy.sync());
    const call = hold(policy);
    await call.admitted;
    await server.admin.config('SET', 'maxmemory', '1');
    await call.end();
    await until(() => !isUp(policy));
    await sleep(1_000);
    await server.admin.config('SET', 'maxmemory', '0');
    await sleep(2_000);
    expect([isUp(policy), await server.admin.zcard(KEY)]).toEqual([false, 0]);
  });

  it('lets its process exit', async () => {
    const { port } = await ownRedis();
    const program = `
      import { Redis } from 'ioredis';
      import { sharedBulkhead } from 'lorikeet/redis';
      const redis = new Redis(${port}, '127.0.0.1');
      const options = { limit: 1, leaseMs: ${LONG_LEASE_MS}, commandTimeoutMs: 20_000 };
      const policy = sharedBulkhead({ redis, name: 'db', ...options });
      await policy.execute(() => redis.disconnect());
      console.log(await policy.sync());`;
    const args = ['--input-type=module', '--eval', program];
    const { stdout } = await promisify(execFile)(process.execPath, args, { timeout: 20_000 });
    expect(stdout).toBe('false\n');
  });
});
