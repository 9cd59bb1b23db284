import { AsyncLocalStorage } from 'node:async_hooks';
import { getEventListeners } from 'node:events';
import {
  BrokenCircuitError,
  cache,
  circuitBreaker,
  consecutiveFailures,
  dependencyCall,
  fallback,
  handleResult,
  hedge,
  retry,
  sleep,
  timeout,
  TimeoutRejectedError,
  waitAndRetry,
  wrap,
} from 'lorikeet';
import { describe, expect, it, vi } from 'vitest';
import { failing, held, record, track, typesOf } from '../support/calls.js';
import { tick, useFakeClock } from '../support/clock.js';

function define(options) {
  const call = dependencyCall({ name: 'prices', ...options });
  const events = record(call.policy);
  const reports = () => events.filter(({ type }) => type === 'dependency-call');
  return { call, events, reports };
}

const hanging = (_request, context) => sleep(Infinity, context);

describe('on a fake clock', () => {
  useFakeClock();

  it('passes the request and context, and reports a success with its duration', async () => {
    const { call, events } = define({
      execute: (id, context) => sleep(40).then(() => [id, context.operationKey]),
    });
    const calls = Promise.all([call(7), call(8, { operationKey: 'bulk' })]);
    await tick(40);
    expect(await calls).toEqual([
      [7, 'prices'],
      [8, 'bulk'],
    ]);
    const report = { policy: 'prices', pipeline: 'prices', status: 'succeeded', durationMs: 40 };
    expect(events).toMatchObject([report, report]);
    expect(vi.getTimerCount()).toBe(0);
  });

  it('passes on the same error, and reports a failure', async () => {
    const error = new Error('boom');
    const { call, events } = define({ execute: failing(error) });
    await expect(call()).rejects.toBe(error);
    expect(events).toMatchObject([{ status: 'failed', outcome: { threw: true, error } }]);
  });

  it('walks away from a hung call after 5 seconds', async () => {
    const { call, reports } = define({ execute: held() });
    const result = track(call());
    await tick(5_000);
    expect(result.error).toBeInstanceOf(TimeoutRejectedError);
    expect(result.error.policy).toBe('prices');
    expect(reports()).toMatchObject([{ status: 'failed', durationMs: 5_000 }]);
  });

  it('times all attempts together, and gives the fallback a live signal', async () => {
    const { call, events, reports } = define({
      execute: (_request, context) => sleep(40, context).then(failing()),
      policy: waitAndRetry({ delayMs: 10, retries: 9 }),
      timeoutMs: 120,
      fallback: ({ error, context }) => [error.name, context.signal.aborted],
    });
    const result = track(call());
    await tick(120);
    expect(result.value).toEqual(['TimeoutRejectedError', false]);
    expect(typesOf(events)).toEqual(['retry', 'retry', 'timeout', 'fallback', 'dependency-call']);
    expect(reports()).toMatchObject([{ status: 'fallback', durationMs: 120 }]);
  });

  it('gives each of many concurrent calls its own request, error and status', async () => {
    const { call, reports } = define({
      execute: (n) => sleep(10 - n).then(n % 2 ? failing(`error ${n}`) : () => n),
      fallback: ({ request, error }) => `${request}: ${error}`,
    });
    const results = Promise.all([0, 1, 2, 3].map((n) => call(n)));
    await tick(10);
    expect(await results).toEqual([0, '1: error 1', 2, '3: error 3']);
    expect(reports().map(({ status }) => status)).toEqual([
      'fallback',
      'succeeded',
      'fallback',
      'succeeded',
    ]);
  });

  it('reports a failure when the fallback declines', async () => {
    const declined = new Error('no substitute');
    const { call, reports } = define({ execute: failing(), fallback: failing(declined) });
    await expect(call()).rejects.toBe(declined);
    expect(reports()).toMatchObject([{ status: 'failed' }]);
  });

  it('reports a retried call once, and a fallback inside its policy as a fallback', async () => {
    const execute = vi.fn(() => 'ok').mockRejectedValueOnce(new Error('boom'));
    const retried = define({ execute, policy: retry() });
    const replaced = define({ execute: failing(), policy: fallback({ value: 0 }) });
    await Promise.all([retried.call(), replaced.call()]);
    expect(retried.reports()).toMatchObject([{ status: 'succeeded' }]);
    expect(replaced.reports()).toMatchObject([{ status: 'fallback' }]);
  });

  it("reports a success when a hedge beats an inner fallback's result", async () => {
    const { call, reports } = define({
      execute: (_request, { attempt }) => (attempt === 1 ? Promise.reject(new Error()) : 'real'),
      policy: wrap(hedge({ delayMs: 10, handle: handleResult(null) }), fallback({ value: null })),
    });
    expect(await call()).toBe('real');
    expect(reports()).toMatchObject([{ status: 'succeeded' }]);
  });

  it('trips a breaker on timeouts, and then falls back at once', async () => {
    const { call } = define({
      execute: held(),
      policy: circuitBreaker({ trip: consecutiveFailures(1) }),
      timeoutMs: 10,
      fallback: ({ error }) => error,
    });
    void call();
    await tick(10);
    expect(await call()).toBeInstanceOf(BrokenCircuitError);
  });

  it('passes execute options on to its policy', async () => {
    const execute = vi.fn((id) => id);
    const { call } = define({ execute, policy: cache({ ttlMs: 1_000 }) });
    expect([await call(1, { cacheKey: 'k' }), await call(2, { cacheKey: 'k' })]).toEqual([1, 1]);
  });

  it('reports an abort as cancelled, with no fallback and nothing left behind', async () => {
    const substitute = vi.fn();
    const { call, events } = define({ execute: hanging, fallback: substitute });
    const controller = new AbortController();
    const result = call(1, { signal: controller.signal });
    controller.abort('left');
    await expect(result).rejects.toBe('left');
    await expect(call(2, { signal: controller.signal })).rejects.toBe('left');
    expect(events).toMatchObject([{ status: 'cancelled' }]);
    expect(substitute).not.toHaveBeenCalled();
    expect(vi.getTimerCount()).toBe(0);
    expect(getEventListeners(controller.signal, 'abort')).toEqual([]);
  });

  it("takes a parent's deadline for a cancellation", async () => {
    const { call, events } = define({ execute: hanging, fallback: () => 'substitute' });
    track(timeout(50).execute((parent) => call(1, { parent })));
    await tick(50);
    expect(events).toMatchObject([{ status: 'cancelled', durationMs: 50 }]);
  });

  it("keeps a nested call's request and status apart from its parent's", async () => {
    const inner = define({ name: 'stock', execute: failing(), fallback: ({ request }) => request });
    const outer = define({ execute: (id, parent) => inner.call(id + 1, { parent }) });
    expect(await outer.call(1)).toBe(2);
    const [[nested], [parent]] = [inner.reports(), outer.reports()];
    expect([nested.status, parent.status]).toEqual(['fallback', 'succeeded']);
    expect(nested.context.correlationId).toBe(parent.context.correlationId);
  });
});

it("runs the fallback in its own call's async context after a timeout", async () => {
  const storage = new AsyncLocalStorage();
  const { call } = define({ execute: hanging, timeoutMs: 1, fallback: () => storage.getStore() });
  expect(await Promise.all([1, 2].map((id) => storage.run(id, call)))).toEqual([1, 2]);
});

it('has its name, and describes its layers', () => {
  const { call } = define({ execute() {}, fallback() {}, policy: retry() });
  expect(call.name).toBe('prices');
  expect(call.policy.describe()).toMatchObject({
    kind: 'dependencyCall',
    name: 'prices',
    policies: [
      { kind: 'fallback' },
      { kind: 'timeout', settings: { ms: 5_000, strategy: 'pessimistic' } },
      { kind: 'retry' },
    ],
  });
});

it.each([
  [{ name: undefined }, 'dependencyCall: name must be a string; got undefined'],
  [{ execute: undefined }, 'dependencyCall: execute must be a function'],
  [{ fallback: [] }, 'dependencyCall: fallback must be a function'],
  [{ policy: retry }, 'dependencyCall: policy must be a policy'],
  [{ timeoutMs: '5000' }, 'dependencyCall: timeoutMs must be a number >= 0; got "5000"'],
  [{ timeout: 5 }, 'dependencyCall: unknown option "timeout"'],
])('refuses the options %o', (options, message) => {
  expect(() => define({ execute() {}, ...options })).toThrow(message);
});

it('rejects, and does not throw, on bad execute options', async () => {
  await expect(define({ execute() {} }).call(1, { timeoutMs: 5 })).rejects.toThrow(TypeError);
});
