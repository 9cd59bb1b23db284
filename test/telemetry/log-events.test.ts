import axios from 'axios';
import { describe, expect, it, vi } from 'vitest';
import {
  cache,
  circuitBreaker,
  consecutiveFailures,
  definePolicy,
  dependencyCall,
  fallback,
  logging,
  retry,
  waitAndRetry,
  wrap,
} from 'lorikeet';
import { logEvents } from 'lorikeet/telemetry';
import { failing } from '../support/calls.js';
import { consoleLogger, pinoLogger, winstonLogger } from '../support/loggers.js';
import { serve } from '../support/server.js';

describe.each([
  ['pino', pinoLogger],
  ['winston', winstonLogger],
  ['the console', consoleLogger],
])('logEvents with %s', (_name, create) => {
  function logged(source, options) {
    const { logger, lines } = create();
    return { lines, detach: logEvents(source, logger, options) };
  }

  it('writes one structured line for an event', async () => {
    const policy = wrap({ name: 'api' }, waitAndRetry({ delayMs: [1] }));
    const { lines } = logged(policy);
    const error = new TypeError('fetch failed', { cause: { code: 'ECONNRESET' } });
    const { context } = await policy.executeAndCapture(
      ({ attempt }) => (attempt === 1 ? Promise.reject(error) : 'rows'),
      { operationKey: 'getUser' },
    );
    expect(lines()).toEqual([
      {
        level: 'info',
        message: 'lorikeet: retrying',
        event: 'retry',
        pipeline: 'api',
        policy: 'waitAndRetry',
        correlationId: context.correlationId,
        operationKey: 'getUser',
        attempt: 1,
        retriesLeft: 1,
        delayMs: 1,
        errorType: 'TypeError',
        errorCode: 'ECONNRESET',
      },
    ]);
  });

  it('gives each event a level that suits it, with or without a call', async () => {
    const breaker = circuitBreaker({ trip: consecutiveFailures(1), breakMs: 600_000 });
    const policy = wrap(fallback({ value: 0 }), cache({ ttlMs: 1 }), retry(), breaker);
    const { lines } = logged(policy);
    await policy.execute(failing(), { cacheKey: 'k' });
    breaker.reset();
    breaker.isolate();
    expect(lines().map(({ level, event }) => `${level} ${event}`)).toEqual([
      'debug cache-miss',
      'error break',
      'info retry',
      'warn rejected',
      'warn fallback',
      'info reset',
      'warn break',
    ]);
    expect(lines()[3].retryAfterMs).toBeGreaterThan(0);
    expect(lines()[6]).not.toHaveProperty('breakMs');
  });

  it('reports a dependency call that failed as an error', async () => {
    const call = dependencyCall({ name: 'users', execute: (action) => action() });
    const { lines } = logged(call);
    await call(() => 1);
    await call(failing()).catch(() => undefined);
    expect(lines()).toMatchObject([
      { level: 'debug', pipeline: 'users', detail: 'succeeded', durationMs: expect.any(Number) },
      { level: 'error', pipeline: 'users', detail: 'failed', errorType: 'Error' },
    ]);
  });

  it('takes other levels and another name, and stops when detached', async () => {
    const policy = retry(1);
    const levels = { retry: false, 'give-up': 'error' };
    const { lines, detach } = logged(policy, { name: 'api', levels });
    await policy.executeAndCapture(failing());
    detach();
    await policy.executeAndCapture(failing());
    expect(lines()).toMatchObject([{ level: 'error', pipeline: 'api', detail: 'exhausted' }]);
  });

  it("lets no header, query string or body of a real client's error through", async () => {
    const { url } = await serve((_request, response) => {
      response.writeHead(503, { 'set-cookie': 'id=secret' }).end('secret');
    });
    const policy = wrap(fallback({ value: 0 }), cache({ ttlMs: 1 }), retry(1));
    const { lines } = logged(policy);
    const address = `${url}/?token=secret`;
    const config = { headers: { authorization: 'Bearer secret' }, proxy: false };
    await policy.execute(() => axios.get(address, config), { cacheKey: address });
    expect(lines().filter(({ status }) => status === 503)).toHaveLength(3);
    expect(JSON.stringify(lines())).not.toContain('secret');
  });

  it("keeps a custom event's numbers apart from the logger's fields, and drops its text", async () => {
    const fields = { level: 3, cached: true, token: 'secret', headers: { cookie: 'secret' } };
    const run = (next, _context, emit) => (emit('audited', fields), next());
    const policy = definePolicy({ kind: 'audit', run });
    const { lines } = logged(policy);
    await policy.execute(() => 1);
    expect(lines()).toMatchObject([{ level: 'info', event: 'custom', detail: 'audited' }]);
    expect(lines()[0].fields).toEqual({ level: 3, cached: true });
  });

  it('keeps odd characters in a name as text, for the logging policy too', async () => {
    const name = '100%s %d\n"\u001b[31m';
    const { logger, lines } = create();
    const policy = retry({ name, retries: 0 });
    logEvents(policy, logger);
    await wrap(logging({ name, logger }), policy).executeAndCapture(failing());
    expect(lines()).toMatchObject([
      { policy: name, errorType: 'Error' },
      { policy: name, errorType: 'Error' },
    ]);
  });
});

it.each([pinoLogger, winstonLogger])('builds no line below the level of %o', async (create) => {
  const { logger, lines } = create('warn');
  const info = vi.spyOn(logger, 'info');
  const policy = retry(1);
  logEvents(policy, logger);
  await policy.executeAndCapture(failing());
  expect(info).not.toHaveBeenCalled();
  expect(lines()).toMatchObject([{ event: 'give-up' }]);
});

it('gives any other logger the message and then the fields', async () => {
  const logger = { debug: vi.fn(), info: vi.fn(), warn: vi.fn(), error: vi.fn() };
  const policy = retry(0);
  logEvents(policy, logger);
  await policy.executeAndCapture(failing());
  expect(logger.warn.mock.calls).toMatchObject([
    ['lorikeet: no further attempt', { event: 'give-up' }],
  ]);
});

it('reports an async logger that rejects, once', async () => {
  const report = vi.spyOn(console, 'error').mockImplementation(() => undefined);
  const write = failing();
  const policy = retry(2);
  logEvents(policy, { debug: write, info: write, warn: write, error: write });
  expect(await policy.execute(({ attempt }) => (attempt < 3 ? write() : 'rows'))).toBe('rows');
  expect(report).toHaveBeenCalledOnce();
});
