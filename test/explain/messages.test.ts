// What our own errors say without `explain`.
import {
  bulkhead,
  circuitBreaker,
  consecutiveFailures,
  partition,
  retry,
  sleep,
  timeout,
  waitAndRetry,
  wrap,
} from 'lorikeet';
import { describe, expect, it, vi } from 'vitest';
import { failing, track } from '../support/calls.js';
import { useFakeClock } from '../support/clock.js';

const never = () => new Promise(() => {});
const refused = Object.assign(
  new TypeError('to /?token=secret', { cause: { code: 'ECONNREFUSED' } }),
);
const failsOnce = ({ attempt }) => (attempt === 1 ? Promise.reject(refused) : never());

describe('a message', () => {
  useFakeClock();

  async function errorOf(promise) {
    const call = track(promise);
    await vi.runAllTimersAsync();
    return call.error;
  }

  it('names the pipeline, the attempts and the last real failure', async () => {
    const policy = wrap({ name: 'inventory' }, retry(3), timeout({ name: 'attempt', ms: 20 }));
    const error = await errorOf(policy.execute(failsOnce));
    expect(error.message).toBe(
      'attempt: timed out after 20 ms (inventory, 4 attempts, last failure: TypeError ECONNREFUSED)',
    );
    expect([error.code, error.policy, 'cause' in error]).toEqual([
      'LORIKEET_TIMEOUT',
      'attempt',
      false,
    ]);
  });

  it('of a rejection does too', async () => {
    const policy = wrap({ name: 'db' }, retry(), circuitBreaker({ trip: consecutiveFailures(2) }));
    const error = await errorOf(policy.execute(failing({ status: 503 })));
    expect(error.message).toMatch(
      /^circuitBreaker: .* \(db, 3 attempts, last failure: HTTP 503\)$/,
    );
  });

  it('of an open circuit says what opened it, though that was another call', async () => {
    const breaker = circuitBreaker({ trip: consecutiveFailures(1) });
    await errorOf(breaker.execute(failing(refused)));
    expect((await errorOf(breaker.execute(never))).message).toBe(
      'circuitBreaker: the circuit is open for another 5000 ms, after TypeError ECONNREFUSED',
    );
  });

  it('says nothing that the reader knows already', async () => {
    const error = await errorOf(wrap(retry(0), timeout(20)).execute(never));
    expect(error.message).toBe('timeout: timed out after 20 ms');
  });

  it.each([
    ['https://api.example.com:8443', undefined, ' (https://api.example.com:8443)'],
    ['http://[::1]:80', undefined, ' (http://[::1]:80)'],
    ['https://user:secret@example.com', undefined, ''],
    ['https://example.com/secret', undefined, ''],
    ['sk-secret', undefined, ''],
    ['acme', (key) => key, ' (acme)'],
    ['a\nb', (key) => key, ' (a\\u000ab)'],
  ])('shows the key %j only if that is safe', async (key, nameOf, shown) => {
    const keyed = (create) => partition({ key: () => key, nameOf, create });
    for (const policy of [keyed(() => timeout(5)), timeout(5).wrap(keyed(() => retry()))]) {
      const { message } = await errorOf(policy.execute(never));
      expect(message).toBe(`timeout: timed out after 5 ms${shown}`);
    }
  });

  it.each([
    [999, 'timeout: timed out after 50 ms, while waiting in a queue'],
    [30, 'timeout: timed out after 50 ms, 30 ms of it in a queue'],
  ])('says if the time went on a queue that is busy for %d ms', async (busyMs, message) => {
    const slots = bulkhead({ limit: 1, queue: 1 });
    void slots.execute(() => sleep(busyMs));
    expect((await errorOf(timeout(50).wrap(slots).execute(never))).message).toBe(message);
  });

  it('does not blame a queue that came before the timeout', async () => {
    const slots = bulkhead({ limit: 1, queue: 1 });
    void slots.execute(() => sleep(30));
    expect((await errorOf(slots.wrap(timeout(50)).execute(never))).message).not.toContain('queue');
  });

  it('does not call a backoff a queue', async () => {
    const policy = wrap(timeout(50), waitAndRetry({ delayMs: 30 }));
    const { message } = await errorOf(policy.execute(failsOnce));
    expect(message).toBe(
      'timeout: timed out after 50 ms (2 attempts, last failure: TypeError ECONNREFUSED)',
    );
  });
});

describe("a timeout's stack shows the async caller", () => {
  const stops = (context) => sleep(9_999, context);
  it.each([
    ['alone', () => timeout(1), never],
    ['if it is optimistic', () => timeout({ ms: 1, strategy: 'optimistic' }), stops],
    ['inside a retry', () => wrap(retry(2), circuitBreaker(), timeout(1)), never],
    ['around a retry', () => wrap(timeout(5), retry(), bulkhead(1), timeout(9_999)), stops],
  ])('%s', async (_name, make, action) => {
    async function loadBasket() {
      await make().execute(action, { signal: new AbortController().signal });
    }
    const { stack, message } = await loadBasket().catch((error) => error);
    expect(stack).toContain(`TimeoutRejectedError: ${message}\n`);
    expect(stack).toContain('at async loadBasket');
  });
});
