// What a write invalidates under `httpCacheKey`, by RFC 9111, section 4.4.
import axios from 'axios';
import { cache, httpCacheKey, memoryCache, resilientFetch } from 'lorikeet';
import { resilientAxios } from 'lorikeet/axios';
import { describe, expect, it, vi } from 'vitest';
import { serve } from '../support/server.js';

const newCache = (options = {}) => cache({ key: httpCacheKey, ttlMs: 600_000, ...options });

/** A server that numbers its reads, and gives a write the status and headers that it asks for. */
const serveReads = () =>
  serve(({ method, url, headers }, response, { number }) => {
    if (['GET', 'HEAD'].includes(method)) {
      response.writeHead(url === '/missing' ? 404 : 200, { 'x-number': number }).end();
    } else response.writeHead(...JSON.parse(headers['x-reply'] ?? '[200]')).end();
  });

const replying = (...reply) => ({ headers: { 'x-reply': JSON.stringify(reply) } });

/** Whether `write` makes the next read of `url` go to the server. */
async function invalidates(api, url, write, init = {}) {
  const read = async () => (await api(url, init)).headers.get('x-number');
  const before = await read();
  expect(await read()).toBe(before);
  await write();
  return (await read()) !== before;
}

async function setUp() {
  const { url } = await serveReads();
  const api = resilientFetch({ policy: newCache() });
  const post = (init) => () => api(`${url}/a`, { method: 'POST', ...init });
  return { url, api, post };
}

describe('a write', () => {
  it.each([
    ...['POST', 'PUT', 'PATCH', 'DELETE', 'MOVE', 'PURGE'].map((method) => [method, true]),
    ...['OPTIONS', 'PROPFIND'].map((method) => [method, false]),
  ])('with the method %s invalidates its URL: %s', async (method, expected) => {
    const { url, api, post } = await setUp();
    expect(await invalidates(api, `${url}/a`, post({ method }))).toBe(expected);
  });

  it.each([
    ...[201, 204, 302, 303, 308].map((status) => [status, true]),
    ...[400, 404, 409, 500, 503].map((status) => [status, false]),
  ])('that gets a %i invalidates its URL: %s', async (status, expected) => {
    const { url, api, post } = await setUp();
    const write = post({ method: 'PUT', redirect: 'manual', ...replying(status) });
    expect(await invalidates(api, `${url}/a`, write)).toBe(expected);
  });

  it('that is redirected to an error still invalidates its URL', async () => {
    const { url, api, post } = await setUp();
    const write = post(replying(303, { location: '/missing' }));
    expect(await invalidates(api, `${url}/a`, write)).toBe(true);
  });

  it.each([
    ['a redirect that is followed', replying(303, { location: '/b' })],
    ['a redirect that is not', { ...replying(303, { location: 'b#top' }), redirect: 'manual' }],
    ['Location', replying(201, { location: '/b' })],
    ['Content-Location', replying(200, { 'content-location': '/b' })],
  ])('invalidates the URL of %s, and no other', async (_name, init) => {
    const { url, api, post } = await setUp();
    expect(await invalidates(api, `${url}/b`, post(init))).toBe(true);
    expect(await invalidates(api, `${url}/c`, post(init))).toBe(false);
  });

  it("cannot invalidate another origin's URL, and passes over one that is malformed", async () => {
    const { api, post } = await setUp();
    const { url: other } = await serveReads();
    const write = post(replying(201, { location: `${other}/a`, 'content-location': 'http://[' }));
    expect(await invalidates(api, `${other}/a`, write)).toBe(false);
  });

  it.each([
    { method: 'HEAD' },
    { headers: { accept: 'application/json' } },
    { headers: { accept: 'text/html', 'accept-language': 'mi', 'x-tenant': 'a' } },
  ])('reaches a read with %j', async (init) => {
    const { url, api, post } = await setUp();
    expect(await invalidates(api, `${url}/a`, post({}), init)).toBe(true);
  });

  it('invalidates though its own response is streamed', async () => {
    const { url, api } = await setUp();
    const init = { method: 'POST', resilience: { stream: true } };
    const write = async () => (await api(`${url}/a`, init)).text();
    expect(await invalidates(api, `${url}/a`, write)).toBe(true);
  });

  it('invalidates if a browser hides its response', async () => {
    const { url } = await serveReads();
    const policy = newCache();
    const opaque = resilientFetch({ policy, fetch: async () => Response.error() });
    const write = () => opaque(url, { method: 'POST', redirect: 'manual' });
    expect(await invalidates(resilientFetch({ policy }), url, write)).toBe(true);
  });

  it('invalidates though axios throws for its 303', async () => {
    const { url } = await serveReads();
    const policy = newCache();
    const instance = axios.create({ proxy: false, maxRedirects: 0 });
    resilientAxios(instance, { policy });
    const write = () =>
      expect(instance.put(url, 'a', replying(303))).rejects.toMatchObject({ status: 303 });
    expect(await invalidates(resilientFetch({ policy }), url, write)).toBe(true);
  });
});

describe('the Accept headers that are remembered', () => {
  const URL = 'http://127.0.0.1/remembered';

  /** A client that sends nothing, and the GET keys that a write of `URL` deletes. */
  function watched() {
    const memory = memoryCache();
    const provider = { ...memory, delete: vi.fn(memory.delete) };
    const api = resilientFetch({
      policy: newCache({ provider }),
      fetch: async () => new Response(null, { status: 204 }),
    });
    async function deleted() {
      provider.delete.mockClear();
      await api(URL, { method: 'POST' });
      return provider.delete.mock.calls.map(([key]) => key).filter((key) => /^GET/.test(key));
    }
    return { read: (url, accept) => api(url, { headers: { accept } }), deleted };
  }

  it('are the last 20 of a URL, for the last 10,000 URLs', async () => {
    const { read, deleted } = watched();
    for (let i = 1; i <= 30; i++) await read(URL, `type/${i}`);
    const kept = Array.from({ length: 20 }, (_, i) => `GET ${URL}\naccept: type/${i + 11}`);
    expect(await deleted()).toEqual([`GET ${URL}`, ...kept]);
    for (let i = 0; i < 10_000; i++) await read(`${URL}/${i}`, 'type/1');
    expect(await deleted()).toEqual([`GET ${URL}`]);
  });
});
