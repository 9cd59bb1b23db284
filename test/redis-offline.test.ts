import { cache, wrap } from 'lorikeet';
import { redisCache, sharedBulkhead, sharedCircuitBreaker, sharedRateLimit } from 'lorikeet/redis';
import { describe, expect, it, vi } from 'vitest';
import { record, track, typesOf } from './support/calls.js';
import { tick, useFakeClock } from './support/clock.js';

// What needs no server: the rest is in test/redis/.
useFakeClock();

/** A client whose every command gets `reply()`, which by default never comes. */
function stubClient(reply = () => new Promise(() => {})) {
  const command = vi.fn(reply);
  const names = ['get', 'del', 'psetex', 'eval', 'evalsha'];
  return { command, password: 'hunter2', ...Object.fromEntries(names.map((n) => [n, command])) };
}

const refusing = () => stubClient(() => Promise.reject(new Error('Connection is closed.')));
const slots = { name: 'db', limit: 4 };
const quota = { name: 'api', limit: 4, perMs: 1_000 };

describe.each([
  ['sharedCircuitBreaker', sharedCircuitBreaker, { name: 'db' }],
  ['sharedRateLimit', sharedRateLimit, quota],
  ['sharedBulkhead', sharedBulkhead, slots],
  ['redisCache', redisCache, {}],
])('%s', (kind, make, required) => {
  it.each([
    [{ redis: undefined }, TypeError, 'redis must be an ioredis or node-redis client'],
    [{ redis: {} }, TypeError, 'redis must be an ioredis or node-redis client'],
    [{ redis: Promise.resolve() }, TypeError, 'redis must be an ioredis or node-redis client'],
    [{ prefix: 1 }, TypeError, 'prefix must be a string'],
    [{ commandTimeoutMs: 0 }, RangeError, 'commandTimeoutMs must be a finite number > 0'],
    [{ commandTimeoutMs: '250' }, TypeError, 'commandTimeoutMs must be a finite number > 0'],
    [{ timeoutMs: 1 }, TypeError, 'unknown option "timeoutMs"'],
  ])('refuses %o', (options, type, message) => {
    const build = () => make({ redis: stubClient(), ...required, ...options });
    expect(build).toThrow(type);
    expect(build).toThrow(`${kind}: ${message}`);
  });

  it.each([
    ['node-redis 3 or older', { internal_send_command() {} }],
    ['node-redis 4 in legacyMode', { options: { legacyMode: true } }],
  ])('refuses %s, which would never answer', (name, marks) => {
    const build = () => make({ ...required, redis: { ...stubClient(), ...marks } });
    expect(build).toThrow(`; got ${name}`);
  });

  it('keeps the password out of the error when given a URL for a client', () => {
    const build = () => make({ ...required, redis: 'redis://app:hunter2@127.0.0.1' });
    expect(build).toThrow(`${kind}: redis must be an ioredis or node-redis client`);
    expect(build).not.toThrow('hunter2');
  });

  it('sends nothing, sets no timer and draws no random number when built', () => {
    const redis = stubClient();
    const random = vi.spyOn(crypto, 'getRandomValues');
    make({ redis, ...required });
    expect([redis.command.mock.calls, random.mock.calls, vi.getTimerCount()]).toEqual([[], [], 0]);
  });
});

it.each([
  [sharedCircuitBreaker, {}, 'name must be a string that is not empty; got undefined'],
  [sharedCircuitBreaker, { name: '' }, 'name must be a string that is not empty'],
  [sharedCircuitBreaker, { name: 'db', probes: 0 }, 'sharedCircuitBreaker: probes must be'],
  [sharedRateLimit, { limit: 1, perMs: 1 }, 'name must be a string that is not empty'],
  [sharedRateLimit, { name: 'api', perMs: 1 }, 'sharedRateLimit: limit must be'],
  [sharedRateLimit, { ...quota, burst: 2 }, 'sharedRateLimit: burst needs algorithm'],
  [sharedRateLimit, { ...quota, whenDown: 'open' }, 'must be "local" or "allow" or "reject"'],
  [sharedRateLimit, { ...quota, localLimit: 0.5 }, 'localLimit must be a finite whole number'],
  [sharedRateLimit, { ...quota, localLimit: 1, whenDown: 'allow' }, 'localLimit needs whenDown'],
  [sharedBulkhead, { limit: 1 }, 'name must be a string that is not empty'],
  [sharedBulkhead, { name: 'db' }, 'sharedBulkhead: limit must be'],
  [sharedBulkhead, { ...slots, leaseMs: Infinity }, 'leaseMs must be a finite number > 0'],
  [sharedBulkhead, { ...slots, pollMs: 0 }, 'pollMs must be a finite number > 0'],
  [sharedBulkhead, { ...slots, localLimit: 1, whenDown: 'reject' }, 'localLimit needs whenDown'],
  [redisCache, { serializer: { parse() {} } }, 'must be an object with stringify and parse'],
])('refuses the options of case %#', (make, options, message) => {
  expect(() => make({ redis: stubClient(), ...options })).toThrow(message);
});

it('describes the shared policies without their client', () => {
  const redis = stubClient();
  const description = wrap(
    sharedCircuitBreaker({ redis, name: 'db' }),
    sharedRateLimit({ redis, ...quota }),
  ).describe();
  expect(description.policies).toMatchObject([
    {
      kind: 'sharedCircuitBreaker',
      settings: { breakMs: 5_000, prefix: '', commandTimeoutMs: 250 },
      state: { state: 'closed', redis: 'up' },
    },
    {
      kind: 'sharedRateLimit',
      settings: { limit: 4, whenDown: 'local', localLimit: 4 },
      state: { available: 4, queued: 0, redis: 'up' },
    },
  ]);
  expect(JSON.stringify(description)).not.toContain('hunter2');
});

describe('without an answer from Redis', () => {
  const call = (policy, options) => track(policy.execute(() => 'ran', options));

  it.each([
    ['breaker', (redis) => sharedCircuitBreaker({ redis, name: 'db' })],
    ['limiter', (redis) => sharedRateLimit({ redis, ...quota })],
    ['bulkhead', (redis) => sharedBulkhead({ redis, ...slots })],
    ['cache', (redis) => cache({ ttlMs: 1, key: () => 'k', provider: redisCache({ redis }) })],
  ])("a %s's first call waits 250 ms, and no later one waits at all", async (_, make) => {
    const redis = stubClient();
    const policy = make(redis);
    const first = call(policy);
    await tick(249);
    expect(first.state).toBe('pending');
    await tick(2);
    expect(first.value).toBe('ran');
    for (let i = 0; i < 120; i++) {
      const later = call(policy);
      await tick();
      expect(later.value).toBe('ran');
      await tick(500);
    }
    // Unanswered commands pile up in the client, so there is one every five seconds at most.
    expect(redis.command.mock.calls.length).toBeGreaterThan(5);
    expect(redis.command.mock.calls.length).toBeLessThanOrEqual(13);
    expect(vi.getTimerCount()).toBe(0);
  });

  it('asks once a second after an error, and says only once that Redis is down', async () => {
    const redis = refusing();
    const limiter = sharedRateLimit({ redis, ...quota, whenDown: 'allow' });
    const events = record(limiter);
    for (let i = 0; i < 100; i++) {
      call(limiter);
      await tick(100);
    }
    expect(redis.command).toHaveBeenCalledTimes(10);
    expect(typesOf(events)).toEqual(['redis-down']);
  });

  it('lets the first call after a quiet spell try for itself', async () => {
    const redis = refusing();
    const limiter = sharedRateLimit({ redis, ...quota, whenDown: 'reject' });
    call(limiter);
    await tick(60_000);
    redis.command.mockResolvedValue('3 0 0 -1');
    expect(await limiter.execute(() => 'ran')).toBe('ran');
  });

  it('serves the queue in order from the local limit', async () => {
    const limiter = sharedRateLimit({ redis: refusing(), ...quota, localLimit: 2, queue: 3 });
    const calls = Array.from({ length: 6 }, () => call(limiter));
    const ran = () => calls.map(({ value }) => +!!value).join('');
    await tick(999);
    expect(ran()).toBe('110000');
    expect(calls[5].error.retryAfterMs).toBe(2_000);
    await tick(1);
    expect(ran()).toBe('111100');
    await tick(1_000);
    expect(ran()).toBe('111110');
    expect(vi.getTimerCount()).toBe(0);
  });

  it('admits a waiter whose turn falls exactly at maxWaitMs', async () => {
    const options = { ...quota, limit: 1, queue: 1, maxWaitMs: 1_000 };
    const limiter = sharedRateLimit({ redis: refusing(), ...options });
    const calls = [call(limiter), call(limiter)];
    await tick(1_000);
    expect(calls.map(({ value }) => value)).toEqual(['ran', 'ran']);
  });

  it('leaves no timer when the last waiter is cancelled', async () => {
    const limiter = sharedRateLimit({ redis: refusing(), ...quota, limit: 1, queue: 1 });
    const controller = new AbortController();
    const [, waiter] = [call(limiter), call(limiter, { signal: controller.signal })];
    await tick(10);
    controller.abort('gone');
    await tick();
    expect([waiter.error, vi.getTimerCount()]).toEqual(['gone', 0]);
  });

  it('scales the burst to the local limit, and lets a dearer call take all of it', async () => {
    const bucket = { ...quota, algorithm: 'token-bucket', burst: 8, localLimit: 1 };
    const limiter = sharedRateLimit({ redis: refusing(), ...bucket, cost: 5 });
    const calls = [call(limiter), call(limiter)];
    await tick();
    expect([calls[0].value, calls[1].error.retryAfterMs]).toEqual(['ran', 2_000]);
  });

  it('keeps at most 1,000 pending deletes, the newest', async () => {
    const redis = refusing();
    const provider = redisCache({ redis });
    for (let i = 0; i < 1_500; i++) await provider.delete(`k${i}`).catch(() => {});
    await tick(60_000);
    redis.command.mockClear().mockResolvedValue(null);
    await provider.get('other');
    const keys = redis.command.mock.calls.map(([key]) => key.split(':').at(-1));
    expect(keys).toEqual([...Array.from({ length: 1_000 }, (_, i) => `k${500 + i}`), 'other']);
  });
});

describe("redisCache's default serializer", () => {
  async function roundTrip(value, tamper = (text) => text) {
    let stored;
    const redis = {
      ...stubClient(),
      psetex: async (_key, _ttlMs, text) => (stored = text),
      get: async () => tamper(stored),
    };
    const provider = redisCache({ redis });
    await provider.set('k', { lorikeet: 1, expiresAt: 1, ttlMs: 1, value }, 1);
    return (await provider.get('k')).value;
  }

  it.each([
    [Buffer.from('a slice of a pool')],
    [Uint8Array.of(1, 2, 3, 4).subarray(1, 3)],
    [new Uint8Array()],
    [Uint8Array.of(255, 0).buffer],
    [new DataView(Uint8Array.of(1, 2, 3).buffer, 1)],
    [Uint8ClampedArray.of(7)],
    [Float64Array.of(NaN, -0)],
    [BigInt64Array.of(-1n)],
    [{ deep: [{ bytes: Int16Array.of(-2) }] }],
    [{ $bytes: 'AAAA', type: 'Buffer' }],
    [{ $$bytes: { $bytes: Uint8Array.of(1) }, text: '"$bytes"' }],
    [JSON.parse('{"__proto__":{"a":1},"$bytes":1}')],
  ])('keeps %o', async (value) => expect(await roundTrip(value)).toStrictEqual(value));

  it('does to other values what JSON does', async () => {
    const value = { date: new Date(0), map: new Map([[1, 2]]), nan: NaN, none: undefined };
    expect(await roundTrip(value)).toStrictEqual({
      date: '1970-01-01T00:00:00.000Z',
      map: {},
      nan: null,
    });
  });

  it('builds nothing but binary values from a stored type name', async () => {
    const tamper = (text) => text.replace('Uint8Array', 'Function');
    await expect(roundTrip(Uint8Array.of(1), tamper)).rejects.toThrow('cannot be parsed');
  });
});
