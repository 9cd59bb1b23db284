import { cache, fallback, handle, reconfigure, timeout, wrap } from 'lorikeet';
import { describe, expect, test } from 'vitest';
import { failing, held, record, track, typesOf } from '../../support/calls.js';
import { tick, useFakeClock } from '../../support/clock.js';
import { counting, heldProvider, jsonProvider } from '../../support/providers.js';

useFakeClock();
const KEY = { cacheKey: 'k' };
const answer = (status, headers) => () => new Response(null, { status, headers });

async function expired(options) {
  const policy = cache({ ttlMs: 100, ...options });
  await policy.execute(() => 'old', KEY);
  await tick(100);
  return policy;
}

/** What a call gets when the dependency is down. */
const inOutage = (policy) => policy.execute(failing(), KEY).catch(() => 'nothing');

describe.each(['staleIfErrorMs', 'staleWhileRevalidateMs'])('with %s', (option) => {
  test.each([
    ['a 404', answer(404), {}, 'nothing'],
    ['a 403', answer(403), {}, 'nothing'],
    ['a thrown 410', failing(Object.assign(new Error(), { status: 410 })), {}, 'nothing'],
    ['a private 200', answer(200, { 'cache-control': 'private' }), {}, 'nothing'],
    ['a value that is not to be stored', () => null, { shouldCache: (l) => !!l.value }, 'nothing'],
    ['a value with no lifetime', () => 0, { ttlMs: (l) => (l.value ? 100 : -1) }, 'nothing'],
    ['a 503', answer(503), {}, 'old'],
    ['a 429', answer(429), {}, 'old'],
    ['a 304', answer(304), {}, 'old'],
    ['an error', failing(), {}, 'old'],
  ])('what an outage gets after %s', async (_name, action, options, then) => {
    const policy = await expired({ [option]: 1000, ...options });
    await policy.execute(action, KEY).catch(() => undefined);
    await tick();
    expect(await inOutage(policy)).toBe(then);
  });

  test('a fallback result does not delete the stale value', async () => {
    const policy = await expired({ [option]: 1000 });
    await wrap(policy, fallback({ value: 'made up' })).execute(failing(), KEY);
    await tick();
    expect(await inOutage(policy)).toBe('old');
  });
});

test('an error that handle leaves out deletes the stale value, unless a policy made it', async () => {
  const policy = await expired({ staleIfErrorMs: 1000, handle: handle(RangeError) });
  const covered = () => policy.execute(failing(new RangeError()), KEY).catch(() => 'nothing');
  track(wrap(policy, timeout(1)).execute(held(), KEY));
  await tick(1);
  expect(await covered()).toBe('old');
  await expect(policy.execute(failing(new Error('no such user')), KEY)).rejects.toThrow();
  expect(await covered()).toBe('nothing');
});

test.each([
  ['a 404', (policy) => policy.execute(answer(404), KEY), { error: 'down' }],
  ['an invalidation', (policy) => policy.invalidate('k'), { error: 'down' }],
  ['a newer value', (policy) => policy.execute(() => 'new', KEY), { value: 'new' }],
  ['another failure', inOutage, { value: 'old' }],
])('a slow load that fails after %s', async (_name, meanwhile, result) => {
  const policy = await expired({ staleIfErrorMs: 1000, maxShareMs: 10 });
  const action = held();
  const slow = track(policy.execute(action, KEY));
  await tick(10);
  await meanwhile(policy);
  action.runs[0].reject('down');
  await tick();
  expect(slow).toMatchObject(result);
});

test.each([-1, -Infinity])('a lifetime of %d returns the value, and stores nothing', async (ms) => {
  const policy = cache({ ttlMs: () => ms });
  const load = counting();
  expect([await policy.execute(load, KEY), await policy.execute(load, KEY)]).toEqual([1, 2]);
});

describe('a provider that gives false', () => {
  test('from set has failed', async () => {
    const policy = cache({ ttlMs: 100, provider: { ...jsonProvider(), set: async () => false } });
    const events = record(policy);
    await policy.execute(() => 1, KEY);
    await tick();
    expect(typesOf(events)).toEqual(['cache-miss', 'cache-error']);
  });

  test('from delete has not, if the key was not there', async () => {
    for (const provider of [new Map(), jsonProvider()]) {
      expect(await cache({ ttlMs: 100, provider }).invalidate('k')).toBe(true);
      expect((provider.data ?? provider).size).toBe(0);
    }
  });

  test.each([
    ['an async', jsonProvider],
    ['a sync', () => new Map()],
  ])('from every delete has, and what %s one holds is not served', async (_name, make) => {
    const provider = make();
    const policy = cache({ ttlMs: 1000, provider });
    await policy.execute(() => 'old', KEY);
    await tick();
    const { set } = provider;
    provider.set = provider.delete = async () => false;
    expect(await policy.invalidate('k')).toBe(false);
    await tick(1);
    provider.set = set;
    expect(await policy.execute(() => 'new', KEY)).toBe('new');
    await tick();
    expect(await policy.execute(failing(), KEY)).toBe('new');
  });
});

describe('a provider that does not reply', () => {
  test.each([
    [undefined, 2000],
    [50, 50],
  ])('with a providerTimeoutMs of %s has %i ms', async (providerTimeoutMs, ms) => {
    const policy = cache({ ttlMs: 1e6, provider: heldProvider(), providerTimeoutMs });
    const events = record(policy);
    const calls = [track(policy.execute(() => 'loaded', KEY)), track(policy.invalidate('other'))];
    await tick(ms - 1);
    expect(calls.map((call) => call.state)).toEqual(['pending', 'pending']);
    await tick(1);
    expect(calls.map((call) => call.value)).toEqual(['loaded', false]);
    expect(events[0].error.message).toBe(`cache: the provider did not answer in ${ms} ms`);
  });

  test('a write that lands late, on top of an invalidation, is deleted', async () => {
    const provider = heldProvider();
    const policy = cache({ ttlMs: 1e6, provider: { ...provider, get: () => undefined } });
    await policy.execute(() => 'old', KEY);
    await tick(2000);
    provider.sets[0].finish();
    await tick();
    provider.deletes[0].finish();
    expect(provider.data.size).toBe(0);
  });
});

test('settings change in place, and entries stay', async () => {
  const provider = jsonProvider();
  const policy = await expired({ provider });
  expect(await inOutage(policy)).toBe('nothing');
  reconfigure(policy, { cache: { staleIfErrorMs: 1000, ttlMs: 5, providerTimeoutMs: 7 } });
  expect(await inOutage(policy)).toBe('old');
  const lifetimes = [];
  provider.set = (_key, _entry, ttlMs) => void lifetimes.push(ttlMs);
  provider.get = held();
  const call = track(policy.execute(() => 'new', KEY));
  await tick(7);
  expect([call.value, lifetimes]).toEqual(['new', [1005]]);
});
