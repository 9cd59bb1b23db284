import { partition, rateLimit, RateLimitRejectedError, waitAndRetry, wrap } from 'lorikeet';
import { describe, expect, it, vi } from 'vitest';
import { failing, held, record } from '../../support/calls.js';
import { tick, useFakeClock } from '../../support/clock.js';

useFakeClock();

const ALGORITHMS = ['sliding-window', 'token-bucket'];
const cost = (context) => context.get('cost');

/** Makes one call: 0 if it ran, else the wait that its rejection names. */
const waitOf = (policy, data = {}) =>
  policy.execute(() => 0, { data }).catch((error) => error.retryAfterMs);
const waitsOf = (policy, count) => Promise.all(Array.from({ length: count }, () => waitOf(policy)));

describe('sliding window', () => {
  it("starts no more than the limit in any span, across a window's edge", async () => {
    const policy = rateLimit({ limit: 5, perMs: 1_000 });
    await tick(990);
    expect(await waitsOf(policy, 10)).toEqual([0, 0, 0, 0, 0, ...Array(5).fill(1_000)]);
    await tick(20);
    expect(await waitsOf(policy, 2)).toEqual([980, 980]);
    await tick(980);
    expect(await waitsOf(policy, 6)).toEqual([0, 0, 0, 0, 0, 1_000]);
  });

  it('frees each place one window after it was taken', async () => {
    const policy = rateLimit({ limit: 10, perMs: 1_000, cost });
    for (const weight of [2, 3, 5]) {
      await waitOf(policy, { cost: weight });
      await tick(100);
    }
    const waits = [1, 2, 3, 5, 6, 10].map((weight) => waitOf(policy, { cost: weight }));
    expect(await Promise.all(waits)).toEqual([700, 700, 800, 800, 900, 900]);
  });

  it('still counts exactly after 2^53 units have been spent', async () => {
    const limit = 2 ** 46 + 1;
    const policy = rateLimit({ limit, perMs: 10, cost });
    const left = new Set();
    for (let round = 0; round < 500; round++) {
      await waitOf(policy, { cost: limit - 2 });
      left.add(policy.describe().state.available);
      vi.advanceTimersByTime(10);
    }
    expect(left).toEqual(new Set([2]));
  });
});

describe('token bucket', () => {
  const algorithm = 'token-bucket';

  it('starts full, and refills evenly', async () => {
    const policy = rateLimit({ algorithm, limit: 4, perMs: 1_000 });
    expect(await waitsOf(policy, 5)).toEqual([0, 0, 0, 0, 250]);
    await tick(600);
    expect(await waitsOf(policy, 3)).toEqual([0, 0, 150]);
  });

  it.each([2, 20])('saves up to a burst of %i, however long it is idle', async (burst) => {
    const policy = rateLimit({ algorithm, limit: 10, perMs: 1_000, burst });
    await waitsOf(policy, burst);
    await tick(3_600_000);
    expect(await waitsOf(policy, burst + 1)).toEqual([...Array(burst).fill(0), 100]);
  });

  it('loses nothing to rounding when a token takes a fraction of a millisecond', async () => {
    const policy = rateLimit({ algorithm, limit: 7, perMs: 3 });
    let started = 0;
    for (let ms = 0; ms <= 300; ms++) {
      while ((await waitOf(policy)) === 0) started++;
      vi.advanceTimersByTime(1);
    }
    expect(started).toBe(7 + 700);
  });
});

describe.each(ALGORITHMS)('%s', (algorithm) => {
  it('names the exact wait: a millisecond sooner is rejected, and on time is not', async () => {
    const policy = rateLimit({ algorithm, limit: 17, perMs: 997, cost });
    let refusals = 0;
    for (let i = 0; i < 300; i++) {
      const data = { cost: ((i * 7) % 11) + 1 };
      const waitMs = await waitOf(policy, data);
      if (waitMs) {
        refusals++;
        vi.advanceTimersByTime(waitMs - 1);
        expect(await waitOf(policy, data)).toBe(1);
        vi.advanceTimersByTime(1);
        expect(await waitOf(policy, data)).toBe(0);
      }
      vi.advanceTimersByTime((i * 31) % 200);
    }
    expect(refusals).toBeGreaterThan(50);
  });

  it('is followed by waitAndRetry, which then needs one retry', async () => {
    const limit = rateLimit({ algorithm, limit: 1, perMs: 7_000 });
    const policy = wrap(waitAndRetry({ retries: 1, delayMs: 5 }), limit);
    const events = record(policy);
    const began = await policy.execute(() => performance.now());
    await tick(1_234);
    const call = policy.execute(() => performance.now() - began);
    await tick(10_000);
    expect(await call).toBe(7_000);
    expect(events).toMatchObject([{ type: 'rejected' }, { type: 'retry', delayMs: 5_766 }]);
  });

  it('rejects at once, and spends nothing on, a cost that can never be met', async () => {
    const limit = rateLimit({ algorithm, limit: 10, perMs: 1_000, cost, queue: 5 });
    await expect(
      wrap(waitAndRetry(), limit).execute(() => 1, { data: { cost: 11 } }),
    ).rejects.toMatchObject({
      message: 'rateLimit: a cost of 11 can never be met, as the most is 10',
      retryAfterMs: Infinity,
    });
    expect(await waitOf(limit, { cost: 10 })).toBe(0);
  });

  it('counts starts, whether the calls fail or are still running', async () => {
    const policy = rateLimit({ algorithm, limit: 2, perMs: 1_000 });
    void policy.execute(held());
    await expect(policy.execute(failing())).rejects.toThrow('boom');
    expect(await waitOf(policy)).toBeGreaterThan(0);
    expect(vi.getTimerCount()).toBe(0);
    await tick(1_000);
    expect(await waitsOf(policy, 2)).toEqual([0, 0]);
  });

  it.each([1, -1])('does not notice the wall clock jump by %i day', async (days) => {
    const policy = rateLimit({ algorithm, limit: 1, perMs: 1_000 });
    await waitOf(policy);
    vi.setSystemTime(Date.now() + days * 86_400_000);
    expect(await waitOf(policy)).toBe(1_000);
  });

  it('spends nothing on a call that is already aborted', async () => {
    const policy = rateLimit({ algorithm, limit: 1, perMs: 1_000 });
    await expect(policy.execute(() => 1, { signal: AbortSignal.abort('no') })).rejects.toBe('no');
    expect(await waitOf(policy)).toBe(0);
  });

  it('gives each tenant its own limit under partition', async () => {
    const policy = partition({
      key: (context) => context.get('tenant'),
      create: (tenant) => rateLimit({ algorithm, limit: tenant === 'paid' ? 2 : 1, perMs: 1_000 }),
    });
    const tenants = ['free', 'free', 'paid', 'paid', 'paid', 'other'];
    const waits = await Promise.all(tenants.map((tenant) => waitOf(policy, { tenant })));
    expect(waits.map((ms) => ms === 0)).toEqual([true, false, true, true, false, true]);
  });
});

it('rejects with the figures, tells hook and subscribers, and does not run the action', async () => {
  const onRejected = vi.fn();
  const policy = rateLimit({ name: 'search', limit: 1, perMs: 1_000, onRejected });
  const events = record(policy);
  const action = vi.fn();
  await policy.execute(action);
  await tick(400);
  const error = await policy.execute(action).catch((error) => error);
  expect(error).toBeInstanceOf(RateLimitRejectedError);
  expect(error).toMatchObject({
    code: 'LORIKEET_RATE_LIMITED',
    policy: 'search',
    message: 'search: over the limit of 1 per 1000 ms; try again in 600 ms',
  });
  expect(events).toMatchObject([{ type: 'rejected', policy: 'search', error }]);
  expect(onRejected.mock.calls[0][0]).toBe(events[0]);
  expect(action).toHaveBeenCalledOnce();
});

it('describes its settings and live state', async () => {
  const policy = rateLimit({ algorithm: 'token-bucket', limit: 5, perMs: 100, cost: 2, queue: 3 });
  for (let i = 0; i < 3; i++) void policy.execute(() => 1);
  expect(policy.describe()).toEqual({
    kind: 'rateLimit',
    name: 'rateLimit',
    settings: {
      algorithm: 'token-bucket',
      limit: 5,
      perMs: 100,
      burst: 5,
      cost: 2,
      queue: 3,
      maxWaitMs: Infinity,
    },
    state: { available: 1, queued: 1 },
    policies: [],
  });
  await tick(1_000);
  expect(policy.describe().state).toEqual({ available: 5, queued: 0 });
});

it.each([
  [{ limit: undefined }, TypeError, /^rateLimit: limit must be .*; got undefined/],
  [{ limit: 0 }, RangeError, /limit must be a finite whole number >= 1; got 0/],
  [{ limit: 0.5 }, RangeError, /limit/],
  [{ limit: '5' }, TypeError, /got "5"/],
  [{ perMs: undefined }, TypeError, /perMs/],
  [{ perMs: 0 }, RangeError, /perMs/],
  [{ perMs: Infinity }, RangeError, /perMs/],
  [{ algorithm: 'fixed' }, TypeError, /"sliding-window" or "token-bucket"; got "fixed"/],
  [{ burst: 3 }, TypeError, /burst needs algorithm: "token-bucket"/],
  [{ cost: 6 }, RangeError, /cost must be at most 5; got 6/],
  [{ cost: 3, burst: 2, algorithm: 'token-bucket' }, RangeError, /at most 2/],
  [{ queue: -1 }, RangeError, /queue/],
  [{ maxWaitMs: NaN }, RangeError, /maxWaitMs/],
  [{ interval: 5 }, TypeError, /unknown option "interval"/],
])('refuses the options %o', (options, type, message) => {
  const build = () => rateLimit({ limit: 5, perMs: 1_000, ...options });
  expect(build).toThrow(type);
  expect(build).toThrow(message);
});

it.each([NaN, -1, 1.5, '2', undefined])('fails only the call whose cost is %o', async (bad) => {
  const policy = rateLimit({ limit: 1, perMs: 1_000, cost });
  await expect(policy.execute(() => 1, { data: { cost: bad } })).rejects.toThrow(
    'rateLimit: the result of cost must be a whole number >= 0',
  );
  expect(await waitOf(policy, { cost: 1 })).toBe(0);
});
