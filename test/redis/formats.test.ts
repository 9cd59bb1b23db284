import { cache, failureRate } from 'lorikeet';
import { redisCache, sharedCircuitBreaker, sharedRateLimit } from 'lorikeet/redis';
import { beforeEach, describe, expect, it } from 'vitest';
import { loadKeys } from './support/fixtures.js';
import {
  fail,
  ISOLATED,
  LIMITED,
  OPEN,
  PATIENT,
  succeed,
  useRedis,
  withClock,
} from './support/harness.js';

const WRITTEN_BY = 1_797_854_609_000;

const server = useRedis();
let clockMs;
const place = { redis: withClock(server, () => clockMs), ...PATIENT };

// Keys as the first release wrote them. Every later one must read them, so the file never changes.
beforeEach(async () => {
  clockMs = WRITTEN_BY;
  await loadKeys(server, 'redis-keys-v1.json');
});

describe('a stored circuit of format 1', () => {
  const breaker = (name, options) =>
    sharedCircuitBreaker({ ...place, name, breakMs: 60_000, ...options });

  it.each([
    ['open', OPEN],
    ['isolated', ISOLATED],
  ])('is still %s', async (name, code) => expect(await succeed(breaker(name))).toBe(code));

  it.each([
    ['streak', {}],
    ['window', { trip: failureRate({ windowCalls: 20 }) }],
  ])('still has its %s, one failure short of a break', async (name, options) => {
    const policy = breaker(name, options);
    expect(await fail(policy)).toBe('failed');
    await policy.sync();
    expect(policy.state).toBe('open');
  });

  it('still has one probe that passed and one that holds its lease', async () => {
    expect(await succeed(breaker('half-open', { probes: 2 }))).toBe(OPEN);
    clockMs += 2_000;
    const policy = breaker('half-open', { probes: 2 });
    expect(await succeed(policy)).toBe('ok');
    await policy.sync();
    expect(policy.state).toBe('closed');
  });
});

it.each(['sliding-window', 'token-bucket'])(
  'a stored %s of format 1 still has 4 of 10 left',
  async (algorithm) => {
    const quota = { name: 'api', algorithm, limit: 10, perMs: 3.6e6, cost: 4 };
    const limiter = sharedRateLimit({ ...place, ...quota });
    expect([await succeed(limiter), await succeed(limiter)]).toEqual(['ok', LIMITED]);
    expect(limiter.describe().state).toMatchObject({ available: 0, redis: 'up' });
  },
);

it('stored cache entries of format 1 are still hits', async () => {
  const policy = cache({ ttlMs: 1, provider: redisCache({ redis: server.admin, ...PATIENT }) });
  const get = (cacheKey) => policy.execute(() => 'missed', { cacheKey });
  expect(await get('value')).toStrictEqual({
    id: 7,
    photo: Buffer.from([0, 255]),
    samples: Uint8Array.of(1, 2),
    $bytes: 'mine',
  });
  expect(await (await get('response')).text()).toBe('hello');
});
