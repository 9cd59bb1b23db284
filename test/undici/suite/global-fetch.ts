import { gzipSync } from 'node:zlib';
import {
  BrokenCircuitError,
  cache,
  circuitBreaker,
  fallback,
  handleTransientHttp,
  hedge,
  httpCacheKey,
} from 'lorikeet';
import { describe, expect, it } from 'vitest';
import { drop, errorOf, eventually, hang, reply, serveInTurn, stall } from '../../http/support.js';
import { fileOf, openResponses, serveFile, slotsTaken } from '../../http/transports/support.js';
import { record } from '../../support/calls.js';
import { collectGarbage } from '../../support/gc.js';
import { MIB, pouring, quickPolicy, refusingAtFirst, sizeOf, standstill } from './support.js';

const streamOf = (text) => new Blob([text]).stream();

export function describeGlobalFetch({ undici, install }) {
  describe.each([
    [`Node ${process.versions.node}`, globalThis],
    ['undici', undici],
  ])("as the global dispatcher, under %s's fetch", (_name, { fetch, FormData, Request }) => {
    const text = async (...args) => (await fetch(...args)).text();
    const form = () => {
      const body = new FormData();
      body.append('a', new Blob(['order']));
      return body;
    };

    it.each([
      ['a string', () => 'order'],
      ['bytes', () => Buffer.from('order'.repeat(50_000))],
      ['a blob', () => new Blob(['or', 'der'])],
      ['a form', form],
    ])('a body that is %s is sent again', async (_kind, body) => {
      const { url, requests } = await serveInTurn(503, drop, 200);
      install();
      expect(await text(new Request(url, { method: 'PUT', body: body() }))).toBe('answer 3');
      expect(`${requests[0].body}`).toContain('order');
      expect(new Set(requests.map((seen) => `${seen.body}`)).size).toBe(1);
    });

    it('a body is hedged', async () => {
      const { url, requests } = await serveInTurn(hang, 200);
      install({ policy: hedge({ delayMs: 10 }) });
      expect(await text(url, { method: 'PUT', body: 'order' })).toBe('answer 2');
      expect(requests.map((seen) => `${seen.body}`)).toEqual(['order', 'order']);
    });

    it.each([
      ['a POST', () => ({ method: 'POST', body: 'order' })],
      ['a stream', () => ({ method: 'PUT', body: streamOf('order'), duplex: 'half' })],
      ['a body over maxBufferBytes', () => ({ method: 'PUT', body: 'order'.repeat(3) })],
    ])('%s is sent again only if no byte of it was sent', async (_kind, init) => {
      const { url, requests } = await serveInTurn(503, 200);
      install({ maxBufferBytes: 10 }, { agent: new undici.Agent({ connect: refusingAtFirst(1) }) });
      expect(await text(url, init())).toBe('answer 1');
      expect(requests.map((seen) => `${seen.body}`)).toEqual([expect.stringMatching(/^order/)]);
    });

    it.each([{}, { buffer: true }, { stream: true }])(
      'a response is as without it, with %j',
      async (options) => {
        const headers = {
          'content-encoding': 'gzip',
          'set-cookie': ['a=1', 'b=2'],
          'x-a': 'é',
          date: 'today',
        };
        const { url } = await serveInTurn((_request, response) =>
          response.writeHead(200, 'Très bien', headers).end(gzipSync('plain')),
        );
        const look = async () => {
          const response = await fetch(url);
          return [response.statusText, [...response.headers], await response.text()];
        };
        const bare = await look();
        install(options);
        expect(await look()).toEqual(bare);
      },
    );

    it('each hop of a redirect is a call, and the token stays with its origin', async () => {
      const other = await serveInTurn(503, 200);
      const own = await serveInTurn(reply(307, { location: `${other.url}/moved` }));
      install({ auth: { origins: [own.url], token: () => 't' } });
      const response = await fetch(own.url, { method: 'PUT', body: 'a' });
      expect([response.url, await response.text()]).toEqual([`${other.url}/moved`, 'answer 2']);
      const seen = [...own.requests, ...other.requests];
      expect(seen.map(({ headers, body }) => `${headers.authorization} ${body}`)).toEqual([
        'Bearer t a',
        'undefined a',
        'undefined a',
      ]);
    });

    it('an abort ends a backoff', async () => {
      const { url } = await serveInTurn(503);
      const retry = { delayMs: 600_000 };
      const { policy } = install({ policy: quickPolicy({ retry, totalTimeout: false }) });
      const events = record(policy);
      const controller = new AbortController();
      const call = errorOf(fetch(url, { signal: controller.signal }));
      await eventually(() => expect(events).not.toEqual([]));
      controller.abort(new Error('enough'));
      expect((await call).message).toBe('enough');
      expect(events[0].context.signal.aborted).toBe(true);
    });

    it.each([
      ['cancelled', async (url) => (await fetch(url)).body.cancel()],
      ['dropped', async (url) => void (await fetch(url))],
      [
        'aborted',
        async (url) => {
          const controller = new AbortController();
          const reading = errorOf((await fetch(url, { signal: controller.signal })).text());
          controller.abort();
          await reading;
        },
      ],
    ])('a streamed body that is %s frees its slot and its connection', async (_kind, use) => {
      const { url, server } = await serveInTurn(stall);
      const open = openResponses(server);
      const { policy } = install({ stream: true });
      await use(url);
      await eventually(async () => {
        if (slotsTaken(policy)) await collectGarbage();
        expect([slotsTaken(policy), open.size]).toEqual([0, 0]);
      });
    });

    it('a download is resumed', async () => {
      const file = fileOf(20_000);
      const { url } = await serveInTurn(serveFile(file, { cutAfter: 5_000 }), serveFile(file));
      install({ stream: { resume: true } });
      expect(Buffer.from(await (await fetch(url)).arrayBuffer()).equals(file)).toBe(true);
    });

    it('a slow reader holds the server back', async () => {
      const progress = {};
      const { url } = await serveInTurn(pouring(48, progress));
      install();
      const { body } = await fetch(url);
      await standstill(() => progress.written);
      expect(progress.written).toBeLessThan(32);
      expect(await sizeOf(body)).toBe(48 * MIB);
    });

    it("a rejection is the cause of fetch's error", async () => {
      const { url } = await serveInTurn(200);
      const policy = circuitBreaker();
      policy.isolate();
      install({ policy });
      expect((await errorOf(fetch(url))).cause).toBeInstanceOf(BrokenCircuitError);
    });

    it("a fallback's and a cache's responses arrive", async () => {
      const { url, requests } = await serveInTurn(
        503,
        reply(200, { 'content-encoding': 'gzip' }, gzipSync('kept')),
      );
      install({ policy: fallback({ handle: handleTransientHttp(), value: Response.json([1]) }) });
      const spare = await fetch(url);
      expect([spare.headers.get('content-type'), await spare.json()]).toEqual([
        'application/json',
        [1],
      ]);
      install({ policy: cache({ key: httpCacheKey, ttlMs: 600_000 }) });
      expect([await text(url), await text(url), requests.length]).toEqual(['kept', 'kept', 2]);
    });

    it('an interceptor further out can give a call its options', async () => {
      const { url } = await serveInTurn(503, 200);
      const resilience = { canRepeat: true };
      const repeating = (dispatch) => (options, handler) =>
        dispatch({ ...options, resilience }, handler);
      install({}, { outer: [repeating] });
      expect(await text(url, { method: 'POST', body: 'a' })).toBe('answer 2');
    });
  });
}
