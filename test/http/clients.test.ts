import axios from 'axios';
import got from 'got';
import ky from 'ky';
import { explain, handleTransientHttp, llmFetch, waitAndRetry } from 'lorikeet';
import OpenAI from 'openai';
import { describe, expect, it } from 'vitest';
import { record } from '../support/calls.js';
import { closedUrl, cut, drop, errorOf, hang, quickFetch, reply, serveInTurn } from './support.js';

/** Each reads a text with its own retries off. */
const CLIENTS = {
  axios: async (url, { timeout, signal }) =>
    (await axios.get(url, { timeout, signal, proxy: false, maxRedirects: 3 })).data,
  ky: (url, { timeout = false, signal }) => ky(url, { timeout, signal, retry: 0 }).text(),
  got: (url, { timeout, signal }) =>
    got(url, { timeout: { request: timeout }, signal, retry: { limit: 0 } }).text(),
  OpenAI: (url, { timeout, signal }) =>
    new OpenAI({ baseURL: url, apiKey: 'none', maxRetries: 0, timeout }).get('/', { signal }),
};

const isTransient = (error) => handleTransientHttp().matches({ threw: true, error });

describe.each(Object.entries(CLIENTS))('what %s throws', (_name, get) => {
  it.each([
    ['a 503', true, 503],
    ['a 429', true, 429],
    ['a 408', true, 408],
    ['a 404', false, 404],
    ['a 501', false, 501],
    ['a dropped connection', true, drop],
    ['a cut body', true, cut],
    ['a redirect loop', false, reply(302, { location: '/' })],
  ])('for %s is transient: %s', async (_fault, transient, step) => {
    const { url } = await serveInTurn(step);
    expect(isTransient(await errorOf(get(url, {})))).toBe(transient);
  });

  it('for a refused connection is transient', async () => {
    expect(isTransient(await errorOf(get(await closedUrl(), {})))).toBe(true);
  });

  it('for its own timeout is transient', async () => {
    const { url } = await serveInTurn(hang);
    expect(isTransient(await errorOf(get(url, { timeout: 20 })))).toBe(true);
  });

  it('for an abort is not', async () => {
    const controller = new AbortController();
    const { url } = await serveInTurn(() => controller.abort());
    expect(isTransient(await errorOf(get(url, { signal: controller.signal })))).toBe(false);
  });

  it('for a bad URL is not', async () => {
    expect(isTransient(await errorOf((async () => get('http://[', {}))()))).toBe(false);
  });

  it.each([
    [{ 'Retry-After': '0.02' }, 20],
    [{ 'retry-after-ms': '15', 'retry-after': '9' }, 15],
    [{ 'x-ms-retry-after-ms': '12' }, 12],
    [{ date: 'Mon, 07 Dec 2099 09:05:00 GMT', 'retry-after': 'Mon, 07 Dec 2099 09:05:00 GMT' }, 0],
    [{}, 1],
  ])('with the headers %j is retried after %i ms', async (headers, delayMs) => {
    const { url } = await serveInTurn(reply(429, headers, 'slow down'), 200);
    const policy = waitAndRetry({ handle: handleTransientHttp(), delayMs: 1 });
    const events = record(policy);
    expect(await policy.execute(({ signal }) => get(url, { signal }))).toBe('answer 2');
    expect(events[0]).toMatchObject({ type: 'retry', delayMs });
  });
});

it.each([
  ['axios', (url) => axios.get(url, { proxy: false, validateStatus: null })],
  ['got', (url) => got(url, { retry: { limit: 0 }, throwHttpErrors: false })],
])('a response that %s returns is matched and waited for too', async (_name, get) => {
  const { url, requests } = await serveInTurn(reply(503, { 'retry-after-ms': '7' }), 200);
  const policy = waitAndRetry({ handle: handleTransientHttp() });
  const events = record(policy);
  await policy.execute(() => get(url));
  expect([requests.length, events[0].delayMs]).toEqual([2, 7]);
});

it.each([
  ['ky', (url, fetch) => ky.put(url, { fetch, retry: 0, json: { a: 1 } }).text()],
  [
    'OpenAI',
    (baseURL, fetch) =>
      new OpenAI({ baseURL, apiKey: 'none', maxRetries: 0, fetch }).put('/', { body: { a: 1 } }),
  ],
])('%s can take a resilient fetch as its own', async (_name, put) => {
  const { url, requests } = await serveInTurn(503, drop, 200);
  expect(await put(url, quickFetch())).toBe('answer 3');
  expect(requests.map(({ body }) => `${body}`)).toEqual(Array(3).fill('{"a":1}'));
});

describe("explain looks inside a library's own error", () => {
  const ask = (baseURL) => {
    const fetch = llmFetch({ retry: { retries: 3, delayMs: 0 } });
    return new OpenAI({ baseURL, apiKey: 'none', maxRetries: 0, fetch }).get('/');
  };
  it.each([
    ['ky', 503, (url) => ky(url, { fetch: quickFetch(), retry: 0 })],
    ['OpenAI', 500, ask],
    ['OpenAI, with no response', drop, ask],
  ])('%s', async (_name, step, get) => {
    const { url } = await serveInTurn(step);
    expect(explain(await errorOf(get(url)))).toMatchObject({ origin: url, attemptCount: 4 });
  });
});
