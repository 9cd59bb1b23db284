import { once } from 'node:events';
import { createServer } from 'node:net';
import { cache, httpCacheKey, resilientFetch, standardHttpPolicy, wrap } from 'lorikeet';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { jsonProvider } from '../support/providers.js';
import { serve } from '../support/server.js';
import { reply, serveInTurn } from './support.js';

const textOf = async (call) => (await call).text();
const makeCache = (options) => cache({ ttlMs: 60_000, key: httpCacheKey, ...options });
const cachedFetch = (options) => resilientFetch({ policy: makeCache(options) });
const expire = () => vi.spyOn(Date, 'now').mockReturnValue(Date.now() + 60_000);

it.each([
  { 'cache-control': 'no-cache' },
  { 'cache-control': 'public, No-Cache="etag"' },
  { 'cache-control': 'no-store' },
  { pragma: 'no-cache' },
])('a response with %j serves one request only', async (headers) => {
  const { url, requests } = await serveInTurn(reply(200, headers));
  const api = cachedFetch();
  await Promise.all([api(url), api(url)]);
  await api(url);
  expect(requests).toHaveLength(3);
});

it.each([
  ['max-age=0, must-revalidate', 2],
  ['max-age=60, s-maxage=0', 2],
  ['max-age=0, s-maxage=60', 1],
  ['max-age=05', 1],
])('two calls for a response of %s make %i requests', async (directives, sent) => {
  const { url, requests } = await serveInTurn(reply(200, { 'cache-control': directives }));
  const api = cachedFetch();
  for (let i = 0; i < 2; i++) await api(url);
  expect(requests).toHaveLength(sent);
});

it.each([
  { 'cache-control': 'no-cache' },
  { 'cache-control': 'max-age=0' },
  { 'cache-control': 'no-store' },
  { pragma: 'no-cache' },
])('a request with %j is always sent', async (headers) => {
  const { url, requests } = await serveInTurn(200);
  const api = cachedFetch();
  for (const init of [{}, { headers }, { headers }, {}]) await api(url, init);
  expect(requests).toHaveLength(3);
});

describe.each([{}, { headers: { 'x-tenant-id': 'a' } }])('for a request of %j', (init) => {
  it('a deleted resource does not come back in an outage', async () => {
    const { url } = await serveInTurn(200, 404, 503);
    const api = cachedFetch({ staleIfErrorMs: 1e6, provider: jsonProvider() });
    await api(url, init);
    expire();
    expect([(await api(url, init)).status, (await api(url, init)).status]).toEqual([404, 503]);
  });

  it.each([
    [{ method: 'DELETE' }, 204, 503],
    [{ method: 'PUT', headers: { authorization: 'a' } }, 200, 503],
    [{ method: 'DELETE' }, 403, 200],
    [{ cache: 'reload' }, 410, 503],
  ])('after %j got a %i, a GET in an outage gets %i', async (change, status, then) => {
    const { url } = await serveInTurn(200, status, 503);
    const api = cachedFetch();
    await api(url, init);
    await api(url, change);
    expect((await api(url, init)).status).toBe(then);
  });

  it('a HEAD does not find what has been deleted', async () => {
    const { url } = await serveInTurn(200, 204, 404);
    const api = cachedFetch();
    const statuses = [];
    for (const method of ['HEAD', 'HEAD', 'DELETE', 'HEAD']) {
      statuses.push((await api(url, { ...init, method })).status);
    }
    expect(statuses).toEqual([200, 200, 204, 404]);
  });
});

describe('a body that stalls behind the standard policy', () => {
  async function stallingAfter(wholeAnswers) {
    const open = [];
    const { url } = await serve((_request, response, { number }) => {
      if (number <= wholeAnswers) return void response.end('whole');
      response.write('first ');
      open.push(response);
    });
    const policy = wrap(makeCache({ staleIfErrorMs: 1e6 }), standardHttpPolicy());
    // By a faked clock, the headers of a stalling answer take nearly all of an attempt's 10 s.
    vi.useFakeTimers({ toFake: ['performance'] });
    onTestFinished(() => void vi.useRealTimers());
    const nearlyLate = vi.fn(async (...args) => {
      const response = await fetch(...args);
      if (open.length) vi.advanceTimersByTime(9_950);
      return response;
    });
    return { url, open, api: resilientFetch({ policy, fetch: nearlyLate }) };
  }

  it('is handed over as it is when the time is up, and arrives whole', async () => {
    const { url, open, api } = await stallingAfter(0);
    const response = await api(url);
    open[0].end('and last');
    expect(await response.text()).toBe('first and last');
  });

  it('is an outage, which a stale response covers', async () => {
    const { url, open, api } = await stallingAfter(1);
    await api(url);
    expire();
    expect(await textOf(api(url))).toBe('whole');
    await expect.poll(() => open[0].destroyed, { timeout: 20_000 }).toBe(true);
  });
});

describe.each([
  ['buffer: true', () => resilientFetch({ buffer: true })],
  ['a cache in memory', () => cachedFetch()],
  ['a cache of JSON', () => cachedFetch({ provider: jsonProvider() })],
])('with %s, a copy is like the original', (_name, makeFetch) => {
  const seen = async (response) => ({
    ...Object.fromEntries(
      ['status', 'statusText', 'ok', 'type', 'url', 'redirected'].map((key) => [
        key,
        response[key],
      ]),
    ),
    headers: [...response.headers],
    bodiless: response.body === null,
    text: await response.text(),
  });

  it.each([
    ['GET', Buffer.from('Réussi', 'latin1')],
    ['GET', Buffer.from('成功')],
    ['GET', Buffer.from('')],
    ['HEAD', Buffer.from('OK')],
  ])('for a %s answered with 200 %s', async (method, reason) => {
    const rest = `\r\nx-name: é✓\r\ncontent-length: 2\r\nconnection: close\r\n\r\n`;
    const parts = ['HTTP/1.1 200 ', reason, rest, method === 'GET' ? 'ok' : ''];
    const server = createServer((socket) =>
      socket.once('data', () => socket.end(Buffer.concat(parts.map((part) => Buffer.from(part))))),
    );
    await once(server.listen(0, '127.0.0.1'), 'listening');
    onTestFinished(() => void server.close());
    const url = `http://127.0.0.1:${server.address().port}/`;
    const original = await seen(await fetch(url, { method }));
    const api = makeFetch();
    for (let i = 0; i < 2; i++) {
      const copy = await api(url, { method });
      expect([await seen(copy.clone()), await seen(copy)]).toEqual([original, original]);
    }
  });
});
