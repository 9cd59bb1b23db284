import { llmFetch, noOp } from 'lorikeet';
import { describe, expect, it, vi } from 'vitest';
import { track } from '../support/calls.js';
import { tick, useFakeClock } from '../support/clock.js';
import { drop, eventually, reply, serveInTurn } from './support.js';
import { openResponses, slotsTaken } from './transports/support.js';

const POST = { method: 'POST', body: '{}' };
const EVENTS = { 'content-type': 'text/event-stream' };
const TOKEN = 'data: {"delta":"hi"}\n\n';
const failure = (type) => `event: error\ndata: {"type":"error","error":{"type":"${type}"}}\n\n`;
const quick = (options?) => llmFetch({ retry: { delayMs: 0 }, ...options });

it.each([[drop], [409], [500], [529]])('repeats a POST after %o', async (step) => {
  const { url } = await serveInTurn(step, 200);
  expect(await (await quick()(url, POST)).text()).toBe('answer 2');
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
