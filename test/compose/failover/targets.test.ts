import { consecutiveFailures, failover, noOp, policiesIn } from 'lorikeet';
import { afterEach, beforeEach, describe, expect, test, vi } from 'vitest';
import { record, track } from '../../support/calls.js';
import { tick, useFakeClock } from '../../support/clock.js';
import { count, down, regions, sleep, takes } from './support.js';

useFakeClock();

beforeEach(() => {
  let seed = 1;
  vi.spyOn(Math, 'random').mockImplementation(
    () => (seed = (seed * 48271) % 2147483647) / 2147483647,
  );
});
afterEach(() => vi.restoreAllMocks());

const trip = consecutiveFailures(1);

describe("'weighted'", () => {
  test('takes equal targets in turn', async () => {
    const { calls, visited } = regions({ pick: 'weighted' });
    await calls(6);
    expect('abcabcabc').toContain(visited());
  });

  test.each([
    [6, 3, 1],
    [1, 1, 98],
    [0.5, 0.49, 0.01],
    [4, 4, 1],
    [1e308, 1e308, 1e308],
  ])('shares calls as %d to %d to %d', async (a, b, c) => {
    const weights = { a, b, c };
    const { calls, visited } = regions({ pick: 'weighted', weight: (target) => weights[target] });
    await calls(600);
    const all = visited();
    for (const [target, weight] of Object.entries(weights)) {
      const expected = 600 / (a / weight + b / weight + c / weight);
      expect(Math.abs(count(all, target) - expected)).toBeLessThanOrEqual(2);
    }
  });

  test('spreads the share of an ejected target over the others', async () => {
    const { calls } = regions({ pick: 'weighted', trip }, { a: down });
    await calls(3);
    expect(count((await calls(100)).join(''), 'b')).toBe(50);
  });
});

test.each(['weighted', 'fastest'])('under %s, a weight of 0 is a standby', async (pick) => {
  const weight = (target) => (target === 'a' ? 0 : 1);
  const { does, calls } = regions({ pick, weight });
  expect(await calls(50)).not.toContain('a');
  Object.assign(does, { b: down, c: down });
  expect(await calls(1)).toEqual(['a']);
});

describe("'fastest'", () => {
  /** Starts a call every 10 ms, and gives the share of the attempts that `a` got. */
  async function shareOfA({ call, visited }, calls, gapMs = 10) {
    for (let i = 0; i < calls; i++) {
      void call();
      await tick(gapMs);
    }
    const all = visited();
    return count(all, 'a') / all.length;
  }
  const alike = () => ({ a: takes(20), b: takes(20), c: takes(20) });

  test('leaves a target that turns slow, and returns when it is fast again', async () => {
    const setup = regions({ pick: 'fastest' }, alike());
    expect(await shareOfA(setup, 150)).toBeGreaterThan(0.25);
    setup.does.a = takes(200);
    await shareOfA(setup, 30);
    expect(await shareOfA(setup, 400)).toBeLessThan(0.01);
    setup.does.a = takes(20);
    await shareOfA(setup, 450);
    expect(await shareOfA(setup, 150)).toBeGreaterThan(0.25);
  });

  test('finds within two breaks that it is fast again, at 20 calls a second', async () => {
    const setup = regions({ pick: 'fastest' }, { ...alike(), a: takes(200) });
    await shareOfA(setup, 40, 50);
    expect(await shareOfA(setup, 600, 50)).toBeLessThan(0.01);
    setup.does.a = takes(20);
    await shareOfA(setup, 200, 50);
    expect(await shareOfA(setup, 100, 50)).toBeGreaterThan(0.2);
  });

  test('notices a slow target when calls are too many to time them all', async () => {
    const { does, call, visited } = regions({ pick: 'fastest' }, alike());
    const burst = async () => {
      for (let i = 0; i < 150; i++) void call();
      await tick(200);
      return count(visited(), 'a');
    };
    expect(await burst()).toBeGreaterThan(40);
    does.a = takes(200);
    await burst();
    expect(await burst()).toBeLessThan(5);
  });

  test('does not take a target that fails fast for a fast one', async () => {
    const never = consecutiveFailures(1e6);
    const setup = regions({ pick: 'fastest', trip: never }, { ...alike(), a: down });
    await shareOfA(setup, 50);
    expect(await shareOfA(setup, 300)).toBeLessThan(0.02);
  });

  test('keeps away from a target whose calls pile up before any has ended', async () => {
    const setup = regions({ pick: 'fastest' }, { ...alike(), a: takes(1e6) });
    expect(await shareOfA(setup, 200)).toBeLessThan(0.03);
  });

  test('tries a target that failed again after a break, however few the calls', async () => {
    const { does, calls, visited } = regions({ pick: 'fastest' });
    await calls(10);
    does.a = down;
    await calls(10);
    delete does.a;
    await tick(5000);
    visited();
    await calls(20);
    expect(count(visited(), 'a')).toBeGreaterThan(2);
  });
});

describe('setTargets', () => {
  test('keeps the health and the policy of those that stay', async () => {
    const create = vi.fn(() => noOp());
    const { policy, call, states } = regions({ trip, create, nameOf: undefined }, { a: down });
    await call();
    policy.setTargets(['d', 'a']);
    expect(states()).toEqual(['closed', 'open']);
    expect(create.mock.calls.flat()).toEqual(['a', 'b', 'c', 'd']);
    expect(policiesIn(policy, 'circuitBreaker').map(({ name, key }) => [name, key])).toEqual([
      ['failover:0', '0'],
      ['failover:1', '1'],
    ]);
  });

  test('knows a new object by its name', async () => {
    const lookUp = (version) => ['a', 'b'].map((host) => ({ host, version }));
    const policy = failover({ targets: lookUp(1), nameOf: ({ host }) => host });
    policiesIn(policy, 'circuitBreaker')[0].policy.isolate();
    policy.setTargets(lookUp(2));
    expect(await policy.execute((context) => policy.targetOf(context))).toEqual(lookUp(2)[1]);
  });

  test('lets a call in flight finish on its target, or move to a new one', async () => {
    const { policy } = regions();
    const action = (fails) => async (context) => {
      await sleep(10);
      const target = policy.targetOf(context);
      return fails && target === 'a' ? down(target) : target;
    };
    const results = [track(policy.execute(action(false))), track(policy.execute(action(true)))];
    policy.setTargets(['d']);
    await tick(20);
    expect(results.map(({ value }) => value)).toEqual(['a', 'd']);
  });

  test('lets subscribers hear new targets, and not those that left', () => {
    const { policy } = regions();
    const events = record(policy);
    const [{ policy: gone }] = policiesIn(policy, 'circuitBreaker');
    policy.setTargets(['d']);
    gone.isolate();
    policiesIn(policy, 'circuitBreaker')[0].policy.isolate();
    expect(events).toMatchObject([{ type: 'break', target: 'd' }]);
  });

  test('changes nothing if it throws', async () => {
    const create = (target) => (target === 'bad' ? undefined : noOp());
    const { policy, call } = regions({ create });
    expect(() => policy.setTargets([])).toThrow('at least one target');
    expect(() => policy.setTargets(['c', 'bad'])).toThrow('the result of create must be a policy');
    expect(await call()).toBe('a');
  });
});

test.each([
  [{}, 'targets must be a list of at least one target; got undefined'],
  [{ targets: [] }, 'targets must be a list of at least one target; got []'],
  [{ targets: 'postgres://me:secret@db' }, /at least one target; got string$/],
  [{ targets: ['a', undefined] }, 'targets[1] is undefined'],
  [{ targets: ['secret', 'secret'] }, /targets\[0\] and targets\[1\] are the same$/],
  [{ targets: [1, 2], nameOf: () => 'x' }, 'have the same name, "x"'],
  [{ targets: [1], nameOf: (n) => n }, 'the result of nameOf must be a string'],
  [{ targets: [1], pick: 'random' }, 'pick must be "ordered" or "weighted" or "fastest"'],
  [{ targets: [1], weight: () => 1 }, "weight needs pick: 'weighted' or 'fastest'"],
  [{ targets: [1], pick: 'weighted', weight: () => -1 }, 'the result of weight must be a finite'],
  [{ targets: [1], breakMs: -1 }, 'failover: breakMs must be'],
  [{ targets: [1], origins: [] }, 'unknown option "origins"'],
])('refuses %j', (options, message) => {
  expect(() => failover(options)).toThrow(message);
});
