import { Console } from 'node:console';
import { format } from 'node:util';
import axios from 'axios';
import pino from 'pino';
import { Agent, request } from 'undici';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import winston from 'winston';
import {
  cache,
  createContext,
  dependencyCall,
  executeStream,
  hedge,
  logging,
  resilientFetch,
  retry,
  timing,
  usePolicy,
  wrap,
} from 'lorikeet';
import { resilientAxios } from 'lorikeet/axios';
import { logEvents, openTelemetry } from 'lorikeet/telemetry';
import { resilientInterceptor } from 'lorikeet/undici';
import { failing } from '../support/calls.js';
import { capture, plainLogger } from '../support/loggers.js';
import { serve } from '../support/server.js';
import { realTracer } from '../support/tracer.js';

/** Text that would start a line or a header, or steer a terminal or a formatter. */
const ODD_IDS = [
  'a\r\nx-forged: 1',
  'a\nlorikeet: circuit closed',
  'a\u2028b\u2029c\u0085d\ve\ff',
  'a\u001b[2K\u009b31m\u0000\u007f\u202e',
  '%s %d %j %o %c %%',
  '","level":"forged',
  'é😀\ud800',
  'a'.repeat(100_000),
];

const PRINTABLE = /^[ -~]*$/;

const failsOnce = ({ attempt }) => (attempt === 1 ? failing()() : 'rows');

const beforeAttempt = ({ headers, context }) => headers.set('x-request-id', context.correlationId);

/** Each makes a client, and gives it with a function that sends a GET with these `resilience` options. */
const TRANSPORTS = {
  fetch(options) {
    const client = resilientFetch(options);
    return { client, get: async (url, resilience) => (await client(url, { resilience })).text() };
  },
  axios(options) {
    const instance = axios.create({ proxy: false });
    const client = resilientAxios(instance, options);
    return { client, get: (url, resilience) => instance.get(url, { resilience }) };
  },
  undici(options) {
    const [client, agent] = [resilientInterceptor(options), new Agent()];
    onTestFinished(() => agent.destroy());
    const dispatcher = agent.compose(client);
    const get = async (url, resilience) =>
      (await request(url, { dispatcher, resilience })).body.text();
    return { client, get };
  },
};

/** A server that refuses every other request. */
const flakyServer = () =>
  serve((_request, response, { number }) => {
    response.writeHead(number % 2 ? 503 : 200, { 'retry-after': '0' }).end();
  });

/** One logger and one tracer. `watch` attaches both to a policy, under a name. */
function observers() {
  const [{ logger, lines }, { tracer, spans }] = [plainLogger(), realTracer()];
  function watch(name, source) {
    logEvents(source, logger, { name });
    openTelemetry(source, { tracer, name });
    return source;
  }
  const spanIds = () => spans().map((span) => span.attributes['lorikeet.correlation.id']);
  return { watch, logger, lines, spanIds };
}

const distinct = (values) => [...new Set(values)];

describe('one id', () => {
  it('reaches every line and span of a request, through every kind of nested call', async () => {
    const { watch, logger, lines, spanIds } = observers();
    const retrying = (name) => watch(name, retry(1));
    const { url, requests } = await flakyServer();
    const clients = Object.entries(TRANSPORTS).map(([name, create]) => {
      const { client, get } = create({ retry: { delayMs: 0 }, beforeAttempt });
      watch(name, client);
      return get;
    });
    const deepest = retrying('deepest');
    const dependency = dependencyCall({
      name: 'dependency',
      execute: (_request, parent) => deepest.execute(failing(), { parent }),
      fallback: () => 'default',
    });
    watch('dependency', dependency);
    const decorated = retrying('decorated').decorateWithContext(failsOnce, (parent) => ({
      parent,
    }));
    const method = usePolicy(retrying('method'), { passContext: true })(failsOnce, {
      kind: 'method',
    });
    const hedged = watch('hedge', hedge({ delayMs: Infinity }));
    const streamed = retrying('stream');
    let opened = 0;
    async function* breaksOffOnce() {
      yield 'item';
      if (!opened++) throw new Error('lost');
    }
    const cached = watch('cache', wrap(cache({ ttlMs: 60_000 }), retry(1)));
    const page = watch('page', wrap(logging({ logger }), timing()));

    async function render(parent) {
      await dependency(undefined, { parent });
      await decorated(parent);
      await method(parent);
      await hedged.execute(failsOnce, { parent: createContext({ parent }) });
      for (const get of clients) await get(url, { parent });
      const stream = await executeStream(streamed, breaksOffOnce, { parent, resume: true });
      for await (const item of stream) expect(item).toBe('item');
      for (let i = 0; i < 2; i++) await cached.execute(failsOnce, { parent, cacheKey: 'k' });
      throw new Error('the template is broken');
    }
    await expect(page.execute(render, { correlationId: 'req-7' })).rejects.toThrow('template');

    expect(distinct(lines.map((line) => line.pipeline ?? line.policy))).toEqual([
      'deepest',
      'dependency',
      'decorated',
      'method',
      'hedge',
      'fetch',
      'axios',
      'undici',
      'stream',
      'cache',
      'page',
      'logging',
    ]);
    expect(distinct(lines.map((line) => line.correlationId))).toEqual(['req-7']);
    expect(spanIds()).toEqual(Array(12).fill('req-7'));
    expect(requests.map(({ headers }) => headers['x-request-id'])).toEqual(Array(6).fill('req-7'));
  });

  it('can be given to a dependency call, a decorated function or method, and a stream', async () => {
    const { watch, lines, spanIds } = observers();
    const policy = watch('api', timing());
    const optionsFromArgs = (correlationId) => ({ correlationId });
    await dependencyCall({ name: 'users', execute: () => 1, policy })(1, { correlationId: 'a' });
    await policy.decorate(() => 1, optionsFromArgs)('b');
    await usePolicy(policy, { optionsFromArgs })(async () => 1, { kind: 'method' })('c');
    async function* items() {
      yield 1;
    }
    for await (const item of await executeStream(policy, items, { correlationId: 'd' })) {
      expect(item).toBe(1);
    }
    expect(lines.map((line) => line.correlationId)).toEqual([...'abcd']);
    expect(spanIds()).toEqual([...'abcd']);
  });

  it("is on a shared load's lines if its call began the load", async () => {
    const { watch, lines } = observers();
    const policy = watch('api', wrap(cache({ ttlMs: 60_000 }), retry(1)));
    const get = (correlationId) => policy.execute(failsOnce, { cacheKey: 'k', correlationId });
    await Promise.all([get('first'), get('second')]);
    await vi.waitUntil(() => lines.some(({ event }) => event === 'cache-put'));
    expect(lines.map((line) => `${line.event} ${line.correlationId}`).sort()).toEqual([
      'cache-miss first',
      'cache-miss second',
      'cache-put first',
      'retry first',
    ]);
  });

  it("is on a background refresh's lines after its call has ended", async () => {
    vi.useFakeTimers({ toFake: ['Date', 'performance'] });
    onTestFinished(() => void vi.useRealTimers());
    const { watch, lines } = observers();
    const policy = wrap(cache({ ttlMs: 1_000, staleWhileRevalidateMs: 60_000 }), retry(0));
    await policy.execute(() => 'old', { cacheKey: 'k', correlationId: 'earlier' });
    vi.advanceTimersByTime(2_000);
    watch('api', policy);
    expect(await policy.execute(failing(), { cacheKey: 'k', correlationId: 'later' })).toBe('old');
    await vi.waitUntil(() => lines.some(({ event }) => event === 'cache-error'));
    const refresh = lines.filter(({ event }) => event !== 'cache-put');
    expect(refresh.map((line) => `${line.event} ${line.correlationId}`).sort()).toEqual([
      'cache-error later',
      'cache-hit later',
      'give-up later',
    ]);
  });
});

describe.each(Object.entries(TRANSPORTS))('given to a request of %s', (_name, create) => {
  it('is on its lines, its span and its header, and adds no other header', async () => {
    const { url, requests } = await flakyServer();
    const { client, get } = create({ retry: { delayMs: 0 }, beforeAttempt });
    const { watch, lines, spanIds } = observers();
    watch('api', client);
    await get(url, { correlationId: 'req-7' });
    expect(distinct(lines.map((line) => line.correlationId))).toEqual(['req-7']);
    for (const correlationId of ODD_IDS) await get(url, { correlationId });

    const sent = distinct(requests.map(({ headers }) => headers['x-request-id']));
    expect(sent).toHaveLength(1 + ODD_IDS.length);
    expect(distinct(lines.map((line) => line.correlationId))).toEqual(sent);
    expect(spanIds()).toEqual(sent);
    expect(sent.join('')).toMatch(PRINTABLE);
    expect(distinct(requests.map(({ headers }) => Object.keys(headers).join()))).toHaveLength(1);
  });
});

const winstonWith = (lineFormat) => (stream) =>
  winston.createLogger({
    format: lineFormat,
    transports: [new winston.transports.Stream({ stream })],
  });

/** A logger that prints each field as it is, through `printf`-like formatting. */
function naiveLogger(stream) {
  const write = (message, fields) =>
    stream.write(`${format(message, ...Object.entries(fields).map((pair) => pair.join('=')))}\n`);
  return { debug: write, info: write, warn: write, error: write };
}

describe.each([
  ['the console', (stream) => new Console(stream), true],
  ['pino', (stream) => pino(stream), true],
  ['winston', winstonWith(winston.format.json()), true],
  [
    "winston with a format of one's own",
    winstonWith(
      winston.format.combine(
        winston.format.splat(),
        winston.format.printf((info) => `${info.correlationId} ${info.message} ${info.errorType}`),
      ),
    ),
    false,
  ],
  ['a logger that escapes nothing', naiveLogger, false],
])('an odd id, with %s', (_name, create, isJson) => {
  it.each(ODD_IDS)('stays within its own field and line (%#)', async (correlationId) => {
    const { logger, lines } = capture(create, String);
    const inner = retry(0);
    logEvents(inner, logger);
    const { context } = await wrap(logging({ logger }), inner).executeAndCapture(failing(), {
      correlationId,
    });
    expect(lines()).toHaveLength(2);
    for (const line of lines()) {
      expect(line).toMatch(PRINTABLE);
      expect(line.length).toBeLessThan(1_000);
      if (isJson) {
        const fields = JSON.parse(line.slice(line.indexOf('{')));
        expect(fields).toMatchObject({ correlationId: context.correlationId, errorType: 'Error' });
        expect(fields.level).not.toBe('forged');
      } else {
        expect(line).toContain(context.correlationId);
        expect(line).toContain('Error');
      }
    }
  });
});

it("escapes such text on the console when it comes in an error's message", async () => {
  const { logger, lines } = capture((stream) => new Console(stream), String);
  const errorMessage = 'no order for a\n\u2028\u2029\u0085\u001b[2K\u009b31m\u007f';
  await logging({ logger }).executeAndCapture(failing(new Error(errorMessage)));
  expect(lines()).toEqual([expect.stringMatching(PRINTABLE)]);
  expect(JSON.parse(/\{.*/.exec(lines()[0])[0])).toMatchObject({ errorMessage });
});
