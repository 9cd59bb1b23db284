import { gzipSync } from 'node:zlib';
import { describe, expect, it } from 'vitest';
import { closedUrl, errorOf, reply, serveInTurn } from '../../http/support.js';
import { record } from '../../support/calls.js';

export function describeComposing({ undici, major, quick }) {
  const { interceptors } = undici;

  describe.each(['inner', 'outer'])("with undici's own as the %s interceptor", (side) => {
    const beside = (interceptor, options) => quick(options, { [side]: [interceptor] });
    const redirect = () => interceptors.redirect({ maxRedirections: 3 });

    it('redirect is followed, and takes no token to another origin', async () => {
      const other = await serveInTurn(503, 200);
      const own = await serveInTurn(reply(307, { location: `${other.url}/moved` }));
      const api = beside(redirect(), { auth: { origins: [own.url], token: () => 't' } });
      const { body, context } = await api.request(own.url, { method: 'PUT', body: 'a' });
      expect(await body.text()).toBe('answer 2');
      expect(`${context.history.at(-1)}`).toBe(`${other.url}/moved`);
      expect(own.requests[0].headers.authorization).toBe('Bearer t');
      expect(other.requests.map(({ headers }) => headers.authorization)).toEqual([
        undefined,
        undefined,
      ]);
    });

    it('a POST is not sent again if its redirect leads nowhere', async () => {
      const { url, requests } = await serveInTurn(reply(303, { location: await closedUrl() }));
      const error = await errorOf(beside(redirect()).request(url, { method: 'POST', body: 'a' }));
      expect([error.code, requests.length]).toEqual(['ECONNREFUSED', 1]);
    });

    it('retry multiplies the attempts', async () => {
      const { url } = await serveInTurn(503, 503, 503, 503, 503, 200);
      const api = beside(interceptors.retry({ maxRetries: 1, minTimeout: 1 }));
      expect(await api.text(url)).toBe('answer 6');
    });

    it('dump drops the body', async () => {
      const { url, requests } = await serveInTurn(503, 200);
      const { statusCode, body } = await beside(interceptors.dump()).request(url);
      expect([statusCode, await body.text(), requests.length]).toEqual([200, '', 2]);
    });

    it('dns finds the host', async () => {
      const { url, requests } = await serveInTurn(503, 200);
      const lookup = (_host, _options, callback) =>
        callback(null, [{ address: '127.0.0.1', family: 4, ttl: 60_000 }]);
      const named = url.replace('127.0.0.1', 'localhost');
      expect(await beside(interceptors.dns({ lookup })).text(named)).toBe('answer 2');
      expect(requests[1].headers.host).toMatch(/^localhost/);
    });

    if (major === 6) return;

    it('responseError throws for the last status', async () => {
      const { url, requests } = await serveInTurn(503, 404);
      const error = await errorOf(beside(interceptors.responseError()).request(url));
      expect([error.statusCode, requests.length]).toEqual([404, 2]);
    });

    it('decompress decodes', async () => {
      const { url } = await serveInTurn(
        503,
        reply(200, { 'content-encoding': 'gzip' }, gzipSync('plain')),
      );
      const { headers, body } = await beside(interceptors.decompress()).request(url);
      expect([headers['content-encoding'], await body.text()]).toEqual([undefined, 'plain']);
    });

    it('cache and deduplicate share a response', async () => {
      const { url, requests } = await serveInTurn(
        reply(200, { 'cache-control': 'max-age=600' }, 'kept'),
      );
      const { text } = quick({}, { [side]: [interceptors.deduplicate(), interceptors.cache()] });
      const texts = [...(await Promise.all([text(url), text(url)])), await text(url)];
      expect([texts, requests.length]).toEqual([['kept', 'kept', 'kept'], 1]);
    });
  });

  it('a MockAgent is retried over', async () => {
    const agent = new undici.MockAgent();
    agent.disableNetConnect();
    const origin = await closedUrl();
    agent.get(origin).intercept({ path: '/' }).reply(503, 'busy');
    agent.get(origin).intercept({ path: '/' }).reply(200, 'mocked');
    const api = quick({}, { agent });
    const events = record(api.policy);
    expect(await api.text(origin)).toBe('mocked');
    expect(events[0].outcome.value.status).toBe(503);
  });
}
