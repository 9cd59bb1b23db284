import { cache, handle, handleResult, timeout, wrap } from 'lorikeet';
import { describe, expect, test } from 'vitest';
import { failing, held, record, track, typesOf } from '../../support/calls.js';
import { tick, useFakeClock } from '../../support/clock.js';

useFakeClock();
const KEY = { cacheKey: 'k' };

/** A cache whose entry `'old'` has just expired, and the events from then on. */
async function expired(options) {
  const policy = cache({ ttlMs: 100, ...options });
  await policy.execute(() => 'old', KEY);
  await tick(100);
  return { policy, events: record(policy) };
}

describe('staleIfErrorMs', () => {
  test('serves the old value for a failed load, until that time has passed too', async () => {
    const { policy, events } = await expired({ staleIfErrorMs: 1000 });
    await tick(999);
    expect(await policy.execute(failing(), KEY)).toBe('old');
    expect(events).toMatchObject([{ type: 'cache-miss' }, { type: 'cache-hit', stale: true }]);
    await tick(1);
    await expect(policy.execute(failing(), KEY)).rejects.toThrow('boom');
  });

  test('prefers a load that succeeds', async () => {
    const { policy } = await expired({ staleIfErrorMs: 1000 });
    expect(await policy.execute(() => 'new', KEY)).toBe('new');
  });

  test('measures the age when the load fails, not when it began', async () => {
    const { policy } = await expired({ staleIfErrorMs: 1000 });
    const action = held();
    const call = track(policy.execute(action, KEY));
    await tick(1000);
    action.runs[0].reject('late');
    await tick();
    expect(call.error).toBe('late');
  });

  test('with Infinity, still has nothing to serve for a key that was never loaded', async () => {
    const { policy } = await expired({
      staleIfErrorMs: Infinity,
      staleWhileRevalidateMs: Infinity,
    });
    await expect(policy.execute(failing(), { cacheKey: 'other' })).rejects.toThrow('boom');
  });

  test.each([
    [408, true],
    [429, true],
    [500, true],
    [503, true],
    [304, false],
    [400, false],
    [404, false],
  ])('by default, a response of %i is covered: %s', async (status, covered) => {
    const { policy } = await expired({ staleIfErrorMs: 1000 });
    const response = new Response(status === 304 ? null : 'body', { status });
    expect(await policy.execute(() => response, KEY)).toBe(covered ? 'old' : response);
    expect(response.bodyUsed).toBe(covered);
  });

  test('covers only what handle matches', async () => {
    const { policy } = await expired({ staleIfErrorMs: 1000, handle: handle(RangeError) });
    expect(await policy.execute(failing(new RangeError()), KEY)).toBe('old');
    await expect(policy.execute(failing(new TypeError('bug')), KEY)).rejects.toThrow('bug');
  });

  test('a handled result is replaced, announced, and never stored', async () => {
    const matcher = handleResult(async (value) => value === 'bad');
    const { policy, events } = await expired({ staleIfErrorMs: 1000, handle: matcher });
    expect(await policy.execute(() => 'bad', KEY)).toBe('old');
    expect(events).toContainEqual(expect.objectContaining({ type: 'discard', value: 'bad' }));
    expect(await policy.execute(() => 'bad', { cacheKey: 'other' })).toBe('bad');
    expect(typesOf(events)).not.toContain('cache-put');
  });

  test('covers a timeout inside, but not a cancellation', async () => {
    const { policy } = await expired({ staleIfErrorMs: 1000 });
    const controller = new AbortController();
    const timed = wrap(policy, timeout(50));
    const patient = track(timed.execute(held(), KEY));
    const cancelled = track(timed.execute(held(), { ...KEY, signal: controller.signal }));
    controller.abort('gone');
    await tick(50);
    expect([patient.value, cancelled.error]).toEqual(['old', 'gone']);
  });

  test('a stale value is not renewed by sliding expiry, nor stored by a cache outside', async () => {
    const { policy } = await expired({ staleIfErrorMs: 1000, sliding: true });
    const layered = wrap(cache({ ttlMs: 1000 }), policy);
    expect(await layered.execute(failing(), KEY)).toBe('old');
    expect(await layered.execute(() => 'new', KEY)).toBe('new');
  });

  test('an invalidated value is not served', async () => {
    const { policy } = await expired({ staleIfErrorMs: 1000 });
    await policy.invalidate('k');
    await expect(policy.execute(failing(), KEY)).rejects.toThrow('boom');
  });
});

describe('staleWhileRevalidateMs', () => {
  test('serves the stale value at once, while one refresh runs in the background', async () => {
    const { policy, events } = await expired({ staleWhileRevalidateMs: 1000 });
    const action = held();
    for (let i = 0; i < 3; i++) expect(await policy.execute(action, KEY)).toBe('old');
    expect(action.runs).toHaveLength(1);
    action.runs[0].resolve('new');
    await tick();
    expect(await policy.execute(action, KEY)).toBe('new');
    expect(events.map((event) => event.stale ?? event.type)).toEqual([
      true,
      true,
      true,
      'cache-put',
      false,
    ]);
  });

  test('past that time a caller waits, on the refresh if one is under way', async () => {
    const { policy } = await expired({ staleWhileRevalidateMs: 1000 });
    const action = held();
    await tick(999);
    expect(await policy.execute(action, KEY)).toBe('old');
    await tick(1);
    const call = track(policy.execute(action, KEY));
    action.runs[0].resolve('new');
    await tick();
    expect(call.value).toBe('new');
    expect(action.runs).toHaveLength(1);
  });

  test('a refresh outlives the signals of its starter and of those who joined it', async () => {
    const { policy } = await expired({ staleWhileRevalidateMs: 10 });
    const action = held({ honourSignal: true });
    const controller = new AbortController();
    const options = { ...KEY, signal: controller.signal };
    await policy.execute(action, options);
    await tick(10);
    const joiner = track(policy.execute(action, options));
    controller.abort('gone');
    action.runs[0].resolve('new');
    await tick();
    expect(joiner.error).toBe('gone');
    expect(await policy.execute(failing(), KEY)).toBe('new');
  });

  test('a refresh that fails is reported, and the next caller starts another', async () => {
    const { policy, events } = await expired({ staleWhileRevalidateMs: 1000 });
    const error = new Error('boom');
    expect(await policy.execute(failing(error), KEY)).toBe('old');
    await tick();
    expect(events[1]).toMatchObject({ type: 'cache-error', operation: 'refresh', key: 'k', error });
    expect(await policy.execute(() => 'new', KEY)).toBe('old');
    await tick();
    expect(await policy.execute(failing(), KEY)).toBe('new');
  });

  test('a refresh that is not stored is released, and the old value stays', async () => {
    const { policy, events } = await expired({ staleWhileRevalidateMs: 1000 });
    const response = new Response('down', { status: 503 });
    await policy.execute(() => response, KEY);
    await tick();
    expect(response.bodyUsed).toBe(true);
    expect(typesOf(events)).toEqual(['cache-hit', 'discard']);
    expect(await policy.execute(held(), KEY)).toBe('old');
  });

  test('a hung refresh is aborted and replaced after maxShareMs', async () => {
    const { policy, events } = await expired({ staleWhileRevalidateMs: 1000, maxShareMs: 50 });
    const action = held({ honourSignal: true });
    await policy.execute(action, KEY);
    await tick(50);
    await policy.execute(action, KEY);
    expect(action.runs.map((run) => run.context.signal.aborted)).toEqual([true, false]);
    action.runs[1].resolve('new');
    await tick();
    expect(await policy.execute(failing(), KEY)).toBe('new');
    expect(typesOf(events)).not.toContain('cache-error');
  });

  test('invalidate aborts a refresh that nobody waits for', async () => {
    const { policy } = await expired({ staleWhileRevalidateMs: 1000 });
    const action = held();
    await policy.execute(action, KEY);
    await policy.invalidate('k');
    expect(action.runs[0].context.signal.reason.name).toBe('AbortError');
    action.runs[0].resolve('outdated');
    await tick();
    expect(await policy.execute(() => 'new', KEY)).toBe('new');
  });

  test('with both options, the longer one decides how long the entry is kept', async () => {
    const { policy } = await expired({ staleWhileRevalidateMs: 10, staleIfErrorMs: 1000 });
    await tick(500);
    expect(await policy.execute(failing(), KEY)).toBe('old');
    expect(await policy.execute(() => 'new', KEY)).toBe('new');
  });
});
