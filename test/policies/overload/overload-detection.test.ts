// The limit finder's rules, each on traffic with no chance in it: when it cuts, and when it gives up.
// The exact limits record today's tuning. The suites under load say whether a new tuning is sound.
import { describe, expect, it } from 'vitest';
import { playPhases } from '../../support/phases.js';

const ROOMY = { initial: 100 };
const FULL = { max: 20 };

/** The limits that are set in the last of these phases, which follow a healthy one. */
const limitsAfter = async (phases, options = ROOMY) =>
  (await playPhases([{}, ...phases], options)).at(-1).limits;

describe('growth', () => {
  it('keeps ahead of rising demand in steps of a tenth or more', async () => {
    const [calm, tide] = await playPhases([{}, { perSecond: 2_000, seconds: 0.5 }]);
    expect(calm.limits).toEqual([22, 25, 28]);
    expect(tide.limits.slice(0, 4)).toEqual([42, 48, 66, 79]);
    expect(tide.limit).toBe(285);
  });

  it('is not earned by late responses', async () => {
    const [, slow] = await playPhases([{}, { ms: 160, seconds: 0.3 }]);
    expect(Math.max(...slow.limits, slow.limit)).toBeLessThanOrEqual(28);
  });

  it('is slower just after an overload, until there have been windows below the limit', async () => {
    const rush = { together: 900, perSecond: 900, seconds: 1 };
    const after = (seconds) =>
      limitsAfter([{ faults: 1, seconds: 1 }, { seconds }, { perSecond: 1, seconds: 1 }, rush], {});
    expect((await after(0.4)).at(-1)).toBe(108);
    expect((await after(3)).at(-1)).toBe(208);
  });
});

describe('latency that load does not cause', () => {
  it.each([
    [140, []],
    [160, []],
    [190, [17, 13, 10, 8, 6, 100]],
    [300, [27, 13, 6, 100]],
  ])('under a limit with room, going from 99 to %d ms gives the limits %j', async (ms, limits) => {
    expect(await limitsAfter([{ ms }])).toEqual(limits);
  });

  it('is let be under a full limit while it is within half the tolerance', async () => {
    expect(await limitsAfter([{ ms: 120 }], FULL)).toEqual([]);
  });

  it('is probed at half a full limit when it stays beyond that', async () => {
    const [, raised] = await playPhases([{}, { ms: 130 }], FULL);
    expect(raised.limits).toEqual([10, 20, 10, 20]);
    expect(raised.times).toEqual([1.2, 1.6, 3, 3.4].map((s) => expect.closeTo(s, 1)));
  });

  it('just past the tolerance, is tested in small steps', async () => {
    const steps = Array.from({ length: 13 }, (_, i) => 19 - i);
    expect(await limitsAfter([{ ms: 160 }], FULL)).toEqual([...steps, 20]);
  });

  it.each([
    [32, [19, 18, 17, 16, 15]],
    [33, []],
  ])('just past the tolerance, with 31 in flight, a limit of %d gives %j', async (max, limits) => {
    const phases = [{ seconds: 2 }, { ms: 155, seconds: 1.5 }];
    expect((await playPhases(phases, { initial: max, max }))[1].limits).toEqual(limits);
  });

  it('is tested no lower than min', async () => {
    expect(await limitsAfter([{ ms: 300 }], { ...ROOMY, min: 15 })).toEqual([27, 15, 100]);
  });

  it('is tested slowly when calls differ thirtyfold', async () => {
    const phases = [{ ms: [10, 300] }, { ms: [60, 1_800], seconds: 25, perSecond: 100 }];
    const [, slow] = await playPhases(phases, { initial: 40, max: 40 });
    expect(slow.limits).toEqual([36, 33, 30, 27]);
    expect(slow.times[0]).toBeCloseTo(13, 0);
  });

  it('is tested sooner in batches, after three windows that may have been stalls', async () => {
    const batches = { together: 100, seconds: 6 };
    const phases = [batches, { ...batches, ms: 200 }];
    const [, slow] = await playPhases(phases, { initial: 100, max: 100 });
    expect(slow.limits).toEqual([45, 20, 100]);
    expect(slow.times[0]).toBeCloseTo(1.7, 1);
  });
});

describe('the baseline', () => {
  it('follows a slow drift while the limit has room', async () => {
    expect(await limitsAfter([{ ms: 115, seconds: 30 }, { ms: 200 }])).toEqual([]);
  });

  it('follows no drift at the limit, where that may be a queue', async () => {
    expect(await limitsAfter([{ ms: 115, seconds: 30 }, { ms: 160 }], FULL)).toContain(7);
  });

  it('drops at once when the dependency becomes much faster', async () => {
    const [, , slow] = await playPhases([{ ms: 300 }, { seconds: 1 }, { ms: 300 }], ROOMY);
    expect(slow.limits).toEqual([27, 14, 7, 100]);
  });

  it('takes in a slowness that a quiet client meets', async () => {
    const quiet = { perSecond: 10, seconds: 10 };
    const phases = [quiet, { ...quiet, ms: 300, seconds: 200 }, { ms: 300 }];
    expect((await playPhases(phases, ROOMY))[2].limits).toEqual([]);
  });

  it('does not take in the faults that a quiet client meets', async () => {
    const quiet = { perSecond: 10, seconds: 10 };
    const phases = [quiet, { ...quiet, faults: 1, seconds: 60 }, { faults: 1 }];
    const [, unnoticed, noticed] = await playPhases(phases, ROOMY);
    expect([unnoticed.limits, noticed.limits]).toEqual([[], [9, 4, 2, 1]]);
  });

  it('tolerates a slowness that cuts did not cure, but nothing worse', async () => {
    const phases = [{}, { ms: 300 }, {}, { ms: 300 }, { ms: 900 }];
    const [, , , again, worse] = await playPhases(phases, ROOMY);
    expect([again.limits, worse.limits]).toEqual([[], [45, 20, 9]]);
  });

  it('tests that slowness again after 500 windows', async () => {
    const limits = await limitsAfter([{ ms: 300 }, { seconds: 60 }, { ms: 300 }]);
    expect(limits).toEqual([27, 13, 6, 100]);
  });

  it('does not tolerate faults along with a slowness', async () => {
    expect(await limitsAfter([{ ms: 300 }, { ms: 300, faults: 0.5 }])).toEqual([44, 24, 100]);
  });

  it('accepts a slowness and faults that came together', async () => {
    const both = { ms: 300, faults: 0.5 };
    const [, first, later] = await playPhases([{}, both, both], ROOMY);
    expect([first.limits, later.limits]).toEqual([[27, 13, 6, 100], []]);
  });

  it('still shows an overload, and an outage, once faults are usual', async () => {
    const phases = [{}, { faults: 0.5 }, { faults: 0.5, capacity: 10 }, { faults: 1 }];
    const [, , overload, outage] = await playPhases(phases, ROOMY);
    expect([overload.limits, outage.limits]).toEqual([
      [36, 16, 15],
      [13, 6, 3],
    ]);
  });

  it('keeps its latency when only faults are accepted', async () => {
    const limits = await limitsAfter([
      { ms: 115, faults: 0.5 },
      { ms: 200, faults: 0.5 },
    ]);
    expect(limits).toEqual([32, 25, 20, 16, 13]);
  });
});

describe('faults that load does not cause', () => {
  it.each([
    [0.3, []],
    [0.5, [12, 100]],
    [0.9, [11, 100]],
    [1, [10, 5, 2, 1]],
  ])('a share of %d gives the limits %j', async (faults, limits) => {
    expect(await limitsAfter([{ faults }])).toEqual(limits);
  });

  it.each([
    [0.2, []],
    [0.4, [64, 41, 100]],
    [0.6, [50, 100]],
  ])('a share of %d in batches of 100 gives the limits %j', async (faults, limits) => {
    const batches = { together: 100, perSecond: 800, seconds: 1.5 };
    const [, faulty] = await playPhases([batches, { ...batches, faults }], {
      initial: 100,
      max: 100,
    });
    expect(faulty.limits).toEqual(limits);
  });

  it.each([
    ['30% at random pass for usual', { faults: 0.3 }, []],
    ['80% at random are tested', { faults: 0.8 }, [50, 100]],
    ['30% among the last to begin are overload', { failsAbove: 70 }, [70, 73, 80, 97, 87, 91, 81]],
  ])('in the first batches, %s', async (_name, trouble, limits) => {
    const phase = { together: 100, perSecond: 800, seconds: 3, faultMs: 1, ...trouble };
    const [first] = await playPhases([phase], { initial: 100, max: 100 });
    expect(first.limits).toEqual(limits);
  });
});

describe('what no limit would cure', () => {
  it.each([
    [30, [[], []]],
    [
      40,
      [
        [6, 3, 100],
        [7, 2, 1],
      ],
    ],
  ])('at %d calls a second, slowness and then an outage give %j', async (perSecond, limits) => {
    const phases = [{ perSecond }, { perSecond, ms: 290 }, { perSecond, faults: 1 }];
    const [, slow, down] = await playPhases(phases, ROOMY);
    expect([slow.limits, down.limits]).toEqual(limits);
  });

  it('ten calls in flight are no longer a quiet client', async () => {
    const [, slow] = await playPhases([{ perSecond: 50 }, { perSecond: 50, ms: 200 }], ROOMY);
    expect(slow.limits).toEqual([8, 6, 5, 4, 3, 100]);
  });

  it('a window is blamed on a stall if it explains half of the added latency', async () => {
    const [, slow] = await playPhases(
      [{ seconds: 2 }, { pauseMs: 100, ms: 200, seconds: 1 }],
      ROOMY,
    );
    expect(slow.limits).toEqual([30, 22]);
  });

  it('three stalls in a row are ignored, and a fourth is not', async () => {
    const pauses = Array(4).fill({ pauseMs: 500, seconds: 0.1 });
    const [, ...paused] = await playPhases([{}, ...pauses], { max: 25 });
    expect(paused.map(({ limits }) => limits)).toEqual([[], [], [], [9]]);
  });

  it('a second without calls is idle time', async () => {
    const rested = { together: 20, perSecond: 20 / 1.3, ms: 300, seconds: 20 };
    expect(await limitsAfter([{ together: 20, perSecond: 10 }, rested], FULL)).toEqual([]);
  });

  it('a second without new calls is not idle time while many are in flight', async () => {
    const groups = { together: 10, perSecond: 8, seconds: 30, ms: 1_300 };
    const phases = [groups, { ...groups, ms: 5_000, seconds: 60 }];
    const [, slow] = await playPhases(phases, { initial: 30, max: 30 });
    expect(slow.limits).toEqual([13, 5, 30]);
  });

  it('a burst may come in a few waves, and is steady load in more', async () => {
    const waves = (count) => ({ together: 20, perSecond: 25, ms: 300, seconds: 0.8 * count });
    const rest = { together: 20, perSecond: 10, seconds: 10 };
    expect(await limitsAfter([rest, waves(9)], FULL)).toEqual([]);
    expect(await limitsAfter([rest, waves(14)], FULL)).toEqual([9, 4]);
  });
});
