import {
  adaptiveRateLimit,
  bulkhead,
  executeStream,
  handleTransientHttp,
  RateLimitRejectedError,
  retry,
  wrap,
} from 'lorikeet';
import { AsyncLocalStorage } from 'node:async_hooks';
import { describe, expect, it, vi } from 'vitest';
import { failing, held, record } from '../../../support/calls.js';
import { tick, useFakeClock } from '../../../support/clock.js';
import { consume, fed } from '../../../support/streams.js';
import { after, left, limiter, ok, order, refusal, sent, sentAt } from './support.js';

useFakeClock();

const thrown429 = (seconds) => Object.assign(new Error('Slow down'), order(seconds));

describe('one refusal', () => {
  it.each([
    ['a Response', () => new Response(null, order(5))],
    ["an SDK's error", failing(thrown429(5))],
    ['the cause of an error', failing(new Error('Failed', { cause: thrown429(5) }))],
    ["GitHub's 403", { status: 403, headers: left(0, 5) }],
    ['a 429 with only a reset', refusal({ 'ratelimit-reset': '5' })],
  ])('as %s pauses all calls for the time that it names', async (_name, answer) => {
    const { call, calls, state } = limiter();
    call(answer);
    await tick();
    const waiting = calls(3);
    await tick(4_999);
    expect(sent(waiting)).toEqual([]);
    expect(state()).toMatchObject({ queued: 3, pausedMs: 1 });
    await tick(1);
    expect(waiting[0].sentAt).toBe(5_000);
    await tick(5_000);
    expect(sent(waiting)).toHaveLength(3);
    expect(vi.getTimerCount()).toBe(0);
  });

  it.each([
    ['a 503', { status: 503, headers: {} }],
    ['a 403 about permission', { status: 403, headers: left(7, 5) }],
    ['an error', failing()],
    ['a local rejection', failing(new RateLimitRejectedError('Mine', { retryAfterMs: 5_000 }))],
    ['no value', null],
  ])('is not what %s is', async (_name, answer) => {
    const { call } = limiter();
    call(answer);
    await tick();
    expect(call().sentAt).toBe(0);
  });

  it('reaches its own caller unchanged, and begins one pause for all in flight', async () => {
    const { policy, calls } = limiter();
    const events = record(policy);
    const answer = order(5);
    const refused = calls(2, () => after(10, answer));
    await tick(10);
    expect(refused.map(({ value }) => value)).toEqual([answer, answer]);
    expect(events).toMatchObject([{ type: 'pause', pauseMs: 5_000, outcome: { value: answer } }]);
    expect(vi.getTimerCount()).toBe(0);
  });

  it('keeps to the longest Retry-After, whichever comes last', async () => {
    const { call } = limiter();
    call(() => after(10, order(9)));
    call(() => after(20, order(1)));
    await tick(20);
    const next = call();
    await tick(10_000);
    expect(next.sentAt).toBe(9_010);
  });

  it('follows Retry-After rather than a later reset', async () => {
    const { call } = limiter();
    call(refusal({ 'retry-after': '2', ...left(0, 60) }));
    await tick();
    const next = call();
    await tick(2_000);
    expect(next.sentAt).toBe(2_000);
  });

  it('tries again after a minute if Retry-After is for more than an hour', async () => {
    const { call } = limiter();
    call(order(1e9));
    await tick();
    const [second, third] = [call(order(1e9)), call()];
    await tick(180_000);
    expect(sentAt([second, third])).toEqual([60_000, 180_000]);
  });
});

describe('after a pause', () => {
  it('calls are sent in order, at a limited rate', async () => {
    const { call, calls } = limiter();
    calls(10);
    await tick();
    call(order(1));
    await tick();
    const waiting = calls(8);
    await tick(3_000);
    const times = sentAt(waiting);
    expect(times[0]).toBe(1_000);
    for (let i = 1; i < 8; i++) expect(times[i] - times[i - 1]).toBeGreaterThan(80);
  });

  it('retries go first, but behind a higher priority', async () => {
    const again = retry({ retries: 1, handle: handleTransientHttp() });
    const { call } = limiter({}, (policy) => wrap(again, policy));
    const ran = [];
    const refusedOnce =
      (name, ms) =>
      ({ attempt }) =>
        attempt === 1 ? after(ms, order(1)) : ran.push(name);
    call(refusedOnce('early retry', 10));
    call(refusedOnce('late retry', 30));
    await tick(20);
    call(() => ran.push('new'));
    call(() => ran.push('low'), { priority: -1 });
    call(() => ran.push('high'), { priority: 1 });
    await tick(5_000);
    expect(ran).toEqual(['high', 'early retry', 'late retry', 'new', 'low']);
  });

  it('one call at a time tries a server that goes on refusing, ever more seldom', async () => {
    const { calls } = limiter();
    const waiting = calls(100, () => after(10, refusal()));
    await tick(600_000);
    const times = sentAt(sent(waiting));
    expect(times.length).toBeLessThan(25);
    expect(times.at(-1) - times.at(-2)).toBe(60_010);
  });

  it('a call that has been refused twice is not the one to try the server', async () => {
    const again = retry({ retries: 3, handle: handleTransientHttp() });
    const { calls } = limiter({}, (policy) => wrap(again, policy));
    const opensAt = performance.now() + 10_000;
    const all = calls(20, () => after(10, performance.now() < opensAt ? refusal() : ok()));
    await tick(60_000);
    expect(all.map(({ value }) => value.status)).toEqual(Array(20).fill(200));
  });

  it('a first call that never answers holds nobody back', async () => {
    const { call } = limiter();
    call(order(1));
    await tick();
    call(held());
    const next = call();
    await tick(1_500);
    expect(next.state).toBe('fulfilled');
  });

  it('each call runs in its own async context', async () => {
    const storage = new AsyncLocalStorage();
    const { call } = limiter();
    call(order(1));
    await tick();
    const calls = ['a', 'b'].map((id) => storage.run(id, () => call(() => storage.getStore())));
    await tick(2_000);
    expect(calls.map(({ value }) => value)).toEqual(['a', 'b']);
  });
});

it("the reason for an abort is no refusal, though it be another call's 429", async () => {
  const { call } = limiter();
  const controller = new AbortController();
  call(held({ honourSignal: true }), { signal: controller.signal });
  controller.abort(thrown429(60));
  await tick();
  expect(call().sentAt).toBe(0);
});

it('a call that a limit further in rejected uses none of the quota', async () => {
  const { call, state } = limiter({}, (policy) => wrap(policy, bulkhead({ limit: 1 })));
  call(ok(left(5, 60)));
  await tick();
  call(held());
  const refused = call();
  await tick();
  expect(refused.error.code).toBe('LORIKEET_BULKHEAD_FULL');
  expect(state().remaining).toBe(4);
});

describe('a stream', () => {
  it('that is refused after it has begun pauses the other calls', async () => {
    const { policy, call } = limiter();
    const source = fed();
    const stream = consume(executeStream(policy, source));
    await tick();
    source.runs[0].push('a');
    await tick(100);
    source.runs[0].fail(thrown429(2));
    await tick();
    expect(stream).toMatchObject({ items: ['a'], error: { status: 429 } });
    const next = call();
    await tick(2_000);
    expect(next.sentAt).toBe(2_100);
  });

  it('waits for its turn, and holds nobody back while it is read', async () => {
    const policy = adaptiveRateLimit();
    const source = fed();
    for (let i = 0; i < 10; i++) {
      consume(executeStream(policy, source));
      await tick();
      source.runs[i].push('a');
      await tick();
    }
    await policy.execute(() => order(1));
    consume(executeStream(policy, source));
    await tick(999);
    expect(source.runs).toHaveLength(10);
    await tick(1);
    expect(source.runs).toHaveLength(11);
  });
});
