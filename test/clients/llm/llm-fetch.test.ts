import { setTimeout as sleep } from 'node:timers/promises';
import {
  consecutiveFailures,
  failover,
  handleInner,
  handleTransientHttp,
  llmFetch,
  TimeoutRejectedError,
} from 'lorikeet';
import nodeFetch3 from 'node-fetch';
import nodeFetch2 from 'node-fetch2';
import OpenAI from 'openai';
import { describe, expect, it } from 'vitest';
import { GEMINI, RESPONSES, retryInfo } from '../../http/llm-wires.js';
import { errorOf, eventually, reply, serveInTurn } from '../../http/support.js';
import { openResponses, slotsTaken } from '../../http/transports/support.js';
import { record } from '../../support/calls.js';
import { collect } from '../../support/streams.js';
import { SDKS } from './sdks.js';

const EVENTS = { 'content-type': 'text/event-stream' };
const json = (status, body, headers = {}) =>
  reply(status, { 'content-type': 'application/json', ...headers }, JSON.stringify(body));
const failing = (status, headers?) =>
  json(status, { type: 'error', error: { type: 'api_error', message: 'Busy' } }, headers);
const stalling = (start) => (_request, response) => response.writeHead(200, EVENTS).write(start);
const statusOf = (error) => error.status ?? error.statusCode;

/** A provider that takes these steps in turn, and a client for it. */
async function connect(create, steps, options = {}) {
  const { url, server, requests } = await serveInTurn(...steps);
  const open = openResponses(server);
  const fetch = llmFetch({ retry: { delayMs: 0 }, ...options });
  return {
    ...create({ baseURL: url, apiKey: 'dummy', fetch }),
    requests,
    events: record(fetch.policy),
    allFreed: () => eventually(() => expect([open.size, slotsTaken(fetch.policy)]).toEqual([0, 0])),
  };
}

it("every SDK waits for an answer that outlasts resilientFetch's attempt", async () => {
  const ask = async ([, wire, create]) => {
    const slow = (request, response) =>
      sleep(11_000).then(() => json(200, wire.answer('late'))(request, response));
    const client = await connect(create, [slow]);
    return [await client.ask(), client.requests.length];
  };
  expect(await Promise.all(SDKS.map(ask))).toEqual(SDKS.map(() => ['late', 1]));
}, 60_000);

describe.each(SDKS)('%s', (_name, wire, create) => {
  const { opening, token, closing, errorEvent, spent } = wire;
  const answer = json(200, wire.answer('ab'));
  const whole = reply(200, EVENTS, opening + token('a') + token('b') + closing);

  it('gets its answer after a 429 and a 529, waiting as asked and sending the same bytes', async () => {
    const steps = [failing(429, { 'retry-after-ms': '30' }), failing(529), answer];
    const { ask, requests, events, allFreed } = await connect(create, steps);
    expect(await ask()).toBe('ab');
    expect(requests.map(({ body }) => `${body}`)).toEqual(Array(3).fill(`${requests[0].body}`));
    expect(events.find(({ type }) => type === 'retry').delayMs).toBeGreaterThanOrEqual(30);
    await allFreed();
  });

  it('streams after a 429 and a 529', async () => {
    const steps = [failing(429, { 'retry-after-ms': '30' }), failing(529), whole];
    const { stream, allFreed } = await connect(create, steps);
    expect(await collect(stream())).toEqual(['a', 'b']);
    await allFreed();
  });

  it('throws its own error when a 529 goes on', async () => {
    const { ask, requests } = await connect(create, [failing(529)]);
    const error = await errorOf(ask());
    expect([statusOf(error), requests.length]).toEqual([529, 3]);
    expect(error.message).toContain('Busy');
  });

  it('is told at once of credit that is spent', async () => {
    const steps = [json(spent.status, spent.body), answer];
    const { ask, requests } = await connect(create, steps);
    const error = await errorOf(ask());
    expect([statusOf(error), requests.length]).toEqual([spent.status, 1]);
    expect(error.message).toContain('No credit');
    expect(await ask()).toBe('ab');
  });

  it('sees nothing of a stall before the first event', async () => {
    const attemptTimeout = { ms: ({ attempt }) => (attempt === 1 ? 1_000 : 20_000) };
    const steps = [stalling(': thinking\n\n'), whole];
    const { stream, requests, allFreed } = await connect(create, steps, { attemptTimeout });
    expect([await collect(stream()), requests.length]).toEqual([['a', 'b'], 2]);
    await allFreed();
  });

  it('gets a timeout for a stall after a token, and no token twice', async () => {
    const steps = [stalling(opening + token('a')), whole];
    const client = await connect(create, steps, { stream: { idleMs: 500 } });
    const tokens = client.stream();
    expect((await tokens.next()).value).toBe('a');
    const error = await errorOf(tokens.next());
    expect(handleInner(TimeoutRejectedError).matches({ threw: true, error })).toBe(true);
    expect(client.requests).toHaveLength(1);
    await client.allFreed();
  });

  it('sees nothing of a stream that opens with an error event', async () => {
    const { stream, requests, allFreed } = await connect(create, [stalling(errorEvent), whole]);
    expect([await collect(stream()), requests.length]).toEqual([['a', 'b'], 2]);
    await allFreed();
  });

  it.each([
    ['fails', stalling(opening + errorEvent)],
    ['ends', reply(200, EVENTS, opening)],
    [
      'is cut',
      (request, response) =>
        response.writeHead(200, EVENTS).write(opening, () => request.socket.end()),
    ],
  ])('sees nothing of a stream that %s after its preamble', async (_name, step) => {
    const { stream, requests, allFreed } = await connect(create, [step, whole]);
    expect([await collect(stream()), requests.length]).toEqual([['a', 'b'], 2]);
    await allFreed();
  });

  it('gets an error after half an answer that ends cleanly', async () => {
    const steps = [reply(200, EVENTS, opening + token('a')), whole];
    const { stream, requests, allFreed } = await connect(create, steps);
    const error = await errorOf(collect(stream()));
    const isEarlyEnd = handleInner(Error, ({ code }) => code === 'ERR_STREAM_PREMATURE_CLOSE');
    expect([isEarlyEnd.matches({ threw: true, error }), requests.length]).toEqual([true, 1]);
    await allFreed();
  });

  it('frees the slot and the socket at an abort while the preamble is held back', async () => {
    const caller = new AbortController();
    const abortSoon = (_request, response) =>
      response.writeHead(200, EVENTS).write(opening, () => setTimeout(() => caller.abort(), 50));
    const { stream, requests, allFreed } = await connect(create, [abortSoon, whole]);
    // Some SDKs throw for an abort, and others end quietly.
    expect(await collect(stream(caller.signal)).catch(() => [])).toEqual([]);
    await allFreed();
    expect(requests).toHaveLength(1);
  });

  it('is served by a backup when its credit is spent', async () => {
    const [primary, backup] = [
      await serveInTurn(json(spent.status, spent.body)),
      await serveInTurn(answer),
    ];
    const fetch = llmFetch({ failover: { origins: [primary.url, backup.url] } });
    expect(await create({ baseURL: primary.url, apiKey: 'dummy', fetch }).ask()).toBe('ab');
  });

  it('sees nothing of a stream that ends before its first event', async () => {
    const { stream, requests, allFreed } = await connect(create, [reply(200, EVENTS, ''), whole]);
    expect([await collect(stream()), requests.length]).toEqual([['a', 'b'], 2]);
    await allFreed();
  });

  it.each([
    ['opens every stream', errorEvent, 3],
    ['follows every preamble', opening + errorEvent, 3],
    ['follows a token', opening + token('a') + errorEvent, 1],
  ])('reports an error event that %s', async (_when, body, sends) => {
    const { stream, requests, allFreed } = await connect(create, [reply(200, EVENTS, body)]);
    expect((await errorOf(collect(stream()))).message).toContain('Overloaded');
    expect(requests).toHaveLength(sends);
    await allFreed();
  });

  it('frees the slot and the socket at an abort in mid-stream, which is no fault', async () => {
    const circuitBreaker = { trip: consecutiveFailures(1) };
    const steps = [stalling(opening + token('a')), answer];
    const { ask, stream, requests, allFreed } = await connect(create, steps, { circuitBreaker });
    const caller = new AbortController();
    const tokens = stream(caller.signal);
    expect((await tokens.next()).value).toBe('a');
    const rest = collect(tokens);
    caller.abort();
    // As with bare fetch, Gemini's SDK throws, and the others end their streams quietly.
    if (wire === GEMINI) expect((await errorOf(rest)).name).toBe('AbortError');
    else expect(await rest).toEqual([]);
    await allFreed();
    expect([await ask(), requests.length]).toEqual(['ab', 2]);
  });
});

// Gemini's SDK drops a response's headers, and its errors have no mark for spent credit.
it.each(SDKS.filter(([, wire]) => wire !== GEMINI))(
  'a failover among clients of %s leaves one whose credit is spent',
  async (_name, { spent, answer }, create) => {
    const targets = [
      await connect(create, [json(spent.status, spent.body)]),
      await connect(create, [json(200, answer('ab'))]),
    ];
    const policy = failover({ targets, handle: handleTransientHttp() });
    expect(await policy.execute((context) => policy.targetOf(context).ask())).toBe('ab');
  },
);

const clientFor = (wire) => SDKS.find((sdk) => sdk[1] === wire)[2];

it("Gemini's SDK waits as the body of a 429 asks", async () => {
  const steps = [json(429, retryInfo('0.2s')), json(200, GEMINI.answer('ab'))];
  const { ask, events } = await connect(clientFor(GEMINI), steps);
  expect(await ask()).toBe('ab');
  expect(events.find(({ type }) => type === 'retry').delayMs).toBe(200);
});

it('a response that failed is made again, and a stored one is only fetched', async () => {
  const failed = json(200, {
    object: 'response',
    status: 'failed',
    error: { code: 'server_error' },
    output: [],
  });
  const { url, requests } = await serveInTurn(failed, failed, json(200, RESPONSES.answer('ab')));
  const fetch = llmFetch({ retry: { delayMs: 0 } });
  const { responses } = new OpenAI({ baseURL: url, apiKey: 'dummy', fetch, maxRetries: 0 });
  expect((await responses.retrieve('a')).status).toBe('failed');
  expect((await responses.create({ model: 'local', input: 'Hello' })).output_text).toBe('ab');
  expect(requests.map(({ method }) => method)).toEqual(['GET', 'POST', 'POST']);
});

describe.each([
  ['node-fetch 2', nodeFetch2],
  ['node-fetch 3', nodeFetch3],
])('over %s', (_name, fetch) => {
  const [, { opening, token, closing, errorEvent, spent }, create] = SDKS[0];

  it('an error event is a failed attempt, whose socket is freed', async () => {
    const steps = [stalling(errorEvent), reply(200, EVENTS, opening + token('a') + closing)];
    const { stream, allFreed } = await connect(create, steps, { fetch });
    expect(await collect(stream())).toEqual(['a']);
    await allFreed();
  });

  it('credit that is spent is not retried', async () => {
    const { ask, requests } = await connect(create, [json(spent.status, spent.body)], { fetch });
    expect([statusOf(await errorOf(ask())), requests.length]).toEqual([429, 1]);
  });
});
