import {
  adaptiveThrottle,
  BulkheadRejectedError,
  handle,
  handleResult,
  ThrottleRejectedError,
  timeout,
  wrap,
} from 'lorikeet';
import { describe, expect, it, vi } from 'vitest';
import { seeded } from '../../../bench/simulate/random.js';
import { failing, held, record, track } from '../../support/calls.js';
import { tick, useFakeClock } from '../../support/clock.js';

useFakeClock();

const succeed = () => 'ok';
/** As `random`, lets every call through. */
const lucky = () => 1;

/** Makes `count` calls one after another, and gives the number that ran. */
async function send(policy, count, action) {
  let ran = 0;
  for (let i = 0; i < count; i++) await policy.executeAndCapture(() => (ran++, action()));
  return ran;
}

describe('how much it sheds', () => {
  it('lets a call through whose draw equals the rate', async () => {
    const policy = adaptiveThrottle({ random: () => 0.9 });
    expect(await send(policy, 30, failing())).toBe(30);
    expect(policy.rejectionRate).toBe(0.9);
  });

  it('draws no random number while nothing is to be shed', async () => {
    const random = vi.fn(lucky);
    expect(await send(adaptiveThrottle({ random }), 30, succeed)).toBe(30);
    expect(random).not.toHaveBeenCalled();
  });

  it('counts a local rejection as a refusal if handle says so', async () => {
    const policy = adaptiveThrottle({ handle: handle(BulkheadRejectedError), random: lucky });
    await send(policy, 20, failing(new BulkheadRejectedError()));
    expect(policy.rejectionRate).toBe(0.9);
  });

  it('sheds nothing before minimumCalls have ended', async () => {
    const policy = adaptiveThrottle({ random: () => 0 });
    expect(await send(policy, 19, failing())).toBe(19);
    expect(policy.rejectionRate).toBe(0);
    expect(await send(policy, 5, failing())).toBe(1);
    expect(policy.rejectionRate).toBe(0.9);
  });

  it('sheds nothing while half the calls are accepted', async () => {
    const policy = adaptiveThrottle({ random: () => 0 });
    let count = 0;
    expect(await send(policy, 1_000, () => (count++ % 2 ? failing()() : 'ok'))).toBe(1_000);
  });

  it.each([
    [2, 60 / 101],
    [1.5, 70 / 101],
    [5, 0],
  ])('with a multiplier of %d and 20 of 100 accepted, sheds %d', async (multiplier, rate) => {
    const policy = adaptiveThrottle({ multiplier, random: lucky });
    await send(policy, 20, succeed);
    await send(policy, 80, failing());
    expect(policy.rejectionRate).toBeCloseTo(rate, 9);
  });

  it('settles at twice what the dependency accepts', async () => {
    const policy = adaptiveThrottle({ random: seeded(1) });
    let sent = 0;
    for (let second = 0; second < 90; second++) {
      let quota = 20;
      const ran = await send(policy, 200, () => (quota-- > 0 ? 'ok' : failing()()));
      if (second >= 60) sent += ran;
      await tick(1_000);
    }
    expect(sent / 30).toBeGreaterThan(36);
    expect(sent / 30).toBeLessThan(44);
  });

  it('stops at maxRejectionRate', async () => {
    const policy = adaptiveThrottle({ maxRejectionRate: 0.5, random: lucky });
    await send(policy, 100, failing());
    expect(policy.rejectionRate).toBe(0.5);
  });

  it.each([1, 100])('at %d calls a second, stops within 7 s of a recovery', async (perSecond) => {
    const policy = adaptiveThrottle({ random: seeded(1) });
    const run = async (seconds, action) => {
      let ran = 0;
      for (let i = 0; i < seconds; i++, await tick(1_000))
        ran += await send(policy, perSecond, action);
      return ran / seconds / perSecond;
    };
    await run(60, failing());
    expect(await run(60, failing())).toBeLessThan(0.3);
    await run(7, succeed);
    expect(await run(10, succeed)).toBe(1);
  });

  it('is not set off again by a lone failure after a recovery', async () => {
    const policy = adaptiveThrottle({ random: lucky });
    await send(policy, 2_000, failing());
    await tick(6_000);
    await send(policy, 199, succeed);
    await send(policy, 1, failing());
    expect(policy.rejectionRate).toBeCloseTo(0.01, 9);
  });

  it('forgets calls after windowMs', async () => {
    const policy = adaptiveThrottle({ windowMs: 1_000, random: lucky });
    await send(policy, 100, failing());
    await tick(1_000);
    await send(policy, 19, failing());
    expect(policy.rejectionRate).toBe(0);
    expect(vi.getTimerCount()).toBe(0);
  });

  it('never sheds a client that is too quiet to fill the sample', async () => {
    const policy = adaptiveThrottle({ random: () => 0 });
    for (let i = 0; i < 100; i++, await tick(2_000))
      expect(await send(policy, 1, failing())).toBe(1);
  });
});

describe('what it counts', () => {
  it('does not take calls in flight for refusals', async () => {
    const policy = adaptiveThrottle({ random: () => 0 });
    await send(policy, 1, failing());
    const action = held();
    for (let i = 0; i < 500; i++) track(policy.execute(action));
    expect(action.runs).toHaveLength(500);
  });

  it('does not judge a burst by its quick errors, while its responses are still to come', async () => {
    const policy = adaptiveThrottle({ random: () => 0 });
    const action = held();
    for (let i = 0; i < 100; i++) track(policy.execute(action));
    const fail = async (from, to) => {
      for (const run of action.runs.slice(from, to)) run.reject(new Error('busy'));
      await tick();
    };
    await fail(0, 50);
    expect(policy.rejectionRate).toBe(0);
    await fail(50, 80);
    expect(policy.rejectionRate).toBeCloseTo(60 / 101, 9);
  });

  it('does not let calls that began long ago hide refusals', async () => {
    const policy = adaptiveThrottle({ random: lucky });
    for (let i = 0; i < 500; i++) track(policy.execute(held()));
    await tick(30_000);
    await send(policy, 20, failing());
    expect(policy.rejectionRate).toBe(0.9);
  });

  it('counts results that the matcher handles, and returns them', async () => {
    const policy = adaptiveThrottle({
      handle: handleResult(async (n) => n === 429),
      random: lucky,
    });
    await send(policy, 19, () => 429);
    await expect(policy.execute(() => 429)).resolves.toBe(429);
    expect(policy.rejectionRate).toBe(0.9);
  });

  it('counts an error that it does not handle as accepted', async () => {
    const policy = adaptiveThrottle({ handle: handle(RangeError), random: lucky });
    await send(policy, 50, failing(new Error('not found')));
    await send(policy, 50, failing(new RangeError('busy')));
    expect(policy.rejectionRate).toBe(0);
  });

  it('counts local rejections and cancellations neither way', async () => {
    const policy = adaptiveThrottle({ random: lucky });
    await send(policy, 20, succeed);
    await send(policy, 100, failing(new BulkheadRejectedError()));
    const controller = new AbortController();
    const { signal } = controller;
    for (let i = 0; i < 100; i++) track(policy.execute(held({ honourSignal: true }), { signal }));
    controller.abort();
    await send(policy, 80, failing());
    expect(policy.rejectionRate).toBeCloseTo(60 / 101, 9);
  });

  it.each(['outside', 'inside'])('counts a hang that a timeout %s ends', async (where) => {
    const throttle = adaptiveThrottle();
    const policy = where === 'outside' ? wrap(timeout(10), throttle) : wrap(throttle, timeout(10));
    for (let i = 0; i < 20; i++) track(policy.execute(held()));
    await tick(10);
    expect(throttle.rejectionRate).toBe(0.9);
  });
});

describe('a shed call', () => {
  it('does not run, and is told with the figures', async () => {
    const onRejected = vi.fn();
    const policy = adaptiveThrottle({ name: 'search', random: () => 0, onRejected });
    await send(policy, 20, failing());
    const events = record(policy);
    const action = vi.fn();
    const { error } = await policy.executeAndCapture(action);
    expect(action).not.toHaveBeenCalled();
    expect(error).toBeInstanceOf(ThrottleRejectedError);
    expect(error).toMatchObject({
      code: 'LORIKEET_THROTTLED',
      policy: 'search',
      message: 'search: shedding 90% of calls (0 of the last 20 were accepted)',
    });
    expect(events).toMatchObject([{ type: 'rejected', error }]);
    expect(onRejected).toHaveBeenCalledExactlyOnceWith(events[0]);
  });

  it('fails clearly if random gives nonsense', async () => {
    const policy = adaptiveThrottle({ random: () => NaN });
    await send(policy, 20, failing());
    await expect(policy.execute(succeed)).rejects.toThrow('adaptiveThrottle: the result of random');
  });
});

it('describes itself', () => {
  expect(adaptiveThrottle().describe()).toEqual({
    kind: 'adaptiveThrottle',
    name: 'adaptiveThrottle',
    settings: { multiplier: 2, minimumCalls: 20, windowMs: 30_000, maxRejectionRate: 0.9 },
    state: { rejectionRate: 0 },
    policies: [],
  });
});

it.each([
  [{ multiplier: 1 }, RangeError, 'multiplier must be a finite number > 1; got 1'],
  [{ multiplier: Infinity }, RangeError, 'multiplier must be a finite number > 1'],
  [{ minimumCalls: 0 }, RangeError, 'minimumCalls must be'],
  [{ windowMs: '5000' }, TypeError, 'windowMs must be'],
  [{ maxRejectionRate: 90 }, RangeError, 'maxRejectionRate must be'],
  [{ handle: () => true }, TypeError, 'handle must be'],
  [{ k: 2 }, TypeError, 'unknown option "k"'],
])('refuses %o', (options, kind, message) => {
  expect(() => adaptiveThrottle(options)).toThrow(kind);
  expect(() => adaptiveThrottle(options)).toThrow(`adaptiveThrottle: ${message}`);
});
