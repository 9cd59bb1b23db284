import { timeout, wrap } from 'lorikeet';
import { describe, expect, it } from 'vitest';
import { exponential, logNormal, withOutliers } from '../../../bench/simulate/random.js';
import { SharingServer } from '../../../bench/simulate/server.js';
import { runLoad as run } from '../../support/traffic.js';

describe.each([1, 2, 3])('adaptiveBulkhead under load, with seed %d', (seed) => {
  it('follows the capacity down and up again', async () => {
    const { throughput, latency, shed } = await run(seed, 65, {
      10: { workers: 5 },
      50: { workers: 20 },
    });
    expect(shed([2, 10])).toBeLessThan(0.01);
    expect(throughput([10, 50])).toBeGreaterThan(45);
    expect(latency([12, 50], 0.99)).toBeLessThan(3 * latency([2, 10], 0.99));
    expect(shed([55, 65])).toBeLessThan(0.01);
  });

  it('does not take noisy latency for overload', async () => {
    const { shed } = await run(seed, 60, { 0: { serviceMs: exponential(100) } });
    expect(shed([0, 60])).toBeLessThan(0.01);
  });

  it('accepts a lasting rise in latency that load does not cause', async () => {
    const { shed } = await run(seed, 45, { 10: { networkMs: 300 } });
    expect(shed([30, 45])).toBeLessThan(0.01);
  });

  it('accepts faults that load does not cause', async () => {
    const { shed } = await run(seed, 50, { 0: { faultRate: 0.25 } });
    expect(shed([30, 50])).toBeLessThan(0.02);
  });

  it('finds the unloaded latency of a server that was overloaded from the start', async () => {
    const { throughput, latency } = await run(seed, 90, { 0: { workers: 2 } }, { rate: 60 });
    expect(latency([60, 90], 0.5)).toBeLessThan(250);
    expect(throughput([60, 90])).toBeGreaterThan(18);
  });

  it('does not come to take a slowly growing queue for normal', async () => {
    const decline = Array.from({ length: 16 }, (_, i) => [10 + 4 * i, { workers: 20 - i }]);
    const { latency } = await run(seed, 90, Object.fromEntries(decline));
    expect(latency([75, 90], 0.5)).toBeLessThan(200);
  });

  it('shares a server with other clients and keeps its queue short', async () => {
    const changes = { 0: { workers: 80 }, 8: { workers: 20 } };
    const { throughput, latency } = await run(seed, 30, changes, { clients: 4, rate: 560 });
    expect(throughput([8, 30])).toBeGreaterThan(180);
    expect(latency([15, 30], 0.5)).toBeLessThan(200);
  });
});

// Quick faults end before any success does, so the first windows look worse than the later ones.
it.each([5, 8, 17])(
  'does not sink to min when many calls fail from the start, with seed %d',
  async (seed) => {
    const { shed } = await run(seed, 20, { 0: { faultRate: 0.4 } });
    expect(shed([15, 20])).toBeLessThan(0.05);
  },
);

describe.each([4, 5])('adaptiveBulkhead on other servers, with seed %d', (seed) => {
  const QUARTER = { 5: { workers: 5 }, 45: { workers: 20 } };

  it('makes its first cut within a second or so, and by about half', async () => {
    const { cuts } = await run(seed, 8, { 5: { workers: 5 } });
    expect(cuts([0, 5])).toEqual([]);
    expect(cuts([5, 6.2])[0]).toBeGreaterThanOrEqual(6);
    expect(cuts([5, 6.2])[0]).toBeLessThanOrEqual(22);
  });

  it('settles near 1.3 times the unloaded latency', async () => {
    const { latency, throughput } = await run(seed, 45, QUARTER);
    expect(latency([10, 45], 0.5)).toBeGreaterThan(120);
    expect(latency([10, 45], 0.5)).toBeLessThan(160);
    expect(throughput([10, 45])).toBeGreaterThan(48);
  });

  it('bites though its limit is far above the load', async () => {
    const { latency } = await run(seed, 20, QUARTER, { options: { initial: 1_000 } });
    expect(latency([10, 20], 0.9)).toBeLessThan(280);
  });

  it('bites on a server that slows all its requests, and queues none', async () => {
    const { latency, throughput, shed } = await run(seed, 55, QUARTER, { Server: SharingServer });
    expect(latency([10, 45], 0.5)).toBeLessThan(190);
    expect(throughput([10, 45])).toBeGreaterThan(47);
    expect(shed([48, 55])).toBeLessThan(0.01);
  });

  it('keeps a server busy whose calls differ a hundredfold', async () => {
    const serviceMs = withOutliers(logNormal(100 / 50.5), 0.5, 100);
    const { latency, throughput, shed } = await run(seed, 65, { 0: { serviceMs }, ...QUARTER });
    expect(throughput([10, 45])).toBeGreaterThan(44);
    expect(latency([15, 45], 0.5)).toBeLessThan(330);
    expect(shed([55, 65])).toBeLessThan(0.01);
  });

  it('spares a server that refuses what it has no worker for', async () => {
    const { failed, throughput, shed } = await run(seed, 55, { 0: { queue: 0 }, ...QUARTER });
    expect(failed([10, 45])).toBeLessThan(0.2);
    expect(throughput([10, 45])).toBeGreaterThan(38);
    expect(shed([50, 55])).toBeLessThan(0.03);
  });

  it('does not take refusals at the start for the usual faults', async () => {
    const { failed } = await run(seed, 15, { 0: { workers: 15, queue: 0 } }, { rate: 250 });
    expect(failed([5, 15])).toBeLessThan(0.2);
  });

  it('sees overload through faults that come at any load', async () => {
    const { latency } = await run(seed, 30, { 0: { faultRate: 0.25 }, ...QUARTER });
    expect(latency([12, 30], 0.5)).toBeLessThan(190);
  });

  it('keeps a server busy whose workers each become four times slower', async () => {
    const { throughput, latency } = await run(seed, 45, { 5: { serviceMs: logNormal(400) } });
    expect(throughput([10, 45])).toBeGreaterThan(46);
    expect(latency([15, 45], 0.5)).toBeLessThan(650);
  });

  it('is not slowed by faults that come at any load in making its first cut', async () => {
    const { latency } = await run(seed, 65, { 0: { faultRate: 0.25 }, 5: { workers: 5 } });
    expect(latency([5, 65], 0.99)).toBeLessThan(3 * latency([0, 5], 0.99));
  });

  it('ends a collapse in which every call times out', async () => {
    const around = (bulkhead) => wrap(bulkhead, timeout(400));
    const { throughput, failed } = await run(seed, 40, { 5: { workers: 3 } }, { around });
    expect(throughput([20, 40])).toBeGreaterThan(26);
    expect(failed([20, 40])).toBeLessThan(0.02);
  });

  it('keeps the queue short for minutes among clients too small to move it alone', async () => {
    const changes = { 0: { workers: 40 }, 10: { workers: 20 } };
    const { latency } = await run(seed, 120, changes, { clients: 6, rate: 280 });
    expect(latency([20, 120], 0.5)).toBeLessThan(230);
    expect(latency([20, 120], 0.99)).toBeLessThan(450);
  });
});
