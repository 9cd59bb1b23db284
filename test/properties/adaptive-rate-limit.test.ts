import fc from 'fast-check';
import { adaptiveRateLimit, RateLimitRejectedError, reconfigure } from 'lorikeet';
import { afterEach, beforeEach, expect, it, vi } from 'vitest';
import { after, limiter, ok, sent } from '../policies/rate-limit/adaptive/support.js';
import { record } from '../support/calls.js';
import { tick, useFakeClock } from '../support/clock.js';
import { between, check, oneOf, shape, steps } from './check.js';

useFakeClock();
beforeEach(() => {
  vi.setSystemTime(Date.UTC(2026, 0));
  vi.spyOn(Math, 'random').mockReturnValue(0.5);
});
afterEach(() => void vi.restoreAllMocks());

const HOUR = 3_600_000;
/** The longest wait that a server is believed for. */
const LONGEST_MS = HOUR + 60_000;

const number = fc.oneof(
  { weight: 6, arbitrary: oneOf('0', '0', '1', '2', '5', '60', '3600', '86400') },
  { weight: 2, arbitrary: oneOf('-1', '0.0001', '1767225700', '999999999999999', '9'.repeat(400)) },
  { weight: 1, arbitrary: oneOf('', 'NaN', '1e999', '20ms', '6m0s', '1, 2', '9999-01-01T00:00Z') },
  { weight: 1, arbitrary: fc.string() },
);
const family = (name) =>
  fc.tuple(number, number, number).map(([limit, remaining, reset]) => ({
    [name.replace('*', 'limit')]: limit,
    [name.replace('*', 'remaining')]: remaining,
    [name.replace('*', 'reset')]: reset,
  }));
const dialect = fc.oneof(
  family('x-ratelimit-*'),
  family('x-ratelimit-*-requests'),
  family('x-ratelimit-*-tokens'),
  fc.tuple(number, number, number, number).map(([r, t, q, w]) => ({
    ratelimit: `"a";r=${r};t=${t}`,
    'ratelimit-policy': `"a";q=${q};w=${w}`,
  })),
  number.map((seconds) => ({ 'retry-after': seconds })),
);
const answer = shape({
  status: oneOf(200, 200, 429, 403, 503),
  headers: fc.array(dialect, { maxLength: 3 }).map((all) => Object.assign({}, ...all)),
});
const ms = oneOf(0, 1, 30, 1_000, 70_000);

it('no headers make a call throw or hang, or keep a healthy server from being used', () => {
  const story = shape({
    options: shape({ queue: oneOf(0, 3, 10_000), maxWaitMs: oneOf(Infinity, Infinity, 5_000) }),
    steps: steps({
      call: [8, { answer, latencyMs: ms, priority: between(0, 1) }],
      wait: [4, { ms }],
      abort: [1, { which: fc.nat() }],
      observe: [1, { on: fc.boolean() }],
    }),
  });
  return check(60, story, async ({ options, steps }) => {
    const { policy, call, calls, state } = limiter(options);
    const events = record(policy);
    const made = [];
    for (const step of steps) {
      if (step.do === 'call') {
        const controller = new AbortController();
        const { signal } = controller;
        const tracked = call(() => after(step.latencyMs, step.answer), {
          signal,
          priority: step.priority,
        });
        made.push({ tracked, controller, answer: step.answer });
      } else if (step.do === 'wait') await tick(step.ms);
      else if (step.do === 'abort') made[step.which % made.length]?.controller.abort();
      else reconfigure(policy, { adaptiveRateLimit: { observeOnly: step.on } });
      for (const value of Object.values(state())) expect(value >= 0 && value < Infinity).toBe(true);
    }

    // Each call may bring a Retry-After that holds up the next.
    await tick((made.length + 1) * (LONGEST_MS + 70_000));
    for (const { tracked, controller, answer } of made) {
      if (tracked.state === 'fulfilled') expect(tracked.value).toBe(answer);
      else if (tracked.error instanceof RateLimitRejectedError) {
        expect(tracked.sentAt).toBeUndefined();
        expect(Number.isFinite(tracked.error.retryAfterMs)).toBe(true);
      } else expect([tracked.state, controller.signal.aborted]).toEqual(['rejected', true]);
    }
    for (const { pauseMs = 0 } of events) expect(pauseMs).toBeLessThanOrEqual(LONGEST_MS);
    expect(vi.getTimerCount()).toBe(0);

    reconfigure(policy, {
      adaptiveRateLimit: { observeOnly: false, queue: 1_000, maxWaitMs: Infinity },
    });
    const healthy = calls(150);
    // At the slowest rate these would take twice as long.
    await tick(75 * 60_000);
    expect(sent(healthy)).toHaveLength(150);
  });
});

it('a server that never refuses is held back by a second in all, and nobody is rejected', () => {
  const story = shape({
    options: shape({ queue: oneOf(0, 5, 10_000), maxWaitMs: oneOf(0, 100, Infinity) }),
    bursts: fc.array(shape({ size: between(1, 60), latencyMs: ms, thenMs: between(0, 700) })),
  });
  return check(40, story, async ({ options, bursts }) => {
    const policy = adaptiveRateLimit(options);
    let waiting = 0;
    let since = 0;
    let heldMs = 0;
    const calls = [];
    for (const { size, latencyMs, thenMs } of bursts) {
      for (let i = 0; i < size; i++) {
        if (!waiting++) since = performance.now();
        const action = () => {
          if (!--waiting) heldMs += performance.now() - since;
          return after(latencyMs, ok());
        };
        calls.push(policy.execute(action));
      }
      await tick(thenMs);
    }
    await tick(71_000);
    await Promise.all(calls);
    expect(heldMs).toBeLessThanOrEqual(1_000);
  });
});
