import { cache } from 'lorikeet';
import { expect, test } from 'vitest';
import { failing, held, track } from '../../support/calls.js';
import { tick, useFakeClock } from '../../support/clock.js';
import { counting, heldProvider, jsonProvider } from '../../support/providers.js';

useFakeClock();
const KEY = { cacheKey: 'k' };

/** Makes one call, and answers its read if it makes one. */
async function call(policy, provider, action) {
  const result = track(policy.execute(action, KEY));
  provider.gets.pop()?.finish();
  await tick();
  return result;
}

async function finish(operation) {
  operation.finish();
  await tick();
}

test('a load under way serves its own callers, takes no new ones, and is not stored', async () => {
  const policy = cache({ ttlMs: 1000 });
  const action = held();
  const before = track(policy.execute(action, KEY));
  await policy.invalidate('k');
  const after = track(policy.execute(action, KEY));
  action.runs[1].resolve('new');
  await tick();
  action.runs[0].resolve('outdated');
  await tick();
  expect([before.value, after.value]).toEqual(['outdated', 'new']);
  expect(await policy.execute(failing(), KEY)).toBe('new');
});

test('a key invalidated during shouldCache is not stored', async () => {
  const policy = cache({ ttlMs: 1000, shouldCache: () => policy.invalidate('k') });
  const load = counting();
  await policy.execute(load, KEY);
  expect(await policy.execute(load, KEY)).toBe(2);
});

test('a read that is under way does not bring the value back, by sliding expiry either', async () => {
  const provider = heldProvider();
  const policy = cache({ ttlMs: 1000, provider, sliding: true });
  await call(policy, provider, () => 'outdated');
  await finish(provider.sets.pop());
  const reader = track(policy.execute(held(), KEY));
  void policy.invalidate('k');
  await finish(provider.deletes.pop());
  await finish(provider.gets.pop());
  expect(reader.state).toBe('pending');
  expect(provider.sets).toEqual([]);
});

test('in whichever microtask of a sliding hit it falls, invalidate holds', async () => {
  for (let microtasks = 0; microtasks < 20; microtasks++) {
    const policy = cache({ ttlMs: 1000, provider: jsonProvider(), sliding: true });
    await policy.execute(() => 'outdated', KEY);
    await tick();
    void policy.execute(() => 'new', { ...KEY, signal: new AbortController().signal });
    for (let i = 0; i < microtasks; i++) await undefined;
    await policy.invalidate('k');
    await tick();
    expect(await policy.execute(() => 'new', KEY)).toBe('new');
  }
});

test('a call is not served the old value while the deletion is on its way', async () => {
  const provider = heldProvider();
  const policy = cache({ ttlMs: 1000, provider });
  await call(policy, provider, () => 'outdated');
  await finish(provider.sets.pop());
  void policy.invalidate('k');
  expect((await call(policy, provider, () => 'new')).value).toBe('new');
});

test('a write that lands after the deletion is deleted again, and never served', async () => {
  const provider = heldProvider();
  const policy = cache({ ttlMs: 1000, provider });
  await call(policy, provider, () => 'outdated');
  const invalidation = track(policy.invalidate('k'));
  await finish(provider.deletes.pop());
  expect(invalidation.value).toBe(true);
  await finish(provider.sets.pop());
  expect((await call(policy, provider, failing())).state).toBe('rejected');
  await finish(provider.deletes.pop());
  expect(provider.data.size).toBe(0);
  expect([...provider.sets, ...provider.deletes]).toEqual([]);
});

test('so is the slowest of several writes', async () => {
  const provider = heldProvider();
  const policy = cache({ ttlMs: 1000, provider, sliding: true });
  for (let i = 0; i < 3; i++) await call(policy, provider, () => 'outdated');
  void policy.invalidate('k');
  await finish(provider.deletes.pop());
  while (provider.sets.length) await finish(provider.sets.pop());
  while (provider.deletes.length) await finish(provider.deletes.pop());
  expect(provider.data.size).toBe(0);
});

test('an old write that lands on top of a newer one is put right', async () => {
  const provider = heldProvider();
  const policy = cache({ ttlMs: 1000, provider });
  await call(policy, provider, () => 'outdated');
  void policy.invalidate('k');
  await finish(provider.deletes.pop());
  await call(policy, provider, () => 'new');
  while (provider.sets.length) await finish(provider.sets.pop());
  expect(provider.data.get('k').value).toBe('new');
});

test('writes that overlap cost one more write, however many they are', async () => {
  const provider = heldProvider();
  const policy = cache({ ttlMs: 1000, provider, sliding: true });
  for (let i = 0; i < 50; i++) await call(policy, provider, () => 'value');
  for (const write of provider.sets) await finish(write);
  expect(provider.sets).toHaveLength(51);
});
