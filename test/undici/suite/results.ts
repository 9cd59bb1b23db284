import { brotliCompressSync, deflateRawSync, deflateSync, gzipSync } from 'node:zlib';
import {
  cache,
  fallback,
  handleResult,
  handleTransientHttp,
  httpCacheKey,
  retry,
  wrap,
} from 'lorikeet';
import { resilientInterceptor } from 'lorikeet/undici';
import { describe, expect, it, vi } from 'vitest';
import { eventually, reply, serveInTurn } from '../../http/support.js';
import { openResponses } from '../../http/transports/support.js';
import { serve } from '../../support/server.js';

export function describeResults({ undici, quick }) {
  const fallingBack = (options, more) =>
    quick({ policy: fallback({ handle: handleTransientHttp(), ...options }), ...more });

  describe("a fallback's Response", () => {
    it.each([{}, { buffer: true }, { stream: true }])(
      'reaches each caller, with %j',
      async (options) => {
        const { url } = await serveInTurn(503);
        const headers = [
          ['set-cookie', 'a=1'],
          ['set-cookie', 'b=2'],
        ];
        const api = fallingBack(
          { value: new Response('spare', { status: 203, headers }) },
          options,
        );
        for (let i = 0; i < 2; i++) {
          const response = await api.request(url);
          expect(response).toMatchObject({
            statusCode: 203,
            headers: { 'set-cookie': ['a=1', 'b=2'] },
          });
          expect(await response.body.text()).toBe('spare');
        }
        expect(await api.text(url, { method: 'HEAD' })).toBe('');
      },
    );

    it('may stream the body of the failure', async () => {
      const { url } = await serveInTurn(503);
      const api = fallingBack({ action: ({ outcome }) => new Response(outcome.value.body) });
      const { statusCode, body } = await api.request(url);
      expect([statusCode, await body.text()]).toEqual([200, 'answer 1']);
    });

    it('is not called encoded if fetch has decoded it', async () => {
      const { url } = await serveInTurn(
        503,
        reply(200, { 'content-encoding': 'gzip' }, gzipSync('spare')),
      );
      const { headers, body } = await fallingBack({ action: () => fetch(url) }).request(url);
      expect([headers['content-encoding'], await body.text()]).toEqual([undefined, 'spare']);
    });

    it('is cancelled if the caller stops reading', async () => {
      const { url } = await serveInTurn(503);
      let isCancelled = false;
      const stream = new ReadableStream({ cancel: () => void (isCancelled = true) });
      const { body } = await fallingBack({ action: () => new Response(stream) }).request(url);
      body.on('error', () => undefined).destroy();
      await eventually(() => expect(isCancelled).toBe(true));
    });

    it.each([
      ['secret', 'got a string'],
      [{ status: 200 }, 'got another object'],
      [undefined, 'got undefined'],
      [Response.error(), 'got one of status 0'],
    ])('must be one, which %o is not', async (value, message) => {
      const { url } = await serveInTurn(503);
      await expect(fallingBack({ value }).request(url)).rejects.toThrow(message);
    });
  });

  describe.each([204, 304])('a %i with a Content-Length', (status) => {
    it.each([{ buffer: true }, { stream: true }])(
      'has no body to wait for, with %j',
      async (options) => {
        const { url, requests } = await serveInTurn(reply(status, { 'content-length': 5 }));
        const { statusCode, headers, body } = await quick(options).request(url);
        expect([statusCode, headers['content-length'], requests.length]).toEqual([status, '5', 1]);
        expect(await body.text()).toBe('');
      },
    );
  });

  describe('a matcher', () => {
    const retrying = (matches) => quick({ policy: retry({ handle: handleResult(matches) }) });
    const json = (value) =>
      reply(200, { 'content-encoding': 'gzip' }, gzipSync(JSON.stringify(value)));

    it('sees what a Response shows', async () => {
      const { url } = await serveInTurn(reply(404, { 'X-Many': ['1', '2'] }));
      let seen;
      await retrying((response) => !(seen = response)).text(`${url}/a`);
      expect([seen.ok, seen.statusText, seen.url]).toEqual([false, 'Not Found', `${url}/a`]);
      expect(seen.headers.get('x-many')).toBe('1, 2');
    });

    it('may read a clone, which is decoded, and the caller gets the bytes as they came', async () => {
      const { url } = await serveInTurn(json({ busy: true }), json({}));
      const { body } = await retrying(
        async (response) => !!(await response.clone().json()).busy,
      ).request(url);
      expect(Buffer.from(await body.arrayBuffer())).toEqual(gzipSync('{}'));
    });

    it.each([
      ['br', brotliCompressSync('plain'), 'plain'],
      ['X-Gzip', gzipSync('plain'), 'plain'],
      ['deflate', deflateSync('plain'), 'plain'],
      ['deflate', deflateRawSync('plain'), 'plain'],
      ['gzip, br', brotliCompressSync(gzipSync('plain')), 'plain'],
      ['gzip', gzipSync('plain').subarray(0, -8), 'plain'],
      ['gzip', '', ''],
      ['UTF-8', 'plain', 'plain'],
      ['constructor', 'plain', 'plain'],
      ['gzip, UTF-8', 'plain', 'plain'],
    ])('%# reads a clone that is coded as %s, as fetch does', async (coding, body, text) => {
      const { url } = await serveInTurn(reply(200, { 'content-encoding': coding }, body));
      let seen;
      await retrying(async (response) => void (seen = await response.clone().text())).text(url);
      expect([seen, await (await fetch(url)).text()]).toEqual([text, text]);
    });

    it('reads a gzipped clone on a Node that cannot load zlib', async () => {
      const { url } = await serveInTurn(json('plain'));
      vi.spyOn(process, 'getBuiltinModule').mockReturnValue(undefined);
      let seen;
      await retrying(async (response) => void (seen = await response.clone().json())).text(url);
      expect(seen).toBe('plain');
    });

    it('that reads a corrupt clone gets the error', async () => {
      const { url } = await serveInTurn(reply(200, { 'content-encoding': 'gzip' }, 'plain'));
      const api = retrying((response) => response.clone().text());
      await expect(api.request(url)).rejects.toThrow('incorrect header check');
    });

    it('that reads the response itself fails the call, and says so', async () => {
      const { url } = await serveInTurn(200);
      const api = retrying(async (response) => !(await response.text()));
      await expect(api.request(url)).rejects.toThrow('read a clone()');
    });

    it('that throws leaves no connection open', async () => {
      const { url, server } = await serveInTurn((_request, response) => response.write('a'));
      const open = openResponses(server);
      await expect(retrying(() => JSON.parse('{')).request(url)).rejects.toThrow(SyntaxError);
      await eventually(() => expect(open.size).toBe(0));
    });
  });

  describe('a cache with httpCacheKey', () => {
    const policy = () => wrap(cache({ key: httpCacheKey, ttlMs: 600_000 }), retry(0));
    const counting = () =>
      serve((_request, response, { number }) => response.setHeader('x-a', 'é').end(`${number}`));

    it('shares one response, with its headers', async () => {
      const { url, requests } = await counting();
      const { request } = quick({ policy: policy() });
      const signal = () => new AbortController().signal;
      const responses = await Promise.all([request(url), request(url, { signal: signal() })]);
      responses.push(await request(url, { opaque: {}, headersTimeout: 60_000, resilience: {} }));
      for (const { headers, body } of responses) {
        expect([headers['x-a'], await body.text()]).toEqual([responses[0].headers['x-a'], '1']);
      }
      expect(requests).toHaveLength(1);
    });

    it.each([
      ['query', { query: { user: 'a' } }, { query: { user: 'b' } }],
      ['header', { headers: ['x-tenant', 'a'] }, { headers: ['x-tenant', 'b'] }],
      ['host', { headers: { host: 'a.test' } }, { headers: { host: 'b.test' } }],
      ['servername', { servername: 'a.test' }, { servername: 'b.test' }],
      ['body', { method: 'GET', body: 'a' }, { method: 'GET', body: 'b' }],
      ['credential', { headers: { Cookie: 'a' } }, { headers: { Cookie: 'a' } }],
    ])('keeps requests apart by their %s', async (_name, first, second) => {
      const { url } = await counting();
      const { text } = quick({ policy: policy() });
      expect([await text(url, first), await text(url, second)]).toEqual(['1', '2']);
    });

    it('keeps two dispatchers apart', async () => {
      const interceptor = resilientInterceptor({ policy: policy() });
      const texts = [];
      for (const { url } of [
        await serveInTurn(reply(200, {}, 'a')),
        await serveInTurn(reply(200, {}, 'b')),
      ]) {
        const pool = new undici.Pool(url).compose(interceptor);
        texts.push(await (await pool.request({ path: '/', method: 'GET' })).body.text());
        await pool.close();
      }
      expect(texts).toEqual(['a', 'b']);
    });
  });
}
