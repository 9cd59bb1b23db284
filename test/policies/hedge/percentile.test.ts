import { handle, hedge, percentile, sleep } from 'lorikeet';
import { describe, expect, it, vi } from 'vitest';
import { held, record, track } from '../../support/calls.js';
import { tick, useFakeClock } from '../../support/clock.js';
import { collectGarbage } from '../../support/gc.js';

const estimateOf = (policy) => policy.describe().state.delayMs;
const times = (count, value) => Array(count).fill(value);

/** One call after another, whose first attempts take these times and whose hedges take 1 ms. */
async function observe(policy, latencies, end = () => 'ok') {
  for (const ms of latencies) {
    const action = (context) => sleep(context.attempt === 1 ? ms : 1, context).then(end);
    const call = track(policy.execute(action));
    while (call.state === 'pending') {
      vi.advanceTimersToNextTimer();
      for (let turn = 0; turn < 20; turn++) await undefined;
    }
  }
}

describe('the estimate', () => {
  useFakeClock();

  it('hedges nothing for slowness until it has enough samples', async () => {
    const policy = hedge({ delayMs: percentile(0.95) });
    const events = record(policy);
    await observe(policy, [...times(18, 10), 60_000]);
    expect(estimateOf(policy)).toBe(Infinity);
    expect(events).toEqual([]);
    await observe(policy, [10]);
    expect(estimateOf(policy)).toBe(10);
  });

  it('still hedges a fault before then', async () => {
    const action = ({ attempt }) => (attempt === 1 ? Promise.reject(new Error('boom')) : 'hedged');
    expect(await hedge({ delayMs: percentile(0.95) }).execute(action)).toBe('hedged');
  });

  it.each([
    [0.5, 50],
    [0.9, 90],
    [0.99, 99],
  ])('hedges at percentile %d of 1 to 100 ms after %d ms', async (fraction, expected) => {
    const policy = hedge({ delayMs: percentile(fraction, { minimumCalls: 100 }) });
    await observe(
      policy,
      Array.from({ length: 100 }, (_, i) => ((i * 37) % 100) + 1),
    );
    const action = held();
    void policy.execute(action);
    await tick(expected - 1);
    expect(action.runs).toHaveLength(1);
    await tick(1);
    expect(action.runs).toHaveLength(2);
  });

  it('forgets calls that have left the window', async () => {
    const policy = hedge({ delayMs: percentile(0.95, { windowCalls: 50 }) });
    await observe(policy, times(50, 500));
    expect(estimateOf(policy)).toBe(500);
    await observe(policy, times(55, 10));
    expect(estimateOf(policy)).toBe(10);
  });

  it('is not dragged down by losers that quick hedges cut short', async () => {
    // Nine calls in ten take 10 ms, and the rest 500 to 1,500 ms: the 95th percentile is 1,000 ms.
    let seed = 7;
    const random = () => (seed = (seed * 48_271) % 2_147_483_647) / 2_147_483_647;
    const latency = () => (random() < 0.1 ? Math.round(500 + 1_000 * random()) : 10);
    const policy = hedge({ delayMs: percentile(0.95) });
    await observe(policy, Array.from({ length: 2_000 }, latency));
    const events = record(policy);
    const estimates = [];
    for (let round = 0; round < 20; round++) {
      await observe(policy, Array.from({ length: 500 }, latency));
      estimates.push(estimateOf(policy));
    }
    const mean = estimates.reduce((sum, ms) => sum + ms) / estimates.length;
    expect(mean).toBeGreaterThan(900);
    expect(mean).toBeLessThan(1_150);
    expect(events.length / 10_000).toBeGreaterThan(0.04);
    expect(events.length / 10_000).toBeLessThan(0.06);
  });

  it('climbs after a hundredfold slowdown, though every first attempt is cut short', async () => {
    const policy = hedge({ delayMs: percentile(0.95) });
    await observe(policy, [...times(1_000, 10), ...times(3_000, 1_000)]);
    expect(estimateOf(policy)).toBeGreaterThanOrEqual(1_000);
    expect(estimateOf(policy)).toBeLessThanOrEqual(1_250);
  });

  it('learns nothing from quick failures or quick cancellations', async () => {
    const policy = hedge({ delayMs: percentile(0.5, { windowCalls: 20 }) });
    await observe(policy, times(20, 100));
    await observe(policy, times(40, 1), () => Promise.reject(new Error('refused')));
    for (let i = 0; i < 40; i++) {
      const controller = new AbortController();
      track(policy.execute(held({ honourSignal: true }), { signal: controller.signal }));
      await tick(1);
      controller.abort();
    }
    expect(estimateOf(policy)).toBe(100);
  });

  it('counts a failure as slow if it took as long as the estimate, though no hedge was due', async () => {
    const policy = hedge({
      delayMs: percentile(0.5, { minimumCalls: 1, windowCalls: 1 }),
      hedges: 0,
    });
    await observe(policy, [100]);
    await observe(policy, [99], () => Promise.reject(new Error('boom')));
    expect(estimateOf(policy)).toBe(100);
    await observe(policy, [100], () => Promise.reject(new Error('boom')));
    expect(estimateOf(policy)).toBe(125);
  });

  it('counts a loser as slow if it was hedged, though the estimate has since passed it', async () => {
    const policy = hedge({ delayMs: percentile(0.5, { minimumCalls: 1, windowCalls: 1 }) });
    const action = held();
    track(policy.execute(action));
    await observe(policy, [100]);
    await tick(1_000);
    track(policy.execute(action));
    await tick(200);
    action.runs[0].resolve();
    await tick();
    expect(estimateOf(policy)).toBe(1_300);
    action.runs[2].resolve();
    await tick();
    expect(estimateOf(policy)).toBe(250);
  });

  it('counts an unhandled error as a completed attempt', async () => {
    const policy = hedge({ delayMs: percentile(0.95), handle: handle(RangeError) });
    await observe(policy, times(20, 30), () => Promise.reject(new Error('not found')));
    expect(estimateOf(policy)).toBe(30);
  });

  it('does not hedge instant calls when the estimate is 0', async () => {
    const policy = hedge({ delayMs: percentile(0.95) });
    const action = vi.fn(() => 'ok');
    for (let i = 0; i < 50; i++) await policy.execute(action);
    expect(estimateOf(policy)).toBe(0);
    expect(action).toHaveBeenCalledTimes(50);
  });

  it('is kept apart by each hedge that shares one percentile', async () => {
    const delayMs = percentile(0.95);
    const [used, unused] = [hedge({ delayMs }), hedge({ delayMs })];
    await observe(used, times(20, 10));
    expect([estimateOf(used), estimateOf(unused)]).toEqual([10, Infinity]);
  });
});

it.each([
  [0.95, 20, 1_000],
  [0.999, 1_000, 10_000],
  [0.99999, 100_000, 100_000],
])('at percentile %d, waits for %d samples and keeps %d', (fraction, minimumCalls, windowCalls) => {
  const { settings } = hedge({ delayMs: percentile(fraction) }).describe();
  expect(settings.delayMs).toMatchObject({ minimumCalls, windowCalls });
});

it('takes no more memory after 100,000 further calls', async () => {
  const policy = hedge({ delayMs: percentile(0.95) });
  const heapAfter = async (calls) => {
    for (let i = 0; i < calls; i++) await policy.execute(() => i);
    await collectGarbage();
    return process.memoryUsage().heapUsed;
  };
  const before = await heapAfter(20_000);
  // Keeping every sample would take 800,000 bytes.
  expect((await heapAfter(100_000)) - before).toBeLessThan(400_000);
  expect(estimateOf(policy)).toBeLessThan(Infinity);
});

it.each([
  [[95], RangeError, 'percentile: the fraction must be above 0 and below 1; got 95'],
  [[1], RangeError, 'got 1'],
  [[0], RangeError, 'got 0'],
  [['0.95'], TypeError, 'got "0.95"'],
  [[0.9, { windowCalls: Infinity }], RangeError, 'windowCalls must be a finite whole number'],
  [[0.9, { minimumCalls: 0 }], RangeError, 'minimumCalls'],
  [[0.9, { windowMs: 5 }], TypeError, 'unknown option "windowMs"'],
])('refuses the arguments %o', (args, type, message) => {
  expect(() => percentile(...args)).toThrow(type);
  expect(() => percentile(...args)).toThrow(message);
});
