import { getEventListeners, once } from 'node:events';
import { Agent, get } from 'node:http';
import { Socket } from 'node:net';
import { PassThrough, Readable } from 'node:stream';
import axios from 'axios';
import { definePolicy, fallback, handleResult, hedge, noOp, retry, timeout, wrap } from 'lorikeet';
import OpenAI from 'openai';
import * as undici from 'undici';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { collectGarbage } from '../support/gc.js';
import { scripted } from '../support/scripted.js';
import { serve } from '../support/server.js';
import { collect, giving } from '../support/streams.js';

const bodyOf = async (url, signal) => (await fetch(url, { signal })).body;

describe.each([
  ['noOp', noOp],
  ['a timeout in a hedge', () => wrap(hedge({ delayMs: 1e6 }), timeout(1e6))],
])("under %s, the caller's abort still stops", (_name, make) => {
  it.each([
    ['a body', bodyOf],
    ["a body's reader", async (url, signal) => (await bodyOf(url, signal)).getReader()],
    [
      'a piped body',
      async (url, signal) => (await bodyOf(url, signal)).pipeThrough(new TextDecoderStream()),
    ],
    ['a body in an object', async (url, signal) => ({ id: 7, tokens: await bodyOf(url, signal) })],
    [
      "undici's response",
      (url, signal) =>
        undici
          .request(url, { signal })
          .then((answer) => (answer.body.on('error', () => {}), answer)),
    ],
    [
      "axios's stream",
      (url, signal) =>
        axios
          .get(url, { signal, responseType: 'stream', proxy: false })
          .then((answer) => (answer.data.on('error', () => {}), answer)),
    ],
    [
      "an SDK's stream",
      (baseURL, signal) =>
        new OpenAI({ baseURL, apiKey: 'dummy' }).chat.completions.create(
          { stream: true },
          { signal },
        ),
    ],
  ])('%s', async (_name, open) => {
    let closed;
    const { url } = await serve((_request, response) => {
      closed = once(response, 'close');
      response.writeHead(200, { 'content-type': 'text/event-stream' }).write('data: {}\n\n');
    });
    const controller = new AbortController();
    const result = await make().execute(({ signal }) => open(url, signal), {
      signal: controller.signal,
    });
    await collectGarbage();
    controller.abort();
    await closed;
    expect(result).toBeDefined();
  });
});

it("a live result's link to the caller's signal goes when it is collected", async () => {
  const { signal } = new AbortController();
  for (let i = 0; i < 20; i++)
    await noOp().execute((context) => giving(context.signal), { signal });
  await collectGarbage();
  expect(getEventListeners(signal, 'abort')).toEqual([]);
});

describe('a discarded result frees its socket', () => {
  const busy = handleResult((answer) => (answer.status ?? answer.statusCode) === 503).orWhen(
    () => true,
  );
  const streaming = (httpAgent, more) => ({
    httpAgent,
    responseType: 'stream',
    proxy: false,
    ...more,
  });

  it.each([
    ['node:http', (url, { agent }) => new Promise((resolve) => get(url, { agent }, resolve))],
    ['undici', (url, { dispatcher }) => undici.request(url, { dispatcher })],
    [
      "axios's response",
      (url, { agent }) => axios.get(url, streaming(agent, { validateStatus: null })),
    ],
    ["axios's error", (url, { agent }) => axios.get(url, streaming(agent))],
  ])('%s', async (_name, send) => {
    const { url } = await serve((_request, response, { number }) => {
      response.writeHead(number < 4 ? 503 : 200).end(number < 4 ? Buffer.alloc(4e6) : '');
    });
    const pools = {
      agent: new Agent({ keepAlive: true, maxSockets: 1 }),
      dispatcher: new undici.Agent({ connections: 1 }),
    };
    onTestFinished(() =>
      Promise.all(Object.values(pools).map((pool) => pool.destroy())).then(() => {}),
    );
    const answer = await retry({ handle: busy }).execute(() => send(url, pools));
    expect(answer.status ?? answer.statusCode).toBe(200);
  });
});

describe('a discarded', () => {
  const discard = (value) =>
    retry({ handle: handleResult(value) }).execute(scripted(value, 'done'));

  it('generator is ended', async () => {
    const items = giving(1, 2);
    await discard(items);
    expect(await collect(items)).toEqual([]);
  });

  it('socket is left alone, as is a stream in a field of its own', async () => {
    const [socket, log] = [new Socket(), new PassThrough()];
    await discard(socket);
    await discard({ body: log });
    expect([socket.destroyed, log.destroyed]).toEqual([false, false]);
  });

  it('stream that a hook is reading is left to the hook', async () => {
    const [stream, chunks] = [Readable.from(['why']), []];
    const onRetry = ({ outcome }) => void outcome.value.on('data', (chunk) => chunks.push(chunk));
    await retry({ handle: handleResult(stream), onRetry }).execute(scripted(stream, 'done'));
    await once(stream, 'close');
    expect(chunks).toEqual(['why']);
  });
});

it('a stream that a custom policy reads later stays open', async () => {
  async function* doubled(items) {
    for await (const item of items) yield item * 2;
  }
  const policy = definePolicy({ kind: 'doubling', run: async (next) => doubled(await next()) });
  expect(await collect(await policy.execute(() => giving(1, 2)))).toEqual([2, 4]);
});

it.each([
  ['rows', () => Array.from({ length: 20_000 }, (_, id) => ({ id }))],
  ['keys', () => Object.fromEntries(Array.from({ length: 20_000 }, (_, id) => [`k${id}`, { id }]))],
])('a substitute of 20,000 %s is not searched through', async (_name, make) => {
  const traps = {
    ownKeys: vi.fn(Reflect.ownKeys),
    get: vi.fn(Reflect.get),
    getOwnPropertyDescriptor: vi.fn(Reflect.getOwnPropertyDescriptor),
  };
  const policy = fallback({ value: new Proxy(make(), traps) });
  const response = new Response('busy');
  for (const each of [response, new Response('busy')])
    await policy.execute(() => Promise.reject({ response: each }));
  expect(response.bodyUsed).toBe(true);
  expect(traps.ownKeys.mock.calls.length).toBeLessThan(2);
  expect(
    traps.get.mock.calls.length + traps.getOwnPropertyDescriptor.mock.calls.length,
  ).toBeLessThan(200);
});
