import { adaptiveRateLimit, RateLimitRejectedError, reconfigure, timeout, wrap } from 'lorikeet';
import { getEventListeners } from 'node:events';
import { afterEach, describe, expect, it, vi } from 'vitest';
import { held, record, typesOf } from '../../../support/calls.js';
import { tick, useFakeClock } from '../../../support/clock.js';
import { after, left, limiter, ok, order, perSecond, sent } from './support.js';

useFakeClock();
afterEach(() => void vi.restoreAllMocks());

/** A limiter that has just been told to wait five seconds. */
async function paused(options?, around?) {
  const made = limiter(options, around);
  made.call(order(5));
  await tick();
  return made;
}

it('describes its defaults', () => {
  expect(adaptiveRateLimit().describe()).toMatchObject({
    kind: 'adaptiveRateLimit',
    settings: { queue: 10_000 },
    state: { queued: 0, pausedMs: 0 },
  });
});

it.each([{ queue: -1 }, { maxWaitMs: NaN }, { read: 1 }, { observeOnly: 'yes' }, { limit: 5 }])(
  'throws at once for %o',
  (options) => expect(() => adaptiveRateLimit(options)).toThrow(Object.keys(options)[0]),
);

describe('a call whose turn comes too late', () => {
  const within = (ms) => (policy) => wrap(timeout(ms), policy);

  describe.each([
    ['maxWaitMs', (ms) => [{ maxWaitMs: ms }]],
    ['its deadline', (ms) => [{}, within(ms)]],
  ])('for %s', (_name, limitedTo) => {
    it('is rejected at once, with the time to wait', async () => {
      const { call } = await paused(...limitedTo(3_000));
      await tick(1_000);
      const late = call();
      await tick();
      expect(late.error).toBeInstanceOf(RateLimitRejectedError);
      expect(late.error.retryAfterMs).toBe(4_000);
      expect(late.sentAt).toBeUndefined();
      await tick(1_500);
      const inTime = call();
      await tick(2_500);
      expect(inTime.sentAt).toBe(5_000);
    });

    it('is rejected as soon as a longer pause shows that', async () => {
      const { call } = limiter(...limitedTo(3_000));
      call(() => after(10, order(1)));
      call(() => after(500, order(60)));
      await tick(10);
      const waiting = call();
      await tick(490);
      expect(waiting.error).toMatchObject({ code: 'LORIKEET_RATE_LIMITED', retryAfterMs: 60_000 });
      expect(vi.getTimerCount()).toBe(0);
    });

    it('is rejected for the calls that are ahead of it', async () => {
      const { call, calls } = limiter(...limitedTo(15_000));
      call(ok({ ratelimit: '"a";r=0;t=10', 'ratelimit-policy': '"a";q=3;w=10' }));
      await tick();
      const all = calls(5);
      await tick();
      expect(all.map(({ error }) => error?.retryAfterMs > 15_000)).toEqual(
        [0, 0, 0, 1, 1].map(Boolean),
      );
    });
  });
});

describe('the queue', () => {
  it('rejects a call when it is full, and tells onRejected', async () => {
    const onRejected = vi.fn();
    const { calls } = await paused({ queue: 2, onRejected, name: 'api' });
    const [, , extra] = calls(3);
    await tick();
    expect(extra.error.message).toMatch(/^api: .*the queue is full/);
    expect(extra.error.retryAfterMs).toBe(5_000);
    expect(onRejected.mock.calls).toMatchObject([[{ type: 'rejected', error: extra.error }]]);
  });

  it('drops its lowest waiter for a higher call', async () => {
    const { call } = await paused({ queue: 2 });
    const [low, usual, high] = [-1, 0, 1].map((priority) => call(ok(), { priority }));
    await tick(6_000);
    expect(low.error.message).toContain('higher priority');
    expect(high.sentAt).toBeLessThan(usual.sentAt);
  });

  it('lets a cancelled waiter go, with its timer and its listener', async () => {
    const { call, state } = await paused({ maxWaitMs: 10_000 });
    const controller = new AbortController();
    const waiting = call(ok(), { signal: controller.signal });
    controller.abort();
    await tick();
    expect(waiting.error).toBe(controller.signal.reason);
    expect(state().queued).toBe(0);
    expect(vi.getTimerCount()).toBe(0);
    expect(getEventListeners(controller.signal, 'abort')).toEqual([]);
  });
});

describe('read', () => {
  it.each([
    ['a refusal with a wait', () => ({ retryAfterMs: 7_000 })],
    ['what remains', () => ({ remaining: 0, resetMs: 7_000 })],
    ['a promise', async () => ({ refused: true, retryAfterMs: 7_000 })],
  ])('may give %s', async (_name, reading) => {
    const { call } = limiter({ read: ({ value }) => (value === 'slow' ? reading() : undefined) });
    const first = call('slow');
    await tick();
    const next = call();
    await tick(7_000);
    expect([first.value, next.sentAt]).toEqual(['slow', 7_000]);
  });

  it('may say that a 429 is no refusal', async () => {
    const { call } = await paused({ read: () => ({ refused: false }) });
    expect(call().sentAt).toBe(0);
  });

  it.each([
    ['nothing', () => undefined, 0],
    ['numbers that are junk', () => ({ retryAfterMs: NaN, remaining: -1 }), 0],
    ['a misspelt field', () => ({ retryAfter: 1 }), 1],
    ['no object', () => 7, 1],
    ['a rejection', () => Promise.reject(new Error('bug')), 1],
    ['an exception', () => JSON.parse('{'), 1],
  ])('leaves the outcome to the usual reader if it gives %s', async (_name, read, reports) => {
    const report = vi.spyOn(console, 'error').mockImplementation(() => {});
    const { call, state } = limiter({ read });
    const refused = call(order(5));
    await tick();
    expect(refused.value.status).toBe(429);
    expect(state().pausedMs).toBe(5_000);
    expect(report).toHaveBeenCalledTimes(reports);
  });

  it('cannot hold a call that has been cancelled', async () => {
    const { call, state } = limiter({ read: () => new Promise(() => {}) });
    const controller = new AbortController();
    const reading = call(order(5), { signal: controller.signal });
    await tick();
    controller.abort();
    await tick();
    expect(reading.state).not.toBe('pending');
    expect(state().pausedMs).toBe(5_000);
  });
});

describe('observeOnly', () => {
  it('runs every call at once, and reports those that it would reject', async () => {
    const { policy, calls } = await paused({ observeOnly: true, queue: 2 });
    const events = record(policy);
    expect(sent(calls(5, held()))).toHaveLength(5);
    expect(events).toMatchObject(Array(3).fill({ type: 'rejected', observeOnly: true }));
    expect(vi.getTimerCount()).toBe(0);
  });

  it('reports nothing of a server that never refuses', async () => {
    const { policy, calls } = limiter({ observeOnly: true, queue: 0 });
    const events = record(policy);
    expect(sent(calls(100, held()))).toHaveLength(100);
    expect(typesOf(events)).toEqual([]);
  });

  it('leaves no debt for the calls that it let through', async () => {
    const { policy, call, calls } = await paused({ observeOnly: true });
    await tick(5_000);
    call();
    await tick();
    calls(20);
    await tick();
    reconfigure(policy, { adaptiveRateLimit: { observeOnly: false } });
    const next = call();
    await tick(250);
    expect(next.state).toBe('fulfilled');
  });
});

describe('reconfigure', () => {
  it('keeps the pause and the waiters, and applies the new queue to later calls', async () => {
    const { policy, call, calls } = await paused();
    const waiting = calls(3);
    reconfigure(policy, { adaptiveRateLimit: { queue: 1 } });
    const extra = call();
    await tick(4_999);
    expect(extra.error).toBeInstanceOf(RateLimitRejectedError);
    expect(sent(waiting)).toEqual([]);
    await tick(1_000);
    expect(sent(waiting)).toHaveLength(3);
  });

  it('frees the waiters when observeOnly is turned on', async () => {
    const { policy, calls } = await paused();
    const waiting = calls(3);
    reconfigure(policy, { adaptiveRateLimit: { observeOnly: true } });
    await tick();
    expect(sent(waiting)).toHaveLength(3);
    expect(vi.getTimerCount()).toBe(0);
  });

  it('acts on what was learned when observeOnly is turned off', async () => {
    const server = perSecond(2, (remaining) => left(remaining, 1));
    const { policy, call, calls } = limiter({ observeOnly: true });
    calls(2, server.answer);
    await tick(10);
    reconfigure(policy, { adaptiveRateLimit: { observeOnly: false } });
    const next = call(server.answer);
    await tick(1_100);
    expect(next.value.status).toBe(200);
  });

  it('changes nothing for a wrong value', () => {
    const policy = adaptiveRateLimit();
    const settings = { adaptiveRateLimit: { queue: 1, maxWaitMs: -1 } };
    expect(() => reconfigure(policy, settings)).toThrow('maxWaitMs');
    expect(policy.describe().settings.queue).toBe(10_000);
  });
});
