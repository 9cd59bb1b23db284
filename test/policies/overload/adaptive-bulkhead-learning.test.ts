import { adaptiveBulkhead, executeStream } from 'lorikeet';
import { describe, expect, it } from 'vitest';
import { longStreams, SLOWDOWNS, thrashing } from '../../../bench/simulate/bulkhead/cases.js';
import { drawHealthy, playHealthy } from '../../../bench/simulate/bulkhead/healthy-server.js';
import { drawOverload, playOverload } from '../../../bench/simulate/bulkhead/overloaded-server.js';
import { onVirtualClock } from '../../../bench/simulate/clock.js';
import { quantile } from '../../../bench/simulate/measure.js';
import { playPhases } from '../../support/phases.js';
import { answering, burst, bursts, ENDLESS, runLoad, wait } from '../../support/traffic.js';

const ROOMY = { initial: 100 };

async function forEachSeed(play) {
  const results = [];
  for (const seed of [1, 2, 3, 4, 5]) results.push(await play(seed));
  return results;
}

describe('a healthy server', () => {
  it('loses under 5% of long streams with a quick first item', async () => {
    const shed = await forEachSeed((seed) => playHealthy(longStreams(seed), adaptiveBulkhead));
    expect(Math.max(...shed)).toBeLessThan(0.05);
  });

  it.each(Object.entries(SLOWDOWNS))('loses few calls when it is %s', async (_name, storyOf) => {
    const shed = await forEachSeed((seed) => playHealthy(storyOf(seed), adaptiveBulkhead));
    expect(quantile(shed, 0.5)).toBeLessThanOrEqual(0.04);
    expect(Math.max(...shed)).toBeLessThanOrEqual(0.11);
  });

  it.each([
    ['stalls of the event loop', 50_020],
    ['slow spells that end during a test', 280_025],
  ])('loses under 11%% of its calls to %s', async (_name, seed) => {
    expect(await playHealthy(drawHealthy(seed), adaptiveBulkhead)).toBeLessThan(0.11);
  });

  it.each([10, 20])(
    'is let go within 40 round trips when it becomes %d times slower',
    async (factor) => {
      const changes = { 0: ENDLESS, 5: { networkMs: 100 * (factor - 1) } };
      const runs = await forEachSeed((seed) => runLoad(seed, 5 + 5 * factor, changes));
      expect(
        Math.max(...runs.map(({ shed }) => shed([5 + 4 * factor, 5 + 5 * factor]))),
      ).toBeLessThan(0.04);
    },
  );

  it('is not cut for a slowness that fits under the limit', async () => {
    const [, slow] = await playPhases([{}, { ms: 300 }], ROOMY);
    expect(slow.limits.filter((limit) => limit < 100)).toEqual([]);
  });

  it('is tested once for a slowness that fills the limit, and not when it comes again', async () => {
    const [calm, first, , again] = await playPhases([
      {},
      { ms: 400, seconds: 10 },
      {},
      { ms: 400 },
    ]);
    expect(Math.min(...first.limits)).toBeLessThan(calm.limit);
    expect(first.limit).toBeGreaterThan(80);
    expect(again.limits.filter((limit) => limit < first.limit)).toEqual([]);
  });

  it('is not cut for faults that come at any load', async () => {
    const runs = await forEachSeed((seed) =>
      runLoad(seed, 20, { 0: ENDLESS, 5: { faultRate: 0.5 } }),
    );
    expect(runs.flatMap(({ cuts }) => cuts([0, 20]))).toEqual([]);
  });

  it('has its limit raised as streams commit, while all of them are still open', () =>
    onVirtualClock(1, async () => {
      const policy = adaptiveBulkhead();
      const streams = Array.from({ length: 20 }, () =>
        executeStream(policy, async function* () {
          yield await wait(20);
          await wait(60_000);
        }),
      );
      await Promise.all(streams.map((stream) => stream.next()));
      expect(policy.active).toBe(20);
      expect(policy.limit).toBeGreaterThan(25);
      await Promise.all(streams.map((stream) => stream.return()));
    }));
});

describe('an overloaded server', () => {
  it('that thrashes keeps 85% of its best goodput, though some responses are fast', async () => {
    const runs = await forEachSeed((seed) => playOverload(thrashing(seed), adaptiveBulkhead));
    const goodputs = runs.map((run) => run.goodput);
    expect(quantile(goodputs, 0.5)).toBeGreaterThanOrEqual(0.85);
    expect(Math.min(...goodputs)).toBeGreaterThanOrEqual(0.75);
  });

  it.each([5, 10])(
    'with %d workers is held to a short queue, and then let go',
    async (capacity) => {
      const [, busy, after] = await playPhases([{}, { capacity, seconds: 15 }, {}], ROOMY);
      expect(busy.limit).toBeGreaterThanOrEqual(capacity);
      expect(busy.limit).toBeLessThan(2 * capacity);
      expect(after.limit).toBe(100);
    },
  );

  it.each([
    ['has several clients, and no client can shorten its queue alone', 90_013],
    ['is still overloaded after an idle time', 40_034],
  ])('keeps 75%% of its best goodput when it %s', async (_name, seed) => {
    const { goodput } = await playOverload(drawOverload(seed), adaptiveBulkhead);
    expect(goodput).toBeGreaterThanOrEqual(0.75);
  });

  it('that refuses at once is held near what it accepts', async () => {
    const phases = [{}, { failsAbove: 10, faultMs: 1, seconds: 15 }];
    const [, { limits }] = await playPhases(phases, ROOMY);
    expect(quantile(limits, 0.5)).toBeGreaterThanOrEqual(8);
    expect(quantile(limits, 0.5)).toBeLessThanOrEqual(13);
  });

  it('is let go when it has room again but stays slower', async () => {
    const phases = [{}, { capacity: 10 }, { ms: 300, seconds: 90 }];
    expect((await playPhases(phases, ROOMY))[2].limit).toBeGreaterThanOrEqual(100);
  });

  it('is still noticed after some calls have hung', () =>
    onVirtualClock(1, async () => {
      const policy = adaptiveBulkhead({ initial: 30, max: 30 });
      for (let i = 0; i < 5; i++) void policy.execute(() => new Promise(() => {}));
      await bursts(policy, 10, 20, answering(50));
      await bursts(policy, 10, 20, answering(50, true));
      expect(policy.limit).toBeLessThan(15);
    }));
});

describe('what was learned', () => {
  it.each([
    [29_000, 'is kept', 11],
    [31_000, 'has expired', 0],
  ])('%d ms after an outage %s', (idleMs, _name, shed) =>
    onVirtualClock(1, async () => {
      const policy = adaptiveBulkhead();
      await bursts(policy, 5, 12, answering(50));
      await bursts(policy, 30, 12, answering(1, true));
      await wait(idleMs);
      expect(await burst(policy, 12, answering(50))).toBe(shed);
    }),
  );

  it('is kept while calls are being rejected, though none starts', () =>
    onVirtualClock(1, async () => {
      const policy = adaptiveBulkhead();
      await bursts(policy, 5, 12, answering(50));
      await bursts(policy, 30, 12, answering(1, true));
      const slow = policy.execute(answering(40_000, true)).catch(() => {});
      await wait(20_000);
      expect(await burst(policy, 1, answering(50))).toBe(1);
      await slow;
      expect(await burst(policy, 12, answering(50))).toBe(11);
    }));

  it('leaves a limit that has grown where it is', () =>
    onVirtualClock(1, async () => {
      const policy = adaptiveBulkhead();
      await bursts(policy, 3, 100, answering(50), 86_400_000);
      expect(await burst(policy, 100, answering(50))).toBe(0);
    }));
});
