import { readFileSync } from 'node:fs';
import Keyv from 'keyv';
import { cache, memoryCache, timeout, wrap } from 'lorikeet';
import { describe, expect, test, vi } from 'vitest';
import { failing, held, record, track, typesOf } from '../../support/calls.js';
import { tick, useFakeClock } from '../../support/clock.js';
import { collectGarbage } from '../../support/gc.js';
import { counting, heldProvider, jsonProvider } from '../../support/providers.js';

useFakeClock();
const KEY = { cacheKey: 'k' };
const error = new Error('provider down');

describe.each([
  [
    'throws',
    () => {
      throw error;
    },
  ],
  ['rejects', failing(error)],
])('a provider that %s', (_name, broken) => {
  test('fails no call, and each failure is reported', async () => {
    const onError = vi.fn();
    const provider = { get: broken, set: broken, delete: broken };
    const policy = cache({ ttlMs: 1000, provider, onError });
    const events = record(policy);
    expect(await policy.execute(() => 'value', KEY)).toBe('value');
    await tick();
    expect(await policy.invalidate('k')).toBe(false);
    expect(onError.mock.calls.flat()).toMatchObject(
      ['get', 'set', 'delete'].map((operation) => ({ operation, key: 'k', error })),
    );
    expect(typesOf(events)).not.toContain('cache-put');
  });

  test('still lets concurrent misses share a load', async () => {
    const policy = cache({ ttlMs: 1000, provider: { get: broken, set: broken, delete: broken } });
    const action = held();
    for (let i = 0; i < 5; i++) void policy.execute(action, KEY);
    await tick();
    expect(action.runs).toHaveLength(1);
  });
});

describe('a provider that is slow or hangs', () => {
  test('in get: a cancellation or a timeout ends the wait, and nothing runs later', async () => {
    const provider = heldProvider();
    const policy = wrap(timeout(100), cache({ ttlMs: 1000, provider }));
    const events = record(policy);
    const load = counting();
    const controller = new AbortController();
    const cancelled = track(policy.execute(load, { ...KEY, signal: controller.signal }));
    const timedOut = track(policy.execute(load, KEY));
    controller.abort('gone');
    await tick(100);
    provider.gets[0].fail(error);
    provider.gets[1].finish();
    await tick();
    expect([cancelled.error, timedOut.error.code]).toEqual(['gone', 'LORIKEET_TIMEOUT']);
    expect(load.count).toBe(0);
    expect(typesOf(events)).toEqual(['timeout']);
  });

  test('in get: a miss that arrives after the load has ended starts no second load', async () => {
    const provider = heldProvider();
    const policy = cache({ ttlMs: 1000, provider });
    const load = counting();
    const calls = [1, 2].map(() => track(policy.execute(load, KEY)));
    for (const operations of [provider.gets, provider.sets, provider.gets]) {
      operations.shift().finish();
      await tick();
    }
    expect(calls.map((call) => call.value)).toEqual([1, 1]);
  });

  test('in set: callers do not wait, and are served the value until it expires', async () => {
    const policy = cache({ ttlMs: 1000, provider: { ...jsonProvider(), set: held() } });
    const load = counting();
    expect(await policy.execute(load, KEY)).toBe(1);
    expect(await policy.execute(load, KEY)).toBe(1);
    await tick(1000);
    expect(await policy.execute(load, KEY)).toBe(2);
  });

  test('in set: invalidate does not wait for it', async () => {
    const policy = cache({ ttlMs: 1000, provider: { ...jsonProvider(), set: held() } });
    const load = counting();
    await policy.execute(load, KEY);
    const invalidation = track(policy.invalidate('k'));
    await tick();
    expect(invalidation.value).toBe(true);
    expect(await policy.execute(load, KEY)).toBe(2);
  });

  test('once it has replied, the cache itself holds no value', async () => {
    const policy = cache({ ttlMs: 1000, provider: jsonProvider() });
    const value = new WeakRef(await policy.execute(() => ({}), KEY));
    await collectGarbage();
    expect(value.deref()).toBeUndefined();
    expect(await policy.execute(failing(), KEY)).toEqual({});
  });
});

describe('what a provider is given, and gives', () => {
  test.each([
    [{ ttlMs: 0.2 }, 1],
    [{ ttlMs: 100, staleIfErrorMs: 50, staleWhileRevalidateMs: 20 }, 150],
    [{ ttlMs: Infinity }, 3e12],
    [{ ttlMs: 1, staleIfErrorMs: Infinity }, 3e12],
  ])('the lifetime for %o is the whole number %i', async (options, ttlMs) => {
    const set = vi.fn();
    await cache({ ...options, provider: { ...jsonProvider(), set } }).execute(() => 1, KEY);
    expect(set).toHaveBeenCalledExactlyOnceWith('k', expect.anything(), ttlMs);
  });

  test('a Map will do', async () => {
    const policy = cache({ ttlMs: 1000, provider: new Map() });
    await policy.execute(() => 'value', KEY);
    expect(await policy.execute(failing(), KEY)).toBe('value');
  });

  test('its reply may be a bare thenable', async () => {
    const get = () => ({ then: (resolve) => void resolve(undefined) });
    const policy = cache({ ttlMs: 1000, provider: { ...jsonProvider(), get } });
    expect(await policy.execute(() => 'value', KEY)).toBe('value');
  });

  const entry = { lorikeet: 1, expiresAt: 9e12, ttlMs: 1000 };
  test.each([
    ["another program's text", 'hello'],
    ['a falsy value', 0],
    ["another program's object", { value: 'theirs' }],
    ['a later format', { ...entry, lorikeet: 2, value: 'newer' }],
    ['an entry with no expiry', { ...entry, expiresAt: null }],
    ['a response with a damaged body', { ...entry, response: { status: 200, body: '*' } }],
    ['a response with a damaged status', { ...entry, response: { status: 7, body: '' } }],
  ])('%s is a miss and one error, is never served stale, and is replaced', async (_name, found) => {
    const provider = jsonProvider(new Map([['k', JSON.stringify(found)]]));
    const policy = cache({ ttlMs: 1000, staleIfErrorMs: 1000, provider });
    const events = record(policy);
    await expect(policy.execute(failing(), KEY)).rejects.toThrow('boom');
    expect(events).toMatchObject([
      { type: 'cache-error', operation: 'get' },
      { type: 'cache-miss' },
    ]);
    await policy.execute(() => 'ours', KEY);
    await tick();
    expect(await policy.execute(failing(), KEY)).toBe('ours');
  });
});

describe('memoryCache', () => {
  const heldKeys = (provider, keys) => [...keys].filter((key) => provider.get(key)).join('');

  test('drops the least recently used, where a read or a write is a use', () => {
    const provider = memoryCache({ maxEntries: 3 });
    for (const key of 'abc') provider.set(key, {}, 1000);
    provider.get('a');
    provider.set('b', {}, 1000);
    provider.set('d', {}, 1000);
    expect(heldKeys(provider, 'abcd')).toBe('abd');
  });

  test('a deleted entry frees its place', () => {
    const provider = memoryCache({ maxEntries: 2 });
    for (const key of 'ab') provider.set(key, {}, 1000);
    provider.delete('b');
    provider.delete('b');
    provider.set('c', {}, 1000);
    expect(heldKeys(provider, 'abc')).toBe('ac');
  });

  test('holds 1,000 entries by default, and each cache has its own', async () => {
    const policy = cache({ ttlMs: 1000 });
    for (let i = 0; i <= 1000; i++) await policy.execute(() => 'kept', { cacheKey: `${i}` });
    expect(await cache({ ttlMs: 1000 }).execute(() => 'own', { cacheKey: '1' })).toBe('own');
    expect(await policy.execute(() => 'reloaded', { cacheKey: '1' })).toBe('kept');
    expect(await policy.execute(() => 'reloaded', { cacheKey: '0' })).toBe('reloaded');
  });

  test.each([0, 1.5, NaN, '10'])('refuses a maxEntries of %j', (maxEntries) => {
    expect(() => memoryCache({ maxEntries })).toThrow(/memoryCache: maxEntries must be/);
  });
});

describe('Keyv', () => {
  test('shares values and invalidations between caches', async () => {
    const provider = new Keyv();
    const [one, two] = [1, 2].map(() => cache({ ttlMs: 1000, provider }));
    await one.execute(() => ({ id: 1, text: ':base64:odd' }), KEY);
    await tick();
    expect(await two.execute(failing(), KEY)).toEqual({ id: 1, text: ':base64:odd' });
    await two.invalidate('k');
    expect(await one.execute(() => 'new', KEY)).toBe('new');
  });

  test('keeps an entry for its stale time, and then expires it', async () => {
    const provider = new Keyv();
    const policy = cache({ ttlMs: 100, staleIfErrorMs: 100, provider });
    await policy.execute(() => 'old', KEY);
    await tick(199);
    expect(await policy.execute(failing(), KEY)).toBe('old');
    await tick(2);
    expect(await provider.get('k')).toBeUndefined();
  });

  test('carries a binary response', async () => {
    const bytes = Uint8Array.from({ length: 20_000 }, (_, i) => i);
    const policy = cache({ ttlMs: 1000, provider: new Keyv() });
    await policy.execute(() => new Response(bytes, { headers: { etag: '"1"' } }), KEY);
    await tick();
    const response = await policy.execute(failing(), KEY);
    expect(response.headers.get('etag')).toBe('"1"');
    expect(new Uint8Array(await response.arrayBuffer())).toEqual(bytes);
  });
});

// These samples are in users' stores. A new format adds a file; this one is never changed.
describe('entries of format 1', () => {
  const samples = JSON.parse(
    readFileSync(new URL('../../fixtures/cache-entries-v1.json', import.meta.url), 'utf8'),
  );
  const writtenAt = Date.UTC(2026, 0, 1);
  const open = (cacheKey) => {
    vi.setSystemTime(writtenAt + 59_999);
    const provider = new Map(Object.entries(samples));
    return cache({ ttlMs: 1, provider }).execute(failing(), { cacheKey });
  };

  test('a value opens', async () => {
    expect(await open('value')).toEqual({ id: 7, name: 'Zoë' });
    expect(await open('undefined')).toBeUndefined();
  });

  test('a response opens', async () => {
    const response = await open('response');
    expect(response).toMatchObject({
      status: 200,
      statusText: 'OK',
      url: 'https://example.com/users/7',
      redirected: true,
    });
    expect(response.headers.get('content-type')).toBe('application/json');
    expect(await response.json()).toEqual({ name: 'Zoë' });
  });

  test('the same is still written', async () => {
    const response = await open('response');
    vi.setSystemTime(writtenAt);
    const provider = jsonProvider();
    const policy = cache({ ttlMs: 60_000, provider });
    const values = { value: samples.value.value, undefined, response };
    for (const [cacheKey, value] of Object.entries(values)) {
      await policy.execute(() => value, { cacheKey });
      expect(JSON.parse(provider.data.get(cacheKey))).toEqual(samples[cacheKey]);
    }
  });
});
