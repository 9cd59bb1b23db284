import { describe, expect, it } from 'vitest';
import { closedUrl, drop, errorOf, reply, serveInTurn } from '../support.js';
import { drain, fileOf, serveFile, statusOf, textOf } from './support.js';
import { minting } from './tokens.js';

const POST = { method: 'POST', body: 'order' };

export function describeFailover(quick) {
  describe('with failover', () => {
    async function regions(first, second = [200], options = () => ({}), settings = {}) {
      const [a, b] = [await serveInTurn(...first), await serveInTurn(...second)];
      const api = quick(options(a, b), { failover: { origins: [a.url, b.url], ...settings } });
      return { a, b, api };
    }

    it('a request moves with its path, query, headers and body', async () => {
      const { a, b, api } = await regions([503]);
      const init = { method: 'PUT', body: 'text', headers: { 'x-tenant': 't' } };
      expect(await statusOf(api.send(`${a.url}/a%20b?c=d+e&f`, init))).toBe(200);
      expect(b.requests).toMatchObject([
        {
          method: 'PUT',
          url: '/a%20b?c=d+e&f',
          headers: { 'x-tenant': 't', host: new URL(b.url).host },
          body: Buffer.from('text'),
        },
      ]);
    });

    it('a request for any other origin stays there', async () => {
      const { a, b, api } = await regions([200]);
      await errorOf(api.send(await closedUrl()));
      expect([a.requests, b.requests]).toEqual([[], []]);
    });

    it('a POST that an origin may have acted on reaches no other', async () => {
      const { a, b, api } = await regions([503, drop]);
      expect(await statusOf(api.send(a.url, POST))).toBe(503);
      await errorOf(api.send(a.url, POST));
      expect(b.requests).toEqual([]);
    });

    it('a POST that was refused moves, and so do those that come while the origin rests', async () => {
      const { a, b, api } = await regions([reply(429, { 'retry-after': '60' })]);
      expect(await textOf(api.send(a.url, POST))).toBe('answer 1');
      expect(await textOf(api.send(a.url, POST))).toBe('answer 2');
      expect([a.requests.length, b.requests.length]).toEqual([1, 2]);
    });

    it("auth's token goes only to its own origin", async () => {
      const auth = (a) => ({ auth: { origins: [a.url], token: minting() } });
      const { a, b, api } = await regions([503], [200], auth);
      await statusOf(api.send(a.url));
      const tokens = [a, b].map(({ requests }) => requests[0].headers.authorization);
      expect(tokens).toEqual(['Bearer t1', undefined]);
    });

    const secrets = { authorization: 'Basic a', cookie: 'b=c', 'x-api-key': 'd' };
    const init = { headers: { ...secrets, 'idempotency-key': 'e' } };

    it("the caller's credentials stay behind, and beforeAttempt can add the right ones", async () => {
      const beforeAttempt = ({ headers, request }) => headers.set('x-key-for', request.origin);
      const { a, b, api } = await regions([503], [200], () => ({ beforeAttempt }));
      await statusOf(api.send(`${a.url}/?api_key=f&q=1`, init));
      expect(a.requests[0].headers).toMatchObject(secrets);
      const [{ url, headers }] = b.requests;
      expect(Object.keys(secrets).filter((name) => name in headers)).toEqual([]);
      expect([url, headers['idempotency-key'], headers['x-key-for']]).toEqual([
        '/?q=1',
        'e',
        b.url,
      ]);
    });

    it('or go along, with shareCredentials', async () => {
      const { a, b, api } = await regions([503], [200], undefined, { shareCredentials: true });
      await statusOf(api.send(`${a.url}/?api_key=f`, init));
      expect(b.requests).toMatchObject([{ url: '/?api_key=f', headers: secrets }]);
    });

    it('a download goes on from another origin', async () => {
      const file = fileOf(1_000);
      const { a, b, api } = await regions(
        [serveFile(file, { cutAfter: 100 }), 503],
        [serveFile(file)],
        () => ({ stream: { resume: true } }),
      );
      expect((await drain(await api.send(a.url))).bytes.equals(file)).toBe(true);
      expect(b.requests[0].headers.range).toBe('bytes=100-');
    });

    const FILE = fileOf(1_000);
    const resuming = () => ({ stream: { resume: true } });
    const otherTag = serveFile(FILE, { headers: { etag: '"other"' } });

    it.each(['ordered', 'weighted'])(
      'a download is resumed from the mirror that it began on, when the pick is %s',
      async (pick) => {
        const cutting = (etag) => [serveFile(FILE, { cutAfter: 400, headers: { etag } })];
        const { a, b, api } = await regions(cutting('"a"'), cutting('"b"'), resuming, { pick });
        expect((await drain(await api.send(a.url))).bytes.equals(FILE)).toBe(true);
        expect([a.requests.length, b.requests.length].sort()).toEqual([0, 3]);
      },
    );

    it('a download that began on the backup is resumed there', async () => {
      const cutting = serveFile(FILE, { cutAfter: 600 });
      const { a, b, api } = await regions([503, otherTag], [cutting], resuming);
      expect((await drain(await api.send(a.url))).bytes.equals(FILE)).toBe(true);
      expect([a.requests.length, b.requests.length]).toEqual([1, 2]);
    });

    it.each([
      ['has another tag', otherTag],
      ['lacks the file', 404],
    ])('a download returns to its mirror if the other %s', async (_name, other) => {
      const steps = [serveFile(FILE, { cutAfter: 100 }), 503, 503, serveFile(FILE)];
      const { a, b, api } = await regions(steps, [other], resuming);
      expect((await drain(await api.send(a.url))).bytes.equals(FILE)).toBe(true);
      expect([a.requests.length, b.requests.length]).toEqual([4, 1]);
    });

    it('a request moves on from an origin that says not to retry', async () => {
      const { a, api } = await regions([reply(503, { 'x-should-retry': 'false' })]);
      expect(await textOf(api.send(a.url))).toBe('answer 1');
    });

    it("a refusal does not hide a backup's failure that may have followed a write", async () => {
      const { a, api } = await regions([429], [reply(500, { 'x-should-retry': 'false' })]);
      expect([await statusOf(api.send(a.url, POST)), a.requests.length]).toEqual([500, 1]);
    });
  });
}
