import { gzipSync } from 'node:zlib';
import { requestOf } from 'lorikeet';
import { describe, expect, it } from 'vitest';
import { closedUrl, errorOf, reply, serveInTurn } from '../../http/support.js';
import { record } from '../../support/calls.js';
import { quickPolicy } from './support.js';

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

    describe('dns', () => {
      const lookup = (_host, _options, callback) =>
        callback(null, [{ address: '127.0.0.1', family: 4, ttl: 60_000 }]);
      const dns = () => interceptors.dns({ lookup, dualStack: false });
      const named = ({ url }) => url.replace('127.0.0.1', 'localhost');

      it('finds the host', async () => {
        const server = await serveInTurn(503, 200);
        expect(await beside(dns()).text(named(server))).toBe('answer 2');
        expect(server.requests[1].headers.host).toMatch(/^localhost/);
      });

      it.each([{}, { host: 'tenant.test' }])(
        'hides no origin from auth or requestOf, with the headers %j',
        async (headers) => {
          const server = await serveInTurn(503, 200);
          const api = beside(dns(), { auth: { origins: [named(server)], token: () => 't' } });
          const events = record(api.policy);
          await api.text(`${named(server)}/a`, { headers });
          expect(server.requests[1].headers.authorization).toBe('Bearer t');
          expect(requestOf(events[0].context).url).toBe(`${named(server)}/a`);
        },
      );

      it('hides no origin from a failover', async () => {
        const [own, other] = [await serveInTurn(503), await serveInTurn(200)];
        const policy = quickPolicy({ failover: { origins: [named(own), other.url] } });
        expect(await beside(dns(), { policy }).text(named(own))).toBe('answer 1');
        expect([own.requests.length, other.requests[0].headers.host]).toEqual([
          1,
          new URL(other.url).host,
        ]);
      });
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

  it.each([429, 401])(
    'a POST that is redirected to a %i is sent once, though dump drops the history',
    async (status) => {
      const { url, requests } = await serveInTurn(reply(303, { location: '/next' }), status);
      const inner = [interceptors.redirect({ maxRedirections: 3 }), interceptors.dump()];
      const api = quick({ auth: { origins: [url], token: () => 't' } }, { inner });
      const { statusCode } = await api.request(url, { method: 'POST', body: 'a' });
      expect([statusCode, requests.map(({ method }) => method)]).toEqual([status, ['POST', 'GET']]);
    },
  );

  it('a context is that of the send which gave the response', async () => {
    const moved = (location) => reply(302, { location });
    const { url } = await serveInTurn(moved('/a'), 503, moved('/b'), 200);
    const inner = [interceptors.redirect({ maxRedirections: 3 })];
    const { context } = await quick({}, { inner }).request(url);
    expect(context.history.map(String)).toEqual([`${url}/`, `${url}/b`]);
  });

  it.each([
    ['the address, with a token for that', { host: 'localhost' }, '127.0.0.1', 'Bearer t'],
    ['the address, with no Host', {}, 'localhost', undefined],
  ])('a servername leaves the origin at %s', async (_name, headers, host, token) => {
    const { url, requests } = await serveInTurn(200);
    const auth = { origins: [url.replace('127.0.0.1', host)], token: () => 't' };
    await quick({ auth }).text(url, { servername: 'localhost', headers });
    expect(requests[0].headers.authorization).toBe(token);
  });

  it.each([
    ['POST', 'ECONNRESET', 'ECONNRESET'],
    ['POST', 'UND_ERR_SOCKET', 'UND_ERR_SOCKET'],
    ['POST', 'ECONNREFUSED', 'again'],
    ['PUT', 'ECONNRESET', 'again'],
  ])("a %s that gets a MockAgent's %s ends with %s", async (method, code, ending) => {
    const agent = new undici.MockAgent();
    agent.disableNetConnect();
    const origin = await closedUrl();
    const intercept = () => agent.get(origin).intercept({ path: '/', method });
    intercept().replyWithError(Object.assign(new Error('mocked'), { code }));
    intercept().reply(200, 'again');
    const call = quick({}, { agent }).text(origin, { method, body: 'a' });
    expect(await call.catch((error) => error.code)).toBe(ending);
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
