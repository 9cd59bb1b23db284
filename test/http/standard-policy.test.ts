import {
  BrokenCircuitError,
  BulkheadRejectedError,
  consecutiveFailures,
  resilientFetch,
  retryBudget,
  standardHttpPolicy,
} from 'lorikeet';
import { describe, expect, it, vi } from 'vitest';
import { held, record, track } from '../support/calls.js';
import { tick, useFakeClock } from '../support/clock.js';
import { quickFetch, serveInTurn } from './support.js';

const [A, B] = ['https://a.test/', 'https://b.test/'];
const answering = (statusOf) => {
  const fetch = vi.fn(
    async () => new Response(null, { status: statusOf(fetch.mock.calls.length) }),
  );
  return fetch;
};
const flatten = (description) => [description, ...description.policies.flatMap(flatten)];

/** The settings of each layer by its name, once an origin has been called. */
async function settingsOf(overrides) {
  const api = resilientFetch({
    policy: standardHttpPolicy(overrides),
    fetch: answering(() => 200),
  });
  await api(A);
  return Object.fromEntries(
    flatten(api.policy.describe()).map(({ name, settings }) => [name, settings]),
  );
}

describe('its layers', () => {
  it('are, from the outside in, these', async () => {
    const settings = await settingsOf();
    expect(Object.keys(settings).join(' ')).toBe(
      'standardHttpPolicy totalTimeout retry origins origin bulkhead circuitBreaker attemptTimeout',
    );
    expect(settings).toMatchObject({
      totalTimeout: { ms: 30_000 },
      retry: { retries: 3 },
      bulkhead: { limit: 1_000, queue: 10_000 },
      circuitBreaker: { trip: { threshold: 0.9, minimumCalls: 50 } },
      attemptTimeout: { ms: 10_000 },
    });
  });

  it('keep the defaults that an override does not name', async () => {
    const overrides = {
      totalTimeout: { ms: undefined, strategy: 'optimistic' },
      retry: { delayMs: [1, 2] },
      bulkhead: { limit: 5 },
      circuitBreaker: { breakMs: 1 },
    };
    expect(await settingsOf(overrides)).toMatchObject({
      totalTimeout: { ms: 30_000, strategy: 'optimistic' },
      retry: { retries: 2 },
      bulkhead: { limit: 5, queue: 10_000 },
      circuitBreaker: { breakMs: 1, trip: { minimumCalls: 50 } },
    });
  });

  it('take bare numbers', async () => {
    const overrides = { totalTimeout: 9_000, retry: 0, bulkhead: 7, attemptTimeout: 8_000 };
    expect(await settingsOf(overrides)).toMatchObject({
      totalTimeout: { ms: 9_000 },
      retry: { retries: 0 },
      bulkhead: { limit: 7 },
      attemptTimeout: { ms: 8_000 },
    });
  });

  it('can all be turned off', async () => {
    const off = {
      totalTimeout: false,
      retry: false,
      bulkhead: false,
      circuitBreaker: false,
      attemptTimeout: false,
    };
    expect(Object.keys(await settingsOf({ ...off, name: 'bare' }))).toEqual(['bare']);
  });

  it.each([
    [{ timeout: 5 }, 'standardHttpPolicy: unknown option "timeout"'],
    [{ retry: true }, 'standardHttpPolicy: retry must be'],
    [{ totalTimeout: '5000' }, 'standardHttpPolicy: totalTimeout must be'],
    [{ retry: { maxAttempts: 2 } }, 'unknown option "maxAttempts"'],
    [{ bulkhead: { limit: 0 } }, 'bulkhead: limit must be'],
    [{ circuitBreaker: { breakMs: -1 } }, 'circuitBreaker: breakMs must be'],
  ])('reject %j when the policy is built', (overrides, message) => {
    expect(() => standardHttpPolicy(overrides)).toThrow(message);
  });

  it('also run an action that is not a resilient fetch', async () => {
    const { url } = await serveInTurn(503, 200);
    const policy = standardHttpPolicy({ retry: { delayMs: 0 } });
    expect((await policy.execute(({ signal }) => fetch(url, { signal }))).status).toBe(200);
  });
});

describe('on the clock', () => {
  useFakeClock();

  it('gives a hanging origin 10 s an attempt and 30 s in all', async () => {
    const fetch = held();
    const call = track(quickFetch({ fetch }, { retry: { delayMs: 1 } })(A));
    await tick(29_999);
    expect([call.state, fetch.runs.length]).toEqual(['pending', 3]);
    await tick(1);
    expect(call.error).toMatchObject({ name: 'TimeoutRejectedError', policy: 'totalTimeout' });
    expect(vi.getTimerCount()).toBe(0);
  });

  it.each([
    [{ attemptTimeout: 120_000 }, 360_000],
    [{ attemptTimeout: { ms: () => 120_000 } }, 360_000],
    [{ attemptTimeout: 120_000, totalTimeout: { name: 'totalTimeout' } }, 360_000],
    [{ attemptTimeout: 120_000, totalTimeout: 50_000 }, 50_000],
    [{ attemptTimeout: 9_000 }, 30_000],
  ])('under %j, a call may take %d ms in all', async (overrides, totalMs) => {
    const call = track(quickFetch({ fetch: held() }, { retry: { delayMs: 1 }, ...overrides })(A));
    await tick(totalMs - 1);
    expect(call.state).toBe('pending');
    await tick(1);
    expect(call.error).toMatchObject({ policy: 'totalTimeout' });
  });

  it.each([2_000, 30_000])('fails fast once an origin hangs, at a call each %d ms', async (ms) => {
    const api = resilientFetch({ fetch: held() });
    const events = record(api.policy);
    for (let elapsed = 0; elapsed < 300_000; elapsed += ms) {
      track(api(A));
      await tick(ms);
    }
    const refused = events.filter(({ type }) => type === 'rejected');
    expect(events.map(({ type }) => type)).toContain('break');
    expect(refused.length).toBeGreaterThan((0.7 * 300_000) / ms / 2);
  });

  it('opens the circuit of a dead origin at its 50th failure, and no other', async () => {
    const fetch = answering(() => 503);
    const api = quickFetch({ fetch }, { retry: false });
    for (let i = 0; i < 50; i++) await api(`${A}${i}`);
    await expect(api(A)).rejects.toThrow(BrokenCircuitError);
    expect((await api(B)).status).toBe(503);
    await tick(5_000);
    expect((await api(A)).status).toBe(503);
  });

  it.each([
    ['fails three calls in four', (number) => (number % 4 ? 503 : 200)],
    ['throttles every call', () => 429],
  ])('keeps calling an origin that %s', async (_name, statusOf) => {
    const fetch = answering(statusOf);
    const api = quickFetch({ fetch });
    for (let i = 0; i < 50; i++) await api(A);
    expect(fetch).toHaveBeenCalledTimes(200);
  });

  it('throws the rejection of a circuit that opens between retries, and does not retry that', async () => {
    const fetch = vi.fn(() => Promise.reject(new TypeError('Failed to fetch')));
    const api = quickFetch({ fetch }, { circuitBreaker: { trip: consecutiveFailures(2) } });
    const events = record(api.policy);
    await expect(api(A)).rejects.toThrow(BrokenCircuitError);
    expect(events.map(({ type }) => type)).toEqual(['retry', 'break', 'retry', 'rejected']);
  });

  it('has a bulkhead for each origin', async () => {
    const api = quickFetch({ fetch: held() }, { bulkhead: { limit: 1, queue: 0 } });
    const calls = [A, A, B].map((url) => track(api(url)));
    await tick();
    expect(calls.map(({ error }) => error)).toEqual([
      undefined,
      expect.any(BulkheadRejectedError),
      undefined,
    ]);
  });

  it('retries only while a budget lasts', async () => {
    const fetch = answering(() => 503);
    const retry = { delayMs: 0, budget: retryBudget() };
    const api = quickFetch({ fetch }, { retry, circuitBreaker: false });
    const events = record(api.policy);
    for (let i = 0; i < 1_000; i++) await api(A);
    expect(fetch.mock.calls.length).toBeGreaterThan(1_000);
    expect(fetch.mock.calls.length).toBeLessThan(1_200);
    expect(events).toContainEqual(expect.objectContaining({ type: 'give-up', reason: 'budget' }));
  });
});
