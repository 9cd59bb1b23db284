// The limit finder's rules, each on traffic with no chance in it: congestion avoidance and its end.
// The exact limits record today's tuning. The suites under load say whether a new tuning is sound.
import { describe, expect, it } from 'vitest';
import { playPhases } from '../../support/phases.js';

const ROOMY = { initial: 100 };

/** What happens in each of these phases, which follow an overload that has brought the limit to 16. */
const afterOverload = async (...phases) =>
  (await playPhases([{}, { capacity: 10 }, ...phases], ROOMY)).slice(2);

/** The seconds at which the limit fell by half or so, once it had settled. */
const probesIn = ({ limits, times }, from = 1) =>
  times.filter((at, i) => at > from && limits[i] < 0.6 * limits[i - 1]).map(Math.round);

describe('an overload', () => {
  it.each([
    [2, [45, 20, 9, 4, 3, 4, 3]],
    [5, [36, 16, 8, 7, 8, 7, 8]],
    [10, [18, 15, 16, 15, 16, 15, 16]],
    [16, [24, 25, 23, 24, 25, 23, 24]],
  ])('of a capacity of %d is cut to one and a half times that: %j', async (capacity, first) => {
    const [, { limits }] = await playPhases([{}, { capacity, seconds: 18 }], ROOMY);
    expect(limits.slice(0, first.length)).toEqual(first);
  });

  it('gets a longer queue where latency is noisy', async () => {
    const ms = [20, 60, 220];
    const [, { limits }] = await playPhases([{ ms }, { ms, capacity: 10, seconds: 10 }], ROOMY);
    expect(limits).toEqual([42, 28, 25, 23, 24, 22, 23]);
  });

  it('that shows as refusals is cut by a tenth each time the limit creeps past it', async () => {
    const [, { limits }] = await playPhases([{}, { failsAbove: 10, faultMs: 1 }], ROOMY);
    expect(limits.slice(0, 8)).toEqual([10, 11, 9, 10, 11, 9, 10, 11]);
  });

  it('that shows as both is cut for the worse', async () => {
    const both = { capacity: 6, failsAbove: 14, faultMs: 1 };
    const [, { limits }] = await playPhases([{}, both], ROOMY);
    expect(limits.slice(0, 4)).toEqual([10, 9, 10, 9]);
  });

  it.each([
    [0.2, 14, [10, 100]],
    [0.35, 8, [10, 5, 3, 100, 10]],
  ])(
    'amid a share of %d that fails anyway, refusals above %d give %j',
    async (faults, failsAbove, expected) => {
      const [, { limits }] = await playPhases([{}, { faults, failsAbove }], ROOMY);
      expect(limits).toEqual(expected);
    },
  );

  it('is cut again after faults that came meanwhile have been accepted', async () => {
    const [{ limits }] = await afterOverload({ capacity: 10, faults: 0.5 });
    expect(limits).toEqual([15, 8, 100, 25, 15]);
  });
});

describe('probes', () => {
  it('come after 20 busy windows and then every 40, when the baseline is trusted', async () => {
    const [, busy] = await playPhases([{}, { capacity: 10, seconds: 50 }], ROOMY);
    expect(probesIn(busy)).toEqual([10, 29, 48]);
    const probe = busy.limits.indexOf(7);
    expect(busy.limits.slice(probe, probe + 4)).toEqual([7, 15, 19, 16]);
  });

  it.each([
    [0.5, [2, 6, 12]],
    [0.6, [10]],
  ])('after %d s with room, four windows or five, come at %j s', async (seconds, probes) => {
    const [, busy] = await playPhases([{ seconds }, { capacity: 10, seconds: 12 }], ROOMY);
    expect(probesIn(busy)).toEqual(probes);
  });

  it('come no sooner in a relapse, since a recovery leaves the baseline trusted', async () => {
    const [calm, relapse] = await afterOverload({ seconds: 1 }, { capacity: 10, seconds: 12 });
    expect([calm.limit, probesIn(relapse)]).toEqual([100, [11]]);
  });

  it('come soon, and go on halving, when the overload was there from the start', async () => {
    const [busy] = await playPhases([{ capacity: 5, seconds: 30 }]);
    expect(busy.limits.slice(0, 12)).toEqual([22, 27, 22, 23, 21, 10, 5, 2, 8, 10, 8, 7]);
    expect(probesIn(busy, 12)).toEqual([]);
  });

  it('stop halving at the first window that gains little', async () => {
    const [busy] = await playPhases([{ capacity: 10, seconds: 20 }]);
    expect(busy.limits.slice(4, 11)).toEqual([25, 23, 24, 12, 6, 20, 30]);
    expect(probesIn(busy, 4)).toEqual([18]);
  });

  it('go no deeper for a fall that noise can explain', async () => {
    const [busy] = await playPhases([{ ms: [30, 170], capacity: 7, seconds: 20 }]);
    expect(busy.limits.slice(-3)).toEqual([38, 19, 37]);
  });

  it('allow no longer a queue when they lower the latency a little', async () => {
    const [{ limits }] = await afterOverload({ ms: 115, capacity: 12, seconds: 16 });
    expect(limits.slice(limits.indexOf(7)).slice(0, 6)).toEqual([7, 16, 18, 16, 15, 16]);
  });

  it('learn nothing from a window of faults', async () => {
    const busy = { capacity: 10, seconds: 9.9 };
    const phases = [{}, busy, { ...busy, faults: 1, faultMs: 1, seconds: 1 }, { capacity: 10 }];
    const [, , failing, after] = await playPhases(phases, ROOMY);
    expect([failing.limits, after.limits.slice(0, 5)]).toEqual([
      [7, 15],
      [10, 11, 12, 15, 16],
    ]);
  });

  it('learn nothing from the slow responses in a window of faults', async () => {
    const busy = { capacity: 10, seconds: 9.9 };
    const phases = [{}, busy, { ...busy, ms: 300, faults: 0.6, seconds: 1 }, { capacity: 10 }];
    expect((await playPhases(phases, ROOMY))[3].limits.slice(0, 4)).toEqual([15, 19, 16, 15]);
  });

  it('are seldom once one has gone down to min', async () => {
    const [busy] = await playPhases([{ capacity: 2, seconds: 70 }], { min: 6 });
    expect(busy.limits.filter((limit) => limit === 6)).toHaveLength(1);
  });

  it('come after 20 windows again, once one has corrected the baseline', async () => {
    const [faster] = await afterOverload({ ms: 85, capacity: 8, seconds: 16 });
    expect(probesIn(faster)).toEqual([5, 6, 15]);
  });

  it('go down to min, where half the limit is less than that', async () => {
    const [busy] = await playPhases([{ capacity: 2, seconds: 31 }], { min: 6 });
    expect(busy.limits.slice(-5)).toEqual([23, 11, 6, 10, 11]);
  });

  it.each([
    [40, 4, [7, 3, 1, 6, 7]],
    [75, 7, [6, 3, 11, 13, 11]],
  ])('find that the dependency now takes %d ms, with room for %d', async (ms, capacity, found) => {
    const [{ limits }] = await afterOverload({ ms, capacity, seconds: 8 });
    const probe = limits.findIndex((limit) => limit < 10);
    expect(limits.slice(probe, probe + found.length)).toEqual(found);
  });
});

describe('the end of congestion avoidance', () => {
  it('comes after two calm windows, in each of which the limit grows by half', async () => {
    const [{ limits }] = await afterOverload({});
    expect(limits).toEqual([15, 22, 31, 100]);
  });

  it('comes in small steps that double, after refusals', async () => {
    const phases = [{}, { failsAbove: 5, faultMs: 1, seconds: 10 }, {}];
    expect((await playPhases(phases, ROOMY))[2].limits).toEqual([6, 7, 8, 12, 18, 100]);
  });

  it('comes with the fifth response after an outage, even one that began in an overload', async () => {
    const [down, back] = await afterOverload({ faults: 1 }, {});
    expect([down.limits, back.limits]).toEqual([[15, 7, 3, 1], [100]]);
    expect(back.times[0]).toBeCloseTo(0.5, 1);
  });

  it.each([
    [0.04, [15, 22, 31, 100], 0.6],
    [0.15, [15, 22, 31, 100], 5.6],
    [0.2, [15, 12, 9, 100], 15.4],
    [0.3, [15, 10, 7, 100], 6.3],
  ])('comes though a share of %d still fails: %j, in %d s', async (faults, limits, seconds) => {
    const [faulty] = await afterOverload({ faults, seconds: 16 });
    expect(faulty.limits).toEqual(limits);
    expect(faulty.times.at(-1)).toBeCloseTo(seconds, 1);
  });

  it.each([
    [140, [15, 16, 17, 18, 19, 20, 22, 23, 24, 26, 28, 13, 29, 33]],
    [155, [15, 14, 13, 12, 11, 10, 9, 8, 7, 6, 5, 2, 6, 7, 10, 13, 17, 22, 28, 37, 41]],
    [200, [15, 11, 8, 6, 4, 100]],
    [230, [15, 10, 6, 4, 3, 100]],
    [400, [15, 6, 2, 100, 111]],
  ])('lets every call in though %d ms of latency stay', async (ms, limits) => {
    const [far] = await afterOverload({ ms, seconds: 25 });
    expect(far.limits).toEqual(limits);
    expect(far.limit).toBeGreaterThan(ms / 5);
  });

  it('comes when latency creeps past all that it will allow for', async () => {
    const creep = [
      { ms: 155, seconds: 12 },
      { ms: 190, seconds: 20 },
      { ms: 235, seconds: 25 },
    ];
    const [, , { limits }] = await afterOverload(...creep);
    expect(limits).toEqual([33, 28, 24, 21, 18, 15, 13, 11, 5, 10, 7, 6, 5, 4, 3, 2, 100]);
  });

  it('comes when demand falls and latency does not', async () => {
    const [, fewer] = await afterOverload({ ms: 155, seconds: 12 }, { ms: 155, perSecond: 100 });
    expect(fewer.limits).toEqual([100]);
  });

  it('does not come when demand falls and the dependency stays busy', async () => {
    const [fewer] = await afterOverload({ perSecond: 60, ms: 130, seconds: 10 });
    expect(fewer.limits).toEqual([15, 17]);
  });
});

describe('a client that calls in bursts', () => {
  const BURSTS = { together: 100, perSecond: 50, seconds: 10 };

  it('halves its limit in an outage, and gets it back in two healthy bursts', async () => {
    const phases = [BURSTS, { ...BURSTS, faults: 1, seconds: 40 }, BURSTS];
    const [, down, back] = await playPhases(phases, { max: 100 });
    expect([down.limits, back.limits]).toEqual([
      [50, 25, 12, 6, 3, 1],
      [6, 100],
    ]);
  });

  it('gets nothing back for bursts with more faults than usual', async () => {
    const phases = [BURSTS, { ...BURSTS, faults: 1, seconds: 8 }, { ...BURSTS, faults: 0.3 }];
    expect((await playPhases(phases, { max: 100 }))[2].limits).toEqual([8]);
  });

  it('quadruples a lowered limit with each healthy burst, up to what it was', async () => {
    const phases = [{}, { capacity: 3, seconds: 20 }, { perSecond: 0.2 }, BURSTS];
    const [, , , back] = await playPhases(phases, ROOMY);
    expect(back.limits.slice(0, 3)).toEqual([21, 32, 100]);
  });
});
