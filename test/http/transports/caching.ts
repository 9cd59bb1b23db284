import { cache, httpCacheKey, standardHttpPolicy, wrap } from 'lorikeet';
import { describe, expect, it } from 'vitest';
import { errorOf, eventually, reply, serveInTurn } from '../support.js';
import { textOf } from './support.js';

export function describeCaching(quick, { cacheable }) {
  const textAt = (send, url, init) => textOf(send(url, { ...cacheable, ...init }));
  const cached = (options = {}) => {
    const shelf = cache({ key: httpCacheKey, ttlMs: 600_000 });
    const policy = wrap(shelf, standardHttpPolicy({ retry: { delayMs: 0 } }));
    const { send } = quick({ policy, ...options });
    return { text: (url, init) => textAt(send, url, init) };
  };

  describe('with a cache', () => {
    it('callers share one load, with its retries, and each reads the whole body', async () => {
      const { url, requests } = await serveInTurn(503, 200);
      const { text } = cached();
      const texts = [...(await Promise.all([text(url), text(url)])), await text(url)];
      expect([texts, requests.length]).toEqual([['answer 2', 'answer 2', 'answer 2'], 2]);
    });

    it.each([
      ['an error', reply(500)],
      ['no-store', reply(200, { 'cache-control': 'no-store' })],
      ['Vary: *', reply(200, { vary: '*' })],
    ])('a response with %s is not stored', async (_name, answer) => {
      const { url } = await serveInTurn(answer, 200);
      const api = quick({ policy: cache({ key: httpCacheKey, ttlMs: 600_000 }) });
      await textAt(api.send, url);
      expect(await textAt(api.send, url)).toBe('answer 2');
    });

    it('callers who differ in a header get their own responses', async () => {
      const { url } = await serveInTurn(200);
      const { text } = cached();
      const as = (tenant) => text(url, { headers: { 'x-tenant': tenant } });
      const texts = [await as('a'), await as('b'), await as('a')];
      expect(texts).toEqual(['answer 1', 'answer 2', 'answer 1']);
    });

    it.each([
      ['its own credential', () => ({}), { headers: { authorization: 'Bearer t' } }],
      ["auth's token", (url) => ({ auth: { origins: [url], token: () => 't' } }), {}],
      ['a beforeAttempt', () => ({ beforeAttempt: ({ headers }) => headers.set('x-a', 'b') }), {}],
    ])('a request with %s gets no key', async (_name, optionsFor, init) => {
      const { url } = await serveInTurn(200);
      const { text } = cached(optionsFor(url));
      expect([await text(url, init), await text(url, init)]).toEqual(['answer 1', 'answer 2']);
    });

    it('a write ends the entry of its URL', async () => {
      const { url } = await serveInTurn(200);
      const { text } = cached();
      await text(url);
      await text(url, { method: 'PUT', body: 'a' });
      expect(await text(url)).toBe('answer 3');
    });

    it("one caller's abort leaves the load to the other", async () => {
      let finish;
      const { url, requests } = await serveInTurn((_request, response) => {
        finish = () => response.end('shared');
      });
      const { text } = cached();
      const controller = new AbortController();
      const leaving = errorOf(text(url, { signal: controller.signal }));
      const staying = text(url);
      await eventually(() => expect(finish).toBeDefined());
      controller.abort();
      await leaving;
      finish();
      expect([await staying, requests.length]).toEqual(['shared', 1]);
    });
  });
}
