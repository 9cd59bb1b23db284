import { llmFetch, noOp } from 'lorikeet';
import { describe, expect, it, vi } from 'vitest';
import { track } from '../support/calls.js';
import { tick, useFakeClock } from '../support/clock.js';
import { OPENAI, retryInfo } from './llm-wires.js';
import { drop, eventually, reply, serveInTurn } from './support.js';
import { openResponses, slotsTaken } from './transports/support.js';

const POST = { method: 'POST', body: '{}' };
const EVENTS = { 'content-type': 'text/event-stream' };
const JSON_TYPE = { 'content-type': 'application/json' };
const TOKEN = 'data: {"delta":"hi"}\n\n';
const failure = (type) => `event: error\ndata: {"type":"error","error":{"type":"${type}"}}\n\n`;
const quick = (options?) => llmFetch({ retry: { delayMs: 0 }, ...options });

it.each([[drop], [409], [500], [529]])('repeats a POST after %o', async (step) => {
  const { url } = await serveInTurn(step, 200);
  expect(await (await quick()(url, POST)).text()).toBe('answer 2');
});

it.each([[503], [504], [drop]])('repeats a POST that gets %o and then a 409', async (step) => {
  const { url } = await serveInTurn(step, 409, 200);
  expect(await (await quick()(url, POST)).text()).toBe('answer 3');
});

it('passes on the last of the 409s that follow a 503', async () => {
  const { url } = await serveInTurn(503, 409);
  const response = await quick()(url, POST);
  expect([response.status, await response.text()]).toEqual([409, 'answer 3']);
});

describe('a 200 with JSON', () => {
  const failed = (code) => ({ status: 'failed', error: { code } });

  async function sendsFor(body, init = POST, path = '') {
    const text = JSON.stringify(body);
    const { url, requests } = await serveInTurn(reply(200, JSON_TYPE, text));
    const response = await quick({ adaptiveRateLimit: false })(url + path, init);
    expect([response.status, await response.text()]).toEqual([200, text]);
    return requests.length;
  }

  it.each([
    failed('server_error'),
    failed('rate_limit_exceeded'),
    failed('vector_store_timeout'),
    { error: { code: 502 } },
    { type: 'error', error: { type: 'overloaded_error' } },
  ])('is repeated if it is %j, and the last reaches the caller', async (body) => {
    expect(await sendsFor(body)).toBe(3);
  });

  it.each([
    ['a fault of the request', failed('invalid_prompt')],
    ['spent credit', failed('insufficient_quota')],
    ['an unknown error', failed('no_such_voice')],
    ['an answer', { status: 'completed', error: null }],
    ['an answer beside an error', { choices: [{}], error: { code: 502 } }],
    ['a long answer', { data: 'x'.repeat(2_000_000) }],
    ['a stored job', failed('server_error'), {}],
    ['a job that is to be cancelled', failed('server_error'), POST, '/responses/a/cancel'],
  ])('is not repeated if it holds %s', async (_name, body, init?, path?) => {
    expect(await sendsFor(body, init, path)).toBe(1);
  });

  it('is repeated with the body of a Request', async () => {
    const first = reply(200, JSON_TYPE, JSON.stringify(failed('server_error')));
    const { url, requests } = await serveInTurn(first, 200);
    expect(await (await quick()(new Request(url, POST))).text()).toBe('answer 2');
    expect(`${requests[1].body}`).toBe(POST.body);
  });
});

describe('a fetch whose responses have no body stream', () => {
  /** Like the `Response` of whatwg-fetch, which React Native uses. */
  class WholeResponse {
    #text;
    constructor(text, { status = 200, headers = {} }) {
      this.#text = text ?? '';
      Object.assign(this, {
        status,
        ok: status < 300,
        statusText: '',
        headers: new Headers(headers),
      });
    }
    async text() {
      return this.#text;
    }
    arrayBuffer = async () => Buffer.from(this.#text);
  }
  const answer = [200, JSON_TYPE, '{"text":"hi"}'];
  const { opening, token, closing } = OPENAI;
  const whole = [200, EVENTS, opening + token('a') + closing];

  it.each([
    ['gives JSON', [answer]],
    ['gives text', [[200, {}, 'hi']]],
    ['gives events', [whole]],
    ['gives spent credit at once', [[429, JSON_TYPE, '{"error":{"code":"insufficient_quota"}}']]],
    ['repeats a 503', [[503, {}, ''], answer]],
    ['repeats a failed job', [[200, JSON_TYPE, '{"error":{"code":"server_error"}}'], answer]],
    ['repeats half an answer', [[200, EVENTS, opening + token('a')], whole]],
  ])('%s', async (_name, steps) => {
    vi.stubGlobal('Response', WholeResponse);
    vi.stubGlobal('ReadableStream', undefined);
    vi.stubGlobal('TextDecoder', undefined);
    let sends = 0;
    const fetch = async () => {
      const [status, headers, text] = steps[sends++];
      return new WholeResponse(text, { status, headers });
    };
    const response = await quick({ fetch })('https://api.test/', POST);
    const [status, , text] = steps.at(-1);
    expect([response.status, await response.text(), sends]).toEqual([status, text, steps.length]);
  });
});

it('does not repeat a 429 for credit that is spent', async () => {
  const body = '{"error":{"code":"insufficient_quota"}}';
  const { url, requests } = await serveInTurn(reply(429, {}, body), 200);
  const response = await quick()(url, POST);
  expect([response.status, await response.text(), requests.length]).toEqual([429, body, 1]);
});

describe('an event stream', () => {
  it.each([
    ["Anthropic's", failure('overloaded_error')],
    ["OpenAI's", 'data: {"error":{"message":"Sorry"}}\r\n\r\n'],
    [
      'one behind a comment and a ping',
      `: wait\n\nevent: ping\ndata: {}\n\n${failure('api_error')}`,
    ],
  ])('is tried again if it opens with an error such as %s', async (_name, start) => {
    const open = (_request, response) => response.writeHead(200, EVENTS).write(start);
    const { url, server } = await serveInTurn(open, reply(200, EVENTS, TOKEN));
    const responses = openResponses(server);
    const api = quick();
    expect(await (await api(url, POST)).text()).toBe(TOKEN);
    await eventually(() => expect([responses.size, slotsTaken(api.policy)]).toEqual([0, 0]));
  });

  it.each([
    ['at once', ''],
    ['after a comment and a ping', ': wait\n\nevent: ping\ndata: {}\n\n'],
    ['within its first event', TOKEN.slice(0, 10)],
  ])('is tried again if it ends %s', async (_name, body) => {
    const { url } = await serveInTurn(reply(200, EVENTS, body), reply(200, EVENTS, TOKEN));
    const api = quick();
    expect(await (await api(url, POST)).text()).toBe(TOKEN);
    await eventually(() => expect(slotsTaken(api.policy)).toBe(0));
  });

  it.each([
    ['every attempt ends so', ': wait\n\n', 3],
    ['it holds JSON instead', '{"text":"hi"}', 1],
    ['its comments outlast what is read ahead', ': wait\n\n'.repeat(10_000), 1],
  ])('reaches the caller with no event if %s', async (_name, body, sends) => {
    const { url, requests } = await serveInTurn(reply(200, EVENTS, body));
    const response = await quick()(url, POST);
    expect([response.status, await response.text(), requests.length]).toEqual([200, body, sends]);
  });

  it.each([
    ['that goes on', failure('overloaded_error'), 3],
    ['of the request', failure('invalid_request_error'), 1],
    ['after a token', TOKEN + failure('overloaded_error'), 1],
  ])('reaches the caller as it came, with an error %s', async (_name, body, sends) => {
    const { url, requests } = await serveInTurn(reply(200, EVENTS, body));
    const response = await quick()(url, POST);
    expect([response.status, await response.text(), requests.length]).toEqual([200, body, sends]);
  });
});

describe('in time', () => {
  useFakeClock();

  it('tells every caller at once of spent credit, which is no quota to keep to', async () => {
    const error = { code: 'insufficient_quota' };
    const api = llmFetch({ fetch: async () => Response.json({ error }, { status: 429 }) });
    for (let i = 0; i < 20; i++) {
      const call = track(api('https://api.test/', POST));
      await tick(100);
      expect(call.value?.status).toBe(429);
    }
  });

  it.each([
    ['quota', {}],
    ['bulkhead', { adaptiveRateLimit: false, bulkhead: 1 }],
  ])('waits in the queue of a %s while every origin has asked it to', async (_name, options) => {
    const origins = ['https://a.test', 'https://b.test'];
    const opensAt = Date.now() + 2_000;
    const fetch = async () => {
      await new Promise((resolve) => setTimeout(resolve, 10));
      const headers = { 'retry-after-ms': `${opensAt - Date.now()}` };
      return new Response(null, Date.now() < opensAt ? { status: 429, headers } : {});
    };
    const api = llmFetch({ fetch, failover: { origins }, ...options });
    const calls = Array.from({ length: 8 }, () => track(api(origins[0], POST)));
    await tick(500);
    calls.push(track(api(origins[0], POST)));
    await tick(60_000);
    expect(calls.map(({ value, error }) => value?.status ?? error)).toEqual(Array(9).fill(200));
  });

  const refusal = (start) =>
    new Response(new ReadableStream({ start }), { status: 429, headers: { 'retry-after': '3' } });

  it.each([
    ['stalls', () => undefined, 4_000],
    ['is cut', (body) => body.error(new TypeError('terminated')), 3_000],
  ])('waits as asked by a 429 whose body %s', async (_name, start, dueMs) => {
    const fetch = vi.fn(async () => new Response('done'));
    fetch.mockResolvedValueOnce(refusal(start));
    const call = track(quick({ fetch, adaptiveRateLimit: false })('https://api.test/', POST));
    await tick(dueMs - 1);
    expect(fetch).toHaveBeenCalledOnce();
    await tick(1);
    expect(await call.value.text()).toBe('done');
  });

  it('passes on the whole of a 429 whose body comes late', async () => {
    const late = refusal((body) => {
      body.enqueue(Buffer.from('slow '));
      setTimeout(() => body.enqueue(Buffer.from('do')), 2_000);
      setTimeout(() => body.enqueue(Buffer.from('wn')), 3_000);
      setTimeout(() => body.close(), 4_000);
    });
    const call = track(llmFetch({ fetch: async () => late, retry: false })('https://api.test/'));
    await tick(1_000);
    const text = track(call.value.text());
    await tick(3_000);
    expect(text.value).toBe('slow down');
  });

  it.each([
    ['a 429', () => Response.json(retryInfo('7s'), { status: 429 }), 7_000],
    ['a 429 in a list', () => Response.json([retryInfo('2.5s')], { status: 429 }), 2_500],
    ['a 503', () => Response.json(retryInfo('7s'), { status: 503 }), 7_000],
    [
      'an event',
      () => new Response(`data: ${JSON.stringify(retryInfo('7s'))}\n\n`, { headers: EVENTS }),
      7_000,
    ],
    [
      'a 429, unless a header says otherwise',
      () => Response.json(retryInfo('7s'), { status: 429, headers: { 'retry-after': '3' } }),
      3_000,
    ],
  ])("waits as asked by Google's RetryInfo in %s", async (_name, first, dueMs) => {
    const fetch = vi.fn(async () => new Response('done')).mockResolvedValueOnce(first());
    const call = track(llmFetch({ fetch })('https://api.test/', POST));
    await tick(dueMs - 1);
    expect(fetch).toHaveBeenCalledOnce();
    await tick(1_000);
    expect(await call.value.text()).toBe('done');
  });

  it.each([
    ['a list', '[{"text":"a"}', 0],
    ['one value after another', '{"text":"a"}\n{"text":', 0],
    ['white space', '\n', 10_000],
  ])('passes on JSON that goes on, and begins with %s', async (_name, start, heldMs) => {
    const body = new ReadableStream({ start: (source) => source.enqueue(Buffer.from(start)) });
    const fetch = async () => new Response(body, { headers: JSON_TYPE });
    const call = track(llmFetch({ fetch })('https://api.test/', POST));
    await tick(heldMs);
    expect(`${Buffer.from((await call.value.body.getReader().read()).value)}`).toBe(start);
  });

  it('waits nine minutes for a response', async () => {
    const fetch = vi.fn(
      () => new Promise((resolve) => setTimeout(resolve, 540_000, new Response('done'))),
    );
    const call = track(llmFetch({ fetch })('https://api.test/', POST));
    await tick(540_000);
    expect([await call.value.text(), fetch.mock.calls.length]).toEqual(['done', 1]);
  });
});

it.each([
  [{ retries: 1 }, 'llmFetch: unknown option "retries"'],
  [{ policy: noOp(), retry: 1 }, 'llmFetch: give policy or retry, not both'],
  [{ stream: { idleMs: -1 } }, 'llmFetch: stream: idleMs must be'],
  [{ retry: 'often' }, 'retry must be'],
])('rejects %o', (options, message) => {
  expect(() => llmFetch(options)).toThrow(message);
});
