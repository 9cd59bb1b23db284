// Two slips that JavaScript lets through: options that were not awaited, and a factory that was not
// called.
import axios from 'axios';
import * as lorikeet from 'lorikeet';
import { resilientAxios } from 'lorikeet/axios';
import * as chaos from 'lorikeet/chaos';
import { logEvents } from 'lorikeet/telemetry';
import { resilientInterceptor } from 'lorikeet/undici';
import { Agent, request } from 'undici';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { serveInTurn } from '../http/support.js';
import { silentLogger } from '../support/catalogue.js';

const { cache, circuitBreaker, exponentialBackoff, failover, hedge, linearBackoff } = lorikeet;
const { llmFetch, noOp, partition, percentile, resilientFetch, retry, timeout } = lorikeet;
const { standardHttpPolicy, usePolicy, waitAndRetry } = lorikeet;

const refusal = (words) =>
  expect.objectContaining({ name: 'TypeError', message: expect.stringContaining(words) });

describe('a promise in place of options', () => {
  const promise = Promise.resolve({ canRepeat: false });
  const refused = refusal('got a promise');

  it.each(
    `adaptiveBulkhead adaptiveRateLimit adaptiveThrottle bulkhead cache circuitBreaker createContext
    definePolicy dependencyCall exponentialBackoff failover failureRate fallback gate hedge
    linearBackoff llmFetch logging memoryCache noOp partition rateLimit resilientFetch retry
    retryBudget standardHttpPolicy timeout timing waitAndRetry wrap`.split(/\s+/),
  )('is refused by %s', (name) => {
    expect(() => lorikeet[name](promise)).toThrow(refused);
  });

  it.each(
    Object.entries({
      ...chaos,
      resilientInterceptor,
      resilientAxios: (options) => resilientAxios(axios.create(), options),
      percentile: (options) => percentile(0.9, options),
      usePolicy: (options) => usePolicy(noOp(), options),
      logEvents: (options) => logEvents(noOp(), silentLogger, options),
      executeStream: (options) => lorikeet.executeStream(noOp(), () => [], options),
      stream: (stream) => resilientFetch({ stream }),
      auth: (auth) => resilientFetch({ auth }),
      restore: (restore) => circuitBreaker({ restore }),
    }),
  )('is refused by %s', (_name, make) => {
    expect(() => make(promise)).toThrow(refused);
  });

  it.each(
    'totalTimeout retry failover adaptiveRateLimit bulkhead circuitBreaker attemptTimeout'.split(
      ' ',
    ),
  )('is refused as the layer %s', (layer) => {
    expect(() => standardHttpPolicy({ [layer]: promise })).toThrow(refused);
    expect(() => llmFetch({ [layer]: promise })).toThrow(refused);
  });

  it("is refused as llmFetch's stream", () => {
    expect(() => llmFetch({ stream: promise })).toThrow(refused);
  });

  it.each(
    Object.entries({
      execute: (action) => retry().execute(action, promise),
      data: (action) => retry().execute(action, { data: promise }),
      decorate: (action) => retry().decorate(action, () => promise)(),
      dependencyCall: (execute) => lorikeet.dependencyCall({ name: 'a', execute })(1, promise),
      next: (action) =>
        lorikeet.definePolicy({ kind: 'own', run: (next) => next(promise) }).execute(action),
      'a decorated method with a parent'(action) {
        const decorator = usePolicy(retry(), { passContext: true, optionsFromArgs: () => promise });
        return decorator((context) => action(context), { kind: 'method' })(
          lorikeet.createContext(),
        );
      },
    }),
  )('fails a call through %s before its action runs', async (_name, call) => {
    const action = vi.fn();
    await expect(call(action)).rejects.toEqual(refused);
    expect(action).not.toHaveBeenCalled();
  });

  it('is captured by executeAndCapture', async () => {
    expect(await retry().executeAndCapture(() => 1, promise)).toMatchObject({ error: refused });
  });

  it('fails a request before it is sent, in each client', async () => {
    const { url, requests } = await serveInTurn(200);
    const instance = axios.create({ proxy: false });
    resilientAxios(instance);
    const agent = new Agent();
    onTestFinished(() => agent.destroy());
    const dispatcher = agent.compose(resilientInterceptor());
    await expect(resilientFetch()(url, promise)).rejects.toEqual(refused);
    await expect(resilientFetch()(url, { resilience: promise })).rejects.toEqual(refused);
    await expect(instance.get(url, { resilience: promise })).rejects.toEqual(refused);
    await expect(request(url, { dispatcher, resilience: promise })).rejects.toEqual(refused);
    expect(requests).toEqual([]);
  });

  it('is not seen in data that has a field named then', async () => {
    const then = () => 'later';
    const read = (context) => context.get('then')();
    expect(await noOp().execute(read, { data: { then } })).toBe('later');
  });
});

describe('a factory that was not called', () => {
  const refused = refusal('got a factory that was not called');

  it.each(
    Object.entries({
      "waitAndRetry's delayMs": (delayMs) => waitAndRetry({ delayMs }),
      "waitAndRetry's retryAfter": (retryAfter) => waitAndRetry({ retryAfter }),
      "hedge's delayMs": (delayMs) => hedge({ delayMs }),
      "circuitBreaker's breakMs": (breakMs) => circuitBreaker({ breakMs }),
      "timeout's ms": (ms) => timeout({ ms }),
      "cache's ttlMs": (ttlMs) => cache({ ttlMs }),
      "injectLatency's ms": (ms) => chaos.injectLatency({ ms }),
      "a layer's delayMs": (delayMs) => standardHttpPolicy({ retry: { delayMs } }),
      "llmFetch's delayMs": (delayMs) => llmFetch({ retry: { delayMs } }),
      "a failover's breakMs": (breakMs) => failover({ targets: ['a', 'b'], breakMs }),
    }),
  )('is refused as %s', (_name, make) => {
    for (const uncalled of [exponentialBackoff, linearBackoff, percentile]) {
      expect(() => make(uncalled)).toThrow(refused);
    }
    expect(() => make(exponentialBackoff())).not.toThrow();
  });

  it.each(
    `standardHttpPolicy retry waitAndRetry circuitBreaker gate timing logging adaptiveThrottle
    adaptiveBulkhead adaptiveRateLimit`.split(/\s+/),
  )('is refused where a function may give a policy: %s', (name) => {
    const uncalled = lorikeet[name];
    expect(() => resilientFetch({ policy: uncalled })).toThrow(refused);
    expect(() => partition({ key: () => 'a', create: uncalled })).toThrow(refused);
  });

  it.each([
    ['handle', () => retry({ handle: lorikeet.handleTransientHttp })],
    ['handle', () => circuitBreaker({ handle: lorikeet.handleTransientSql })],
    ['trip', () => circuitBreaker({ trip: lorikeet.failureRate })],
    ['trip', () => circuitBreaker({ trip: lorikeet.consecutiveFailures })],
    ['budget', () => retry({ budget: lorikeet.retryBudget })],
    ['provider', () => cache({ ttlMs: 1, provider: lorikeet.memoryCache })],
    ['policy 1', () => lorikeet.wrap(retry, timeout(1))],
  ])('is refused as %s', (option, make) => {
    expect(make).toThrow(refusal(`${option} must be`));
  });

  it('is accepted where its argument is options that it knows', async () => {
    const pool = failover({ targets: [{ name: 'a' }], create: circuitBreaker });
    expect(await pool.execute(() => 'ran')).toBe('ran');
    const method = usePolicy(waitAndRetry)(() => 'ran', { kind: 'method' });
    expect(await method.call({})).toBe('ran');
  });

  it("is not seen in a user's function of the same name", async () => {
    const exponentialBackoff = () => 0;
    const action = vi.fn().mockRejectedValueOnce(new Error('down')).mockResolvedValue('up');
    expect(await waitAndRetry({ delayMs: exponentialBackoff }).execute(action)).toBe('up');
  });
});
