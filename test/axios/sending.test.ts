import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { createServer } from 'node:http';
import { createServer as createHttp2Server } from 'node:http2';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { gzipSync } from 'node:zlib';
import axios from 'axios';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { closedUrl, cut, errorOf, eventually, reply, serveInTurn, stall } from '../http/support.js';
import { drain, fileOf, openResponses, serveFile } from '../http/transports/support.js';
import { record } from '../support/calls.js';
import { ADAPTERS, quickAxios, quickPolicy } from './support.js';

const bodiesOf = (requests) => requests.map(({ body }) => `${body}`);
const retriesOf = (events) => events.filter(({ type }) => type === 'retry').length;

describe.each(ADAPTERS)('with the %s adapter', (adapter) => {
  it('a body that is cut is retried, but not for a POST', async () => {
    const { url, requests } = await serveInTurn(cut, 200, cut);
    const api = quickAxios({ adapter });
    expect((await api.get(url)).data).toBe('answer 2');
    expect(axios.isAxiosError(await errorOf(api.post(url)))).toBe(true);
    expect(requests).toHaveLength(3);
  });

  it.each([429, 401])('a POST that is redirected to a %i is not sent again', async (status) => {
    const { url, requests } = await serveInTurn(reply(303, { location: '/' }), status, 200);
    const api = quickAxios({ adapter }, { auth: { origins: [url], token: () => 't' } });
    expect((await errorOf(api.post(url, 'order'))).status).toBe(status);
    expect(requests.map(({ method }) => method)).toEqual(['POST', 'GET']);
  });

  it('nor one that is redirected to a server that is down', async () => {
    const { url, requests } = await serveInTurn(reply(303, { location: await closedUrl() }));
    await errorOf(quickAxios({ adapter }).post(url, 'order'));
    expect(requests).toHaveLength(1);
  });

  it('a POST that cannot have been sent goes again', async () => {
    const api = quickAxios({ adapter });
    const events = record(api.policy);
    await errorOf(api.post(await closedUrl(), 'order', { maxRedirects: 0 }));
    expect(retriesOf(events.splice(0))).toBe(3);
    await errorOf(api.post(await closedUrl(), 'order'));
    // fetch does not say whether it had followed a redirect.
    expect(retriesOf(events)).toBe(adapter === 'http' ? 3 : 0);
  });

  it('a token follows no redirect to another origin, whose 401 renews nothing', async () => {
    const other = await serveInTurn(401);
    const { url } = await serveInTurn(reply(302, { location: other.url }));
    const token = vi.fn(() => 't');
    await errorOf(quickAxios({ adapter }, { auth: { origins: [url], token } }).get(url));
    expect(other.requests.map(({ headers }) => headers.authorization)).toEqual([undefined]);
    expect(token).toHaveBeenCalledOnce();
  });

  it("a token follows the URL that is used, not the instance's baseURL", async () => {
    const [own, other] = [await serveInTurn(200), await serveInTurn(200)];
    const auth = { origins: [own.url], token: () => 't' };
    const api = quickAxios({ adapter, baseURL: own.url }, { auth });
    await api.get(other.url);
    await api.get(other.url, { allowAbsoluteUrls: false });
    const tokens = [own, other].map(({ requests }) => requests[0].headers.authorization);
    expect(tokens).toEqual(['Bearer t', undefined]);
  });

  it.each([
    [false, { url: '/v1/a?q=1', headers: [undefined, undefined] }],
    [true, { url: '/v1/a?q=1&api_key=k', headers: ['Basic dTpw', 'm'] }],
  ])("failover with shareCredentials: %s minds axios's own", async (shareCredentials, wanted) => {
    const [a, b] = [await serveInTurn(503), await serveInTurn(200)];
    const policy = quickPolicy({ failover: { origins: [a.url, b.url], shareCredentials } });
    await quickAxios({ adapter, baseURL: `${a.url}/v1` }, { policy }).get('a', {
      params: { q: 1, api_key: 'k' },
      auth: { username: 'u', password: 'p' },
      headers: { 'X-Member': 'm' },
      sensitiveHeaders: ['x-member'],
    });
    const [{ url, headers }] = b.requests;
    expect({ url, headers: [headers.authorization, headers['x-member']] }).toEqual(wanted);
  });

  it('a stream that was sent fails the call when an interceptor sends its config again', async () => {
    const { url, requests } = await serveInTurn(503, 200);
    const api = quickAxios({ adapter });
    api.interceptors.response.use(null, (error) =>
      error.status === 503 ? api(error.config) : Promise.reject(error),
    );
    const error = await errorOf(api.put(url, Readable.from([Buffer.from('a')])));
    expect([error.code, bodiesOf(requests)]).toEqual(['LORIKEET_NOT_REPEATABLE', ['a']]);
  });

  it('a form of putForm is the same bytes each time', async () => {
    const { url, requests } = await serveInTurn(503, 200);
    await quickAxios({ adapter }).putForm(url, { a: 'b', c: Buffer.from('d') });
    const [first, second] = requests;
    expect({ ...second, number: 1 }).toEqual(first);
    const form = await new Response(second.body, { headers: second.headers }).formData();
    expect([...form]).toEqual([
      ['a', 'b'],
      ['c', 'd'],
    ]);
  });

  it.each([
    ['is retried over', {}],
    ['has a limit', { maxContentLength: 1e9 }],
    ['reports progress', { onDownloadProgress() {} }],
  ])('a stream that %s loses its connection', async (_name, config) => {
    const endless = (_request, response) => response.writeHead(503).write('x');
    const { url, server } = await serveInTurn(endless, endless, 200);
    const open = openResponses(server);
    const { data } = await quickAxios({ adapter }).get(url, { responseType: 'stream', ...config });
    await drain({ body: data });
    await eventually(() => expect(open.size).toBe(0));
  });

  it('a stream that its caller leaves while it stalls loses its connection', async () => {
    const { url, server } = await serveInTurn(stall);
    const open = openResponses(server);
    const { data } = await quickAxios({ adapter }).get(url, { responseType: 'stream' });
    for await (const chunk of data) if (chunk) break;
    await eventually(() => expect(open.size).toBe(0));
  });

  it('with buffer, reading stops at maxBufferBytes', async () => {
    const { url, server } = await serveInTurn(reply(200, {}, '1234'), stall);
    const open = openResponses(server);
    const api = quickAxios({ adapter }, { buffer: true, maxBufferBytes: 4 });
    expect((await api.get(url)).data).toBe(1234);
    expect((await errorOf(api.get(url))).code).toBe('LORIKEET_BODY_TOO_LARGE');
    await eventually(() => expect(open.size).toBe(0));
    expect((await errorOf(api.get(url, { maxContentLength: 2 }))).code).toBe('ERR_BAD_RESPONSE');
  });
});

describe('with the http adapter alone', () => {
  it('a form-data form that holds a stream is sent once', async () => {
    const { url, requests } = await serveInTurn(503, 200);
    const file = Readable.from([Buffer.from('pixels')]);
    expect((await errorOf(quickAxios().putForm(url, { file }))).status).toBe(503);
    expect(bodiesOf(requests)).toEqual([expect.stringContaining('pixels')]);
  });

  it("a token follows no redirect to a subdomain, and the caller's beforeRedirect runs", async () => {
    const { url, requests } = await serveInTurn((request, response) => {
      response.writeHead(302, { location: `http://sub.${request.headers.host}` }).end();
    }, 200);
    const origin = url.replace('127.0.0.1', 'api.test');
    const beforeRedirect = vi.fn();
    const defaults = { lookup: async () => ({ address: '127.0.0.1', family: 4 }), beforeRedirect };
    await quickAxios(defaults, { auth: { origins: [origin], token: () => 't' } }).get(origin);
    expect(requests.map(({ headers }) => headers.authorization)).toEqual(['Bearer t', undefined]);
    expect(beforeRedirect).toHaveBeenCalledOnce();
  });

  it('a request over socketPath is retried, and cannot fail over', async () => {
    const folder = mkdtempSync(join(tmpdir(), 'lorikeet-axios-'));
    const socketPath = join(folder, 'socket');
    const statuses = [503, 200, 503];
    const server = createServer((_request, response) => response.writeHead(statuses.shift()).end());
    await once(server.listen(socketPath), 'listening');
    onTestFinished(() => {
      server.close().closeAllConnections();
      rmSync(folder, { recursive: true });
    });
    expect((await quickAxios({ socketPath }).get('/a')).status).toBe(200);
    const policy = quickPolicy({ failover: { origins: ['http://localhost', await closedUrl()] } });
    await expect(quickAxios({ socketPath }, { policy }).get('/a')).rejects.toThrow('socketPath');
  });

  it.each([
    ['is resumed', {}, 2],
    ['is not resumed if axios has decoded it', { 'content-encoding': 'gzip' }, 1],
  ])('a download over HTTP/2 %s', async (_name, encoding, sends) => {
    const file = fileOf(5_000);
    const served = encoding['content-encoding'] ? gzipSync(file) : file;
    const headers = { etag: '"v1"', ...encoding };
    const handler = vi.fn(serveFile(served, { stallAfter: 3_000, headers }));
    const server = createHttp2Server(handler);
    server.on('session', (session) => onTestFinished(() => session.destroy()));
    await once(server.listen(0, '127.0.0.1'), 'listening');
    onTestFinished(() => void server.close());
    const stream = { resume: true, idleMs: 300 };
    const api = quickAxios({ httpVersion: 2, responseType: 'stream' }, { stream });
    const { data } = await api.get(`http://127.0.0.1:${server.address().port}`);
    const { bytes } = await drain({ body: data });
    expect([bytes.equals(file), handler.mock.calls.length]).toEqual([sends === 2, sends]);
  });
});
