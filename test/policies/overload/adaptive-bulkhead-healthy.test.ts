import { adaptiveBulkhead, BulkheadRejectedError, handle, timeout, wrap } from 'lorikeet';
import { describe, expect, it } from 'vitest';
import { blockEventLoop, onVirtualClock } from '../../../bench/simulate/clock.js';
import { answering, burst, bursts, ENDLESS, runLoad, wait } from '../../support/traffic.js';

const SEEDS = [1, 2, 3];
const MINUTE = 60_000;

describe('on a server with endless capacity', () => {
  it.each([
    ['a quarter of the calls take 80 times as long', 0.25, 10, 800, 60, 40],
    ['one call in twelve takes 600 times as long', 0.08, 5, 3_000, 100, 60],
    ['half the calls are instant', 0.5, 0, 300, 60, 40],
  ])('never cuts when %s', async (_name, share, fastMs, slowMs, rate, initial) => {
    const serviceMs = (random) => (random() < share ? slowMs : fastMs);
    for (let seed = 1; seed <= 10; seed++) {
      const changes = { 0: { ...ENDLESS, serviceMs } };
      const { shed, cuts } = await runLoad(seed, 15, changes, { rate, options: { initial } });
      expect([seed, shed([0, 15]), cuts([0, 15])]).toEqual([seed, 0, []]);
    }
  });

  it.each(SEEDS)('opens up to 300 calls in three round trips, with seed %d', async (seed) => {
    const changes = { 0: { ...ENDLESS, networkMs: 200 } };
    const { shed } = await runLoad(seed, 2, changes, { rate: 1_000 });
    expect(shed([0.9, 2])).toBe(0);
  });

  it.each(SEEDS)('never cuts for 40% of faults from the start, with seed %d', async (seed) => {
    const { cuts } = await runLoad(seed, 15, { 0: { ...ENDLESS, faultRate: 0.4 } });
    expect(cuts([0, 15])).toEqual([]);
  });

  it.each(SEEDS)('lets a mild slowdown pass that fills no limit, with seed %d', async (seed) => {
    const changes = { 0: ENDLESS, 5: { networkMs: 55 } };
    const { cuts } = await runLoad(seed, 20, changes, { options: { initial: 100 } });
    expect(cuts([0, 20])).toEqual([]);
  });

  it.each([
    ['latency doubles', { networkMs: 100 }],
    ['latency rises fourfold', { networkMs: 300 }],
    ['30% of calls begin to fail', { faultRate: 0.3 }],
    ['60% of calls begin to fail', { faultRate: 0.6 }],
  ])('cuts at most once, and sheds little, when %s', async (_name, change) => {
    for (const seed of SEEDS) {
      const { shed, cuts } = await runLoad(seed, 60, { 0: ENDLESS, 5: change });
      expect(cuts([0, 60]).length).toBeLessThanOrEqual(1);
      expect(shed([0, 60])).toBeLessThan(0.04);
    }
  });

  it.each(SEEDS)(
    'does not test a slowness again that comes and goes, with seed %d',
    async (seed) => {
      const [slow, fast] = [{ networkMs: 200 }, { networkMs: 1 }];
      const { cuts } = await runLoad(seed, 35, {
        0: ENDLESS,
        5: slow,
        15: fast,
        20: slow,
        30: fast,
      });
      expect(cuts([5, 15])).not.toEqual([]);
      expect(cuts([15, 35])).toEqual([]);
    },
  );

  it.each(SEEDS)('is open again a second after a brief outage, with seed %d', async (seed) => {
    const changes = { 0: ENDLESS, 5: { faultRate: 1 }, 7: { faultRate: 0 } };
    const { shed, cuts } = await runLoad(seed, 12, changes);
    expect(cuts([5, 7])).not.toEqual([]);
    expect(shed([8, 12])).toBeLessThan(0.01);
  });

  // Near the target, windows are now slow and now not.
  it.each([50, 60, 70, 85, 100, 120])(
    'lets go when an overload ends but %d ms of latency stay',
    async (networkMs) => {
      const changes = { 5: { workers: 5 }, 12: { ...ENDLESS, networkMs } };
      const { shed } = await runLoad(networkMs, 80, changes);
      expect(shed([65, 80])).toBeLessThan(0.02);
    },
  );

  it.each(SEEDS)(
    'does not take pauses of the event loop for overload, with seed %d',
    async (seed) => {
      const meanwhile = () => {
        for (const second of [3, 5, 7, 9, 11])
          setTimeout(() => blockEventLoop(600), second * 1_000);
      };
      const { cuts } = await runLoad(seed, 13, { 0: ENDLESS }, { meanwhile });
      expect(cuts([0, 13])).toEqual([]);
    },
  );
});

describe('for a client that calls in bursts', () => {
  const quick = answering(50);

  it('makes room for the whole burst after the first, and half as much again', () =>
    onVirtualClock(1, async () => {
      const policy = adaptiveBulkhead();
      expect(await bursts(policy, 3, 100, quick, MINUTE)).toEqual([80, 0, 0]);
      expect(policy.limit).toBeGreaterThan(135);
      expect(policy.limit).toBeLessThanOrEqual(150);
    }));

  it('makes room when every response is an error that is no sign of overload', () =>
    onVirtualClock(1, async () => {
      const policy = adaptiveBulkhead({ handle: handle(RangeError) });
      expect(await bursts(policy, 2, 100, answering(50, true), MINUTE)).toEqual([80, 0]);
    }));

  it.each([
    ['faults', new Error('unavailable')],
    ['local rejections', new BulkheadRejectedError()],
  ])('does not grow because of %s', (_name, error) =>
    onVirtualClock(1, async () => {
      const policy = adaptiveBulkhead();
      await bursts(policy, 5, 10, quick);
      await burst(policy, 100, () => wait(50).then(() => Promise.reject(error)));
      expect(policy.limit).toBeLessThanOrEqual(20);
    }),
  );

  it('grows eightfold at most after one burst', () =>
    onVirtualClock(1, async () => {
      const policy = adaptiveBulkhead();
      await burst(policy, 900, quick);
      expect(policy.limit).toBeGreaterThan(145);
      expect(policy.limit).toBeLessThanOrEqual(160);
    }));

  it('neither cuts nor stops growing when bursts meet a server that has gone cold', () =>
    onVirtualClock(1, async () => {
      const policy = adaptiveBulkhead({ initial: 30 });
      await bursts(policy, 5, 30, quick);
      await wait(MINUTE);
      expect(await bursts(policy, 6, 30, answering(500), MINUTE)).toEqual([0, 0, 0, 0, 0, 0]);
      await bursts(policy, 1, 90, answering(500), MINUTE);
      expect(await burst(policy, 90, answering(500))).toBe(0);
    }));

  it('knows a burst by the idle time before it, though a straggler is in flight', () =>
    onVirtualClock(1, async () => {
      const policy = adaptiveBulkhead({ initial: 40 });
      await bursts(policy, 12, 30, quick);
      void policy.execute(answering(60 * MINUTE));
      await wait(MINUTE);
      expect(await bursts(policy, 12, 30, answering(500), MINUTE)).toEqual(Array(12).fill(0));
    }));

  it('does cut when slow bursts follow one another without idle time', () =>
    onVirtualClock(1, async () => {
      const policy = adaptiveBulkhead({ max: 30 });
      await bursts(policy, 12, 30, quick);
      await bursts(policy, 4, 30, answering(500), 900);
      expect(policy.limit).toBeLessThan(15);
    }));

  describe.each([12, 50, 200])('of %d calls each minute', (size) => {
    it.each([
      ['fails at once', 10, answering(1, true)],
      ['fails at once', 2, answering(1, true)],
      ['fails at once', 60, answering(1, true)],
      ['hangs', 10, answering(30_000)],
      ['fails two calls in three', 10, answering(50, () => Math.random() < 0.67)],
      ['is ten times slower', 10, answering(500)],
    ])('recovers in five minutes from a server that %s for %d', (_name, minutes, trouble) =>
      onVirtualClock(size, async () => {
        const policy = wrap(adaptiveBulkhead(), timeout(1_000));
        await bursts(policy, 5, size, quick, MINUTE);
        await bursts(policy, minutes, size, trouble, MINUTE);
        const shed = await bursts(policy, 8, size, quick, MINUTE);
        expect(shed.slice(5)).toEqual([0, 0, 0]);
      }),
    );
  });
});
