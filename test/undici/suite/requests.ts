import { createServer } from 'node:http';
import { Readable } from 'node:stream';
import { bulkhead, fallback, requestOf, retry } from 'lorikeet';
import { describe, expect, it, vi } from 'vitest';
import {
  closedUrl,
  drop,
  errorOf,
  eventually,
  quickFetch,
  serveInTurn,
  stall,
} from '../../http/support.js';
import { openResponses } from '../../http/transports/support.js';
import { record } from '../../support/calls.js';
import { listen, MIB, quickPolicy, refusingAtFirst, sizeOf, standstill } from './support.js';

async function* order() {
  yield Buffer.from('or');
  yield Buffer.from('der');
}

export function describeRequests({ undici, major, quick }) {
  describe('a POST of which no byte was sent', () => {
    it.each([
      ['a string', () => 'order'],
      ['a Node stream', () => Readable.from(order())],
      ['a generator', order],
    ])('is sent again, with a body that is %s', async (_name, body) => {
      const { url, requests } = await serveInTurn(200);
      const { text } = quick({}, { agent: new undici.Agent({ connect: refusingAtFirst(2) }) });
      expect(await text(url, { method: 'POST', body: body() })).toBe('answer 1');
      expect(requests.map((seen) => `${seen.body}`)).toEqual(['order']);
    });

    it("ends with undici's own error", async () => {
      const api = quick();
      const events = record(api.policy);
      const error = await errorOf(api.request(await closedUrl(), { method: 'POST', body: 'a' }));
      expect(error.code).toBe('ECONNREFUSED');
      expect(events.filter(({ type }) => type === 'retry')).toHaveLength(3);
    });
  });

  describe('a request', () => {
    it.each([
      ['an object', () => ({ 'Idempotency-Key': 'a', 'X-Many': ['1', '2'], 'X-None': undefined })],
      ['a list', () => ['Idempotency-Key', 'a', 'X-Many', '1', 'X-Many', '2']],
      ['Headers', () => new Headers({ 'idempotency-key': 'a', 'x-many': '1, 2' })],
      [
        'an iterator',
        () =>
          [
            ['Idempotency-Key', 'a'],
            ['X-Many', '1'],
            ['X-Many', '2'],
          ].values(),
      ],
    ])('keeps headers that are %s for every send', async (_name, headers) => {
      const { url, requests } = await serveInTurn(drop, 200);
      const api = quick();
      const events = record(api.policy);
      await api.text(url, { method: 'POST', body: 'a', headers: headers() });
      expect(requests.map((seen) => seen.headers['x-many'])).toEqual(['1, 2', '1, 2']);
      expect([...requestOf(events[0].context).headers.keys()]).toEqual([
        'idempotency-key',
        'x-many',
      ]);
    });

    it('shows its query in its URL, as it is sent', async () => {
      const { url, requests } = await serveInTurn(503, 200);
      const api = quick();
      const events = record(api.policy);
      await api.text(`${url}/a`, { query: { b: [1, 'é &'], c: null, d: true, e: {} } });
      expect(requestOf(events[0].context).url).toBe(url + requests[1].url);
    });

    it("sends the same bytes each time for undici's own form", async () => {
      const { url, requests } = await serveInTurn(503, 200);
      const body = new undici.FormData();
      body.append('photo', new Blob(['pixels']), 'lory.png');
      await quick().text(url, { method: 'PUT', body });
      expect(requests[1].body).toEqual(requests[0].body);
      const form = await new Response(requests[1].body, requests[1]).formData();
      expect(await form.get('photo').text()).toBe('pixels');
    });

    it("sends the same bytes each time for that form under undici's fetch", async () => {
      const { url, requests } = await serveInTurn(503, 200);
      const body = new undici.FormData();
      body.append('photo', new Blob(['pixels']), 'lory.png');
      await quickFetch({ fetch: undici.fetch })(url, { method: 'PUT', body });
      expect(requests[1].body).toEqual(requests[0].body);
      const form = await new Response(requests[1].body, requests[1]).formData();
      expect(await form.get('photo').text()).toBe('pixels');
    });

    it.each([
      ['within maxBufferBytes', 5, ['order', 'order']],
      ['over it', 4, ['order']],
    ])('with a generator of a known length %s', async (_name, maxBufferBytes, sent) => {
      const { url, requests } = await serveInTurn(503, 200);
      const init = { method: 'PUT', body: order(), headers: { 'content-length': '5' } };
      await quick({ maxBufferBytes }).text(url, init);
      expect(requests.map((seen) => `${seen.body}`)).toEqual(sent);
    });

    it('is not sent again once its body has outgrown its content-length', async () => {
      const { url } = await serveInTurn(200);
      const api = quick({ policy: retry(2) });
      const events = record(api.policy);
      const init = { method: 'PUT', body: order(), headers: { 'content-length': '3' } };
      const error = await errorOf(api.request(url, init));
      expect(error).toBeInstanceOf(undici.errors.RequestContentLengthMismatchError);
      expect(events.filter(({ type }) => type === 'retry')).toEqual([]);
    });

    it("may have Node's own form as its body", async () => {
      const { url, requests } = await serveInTurn(429, 200);
      const body = new FormData();
      body.append('a', 'b');
      await quick().text(url, { method: 'POST', body });
      expect([...(await new Response(requests[1].body, requests[1]).formData())]).toEqual([
        ['a', 'b'],
      ]);
    });

    it('has its headersTimeout in place of the default attempt timeout', async () => {
      const { url } = await serveInTurn(200);
      let remainingMs;
      const beforeAttempt = ({ context }) => void ({ remainingMs } = context);
      await quick({ beforeAttempt }).text(url, { headersTimeout: 120_000 });
      expect(remainingMs).toBeGreaterThan(100_000);
    });

    it('is not sent again once its body has failed', async () => {
      const { url } = await serveInTurn(200);
      const reset = Object.assign(new Error('read ECONNRESET'), { code: 'ECONNRESET' });
      async function* body() {
        yield Buffer.from('a');
        throw reset;
      }
      const api = quick();
      const events = record(api.policy);
      const init = { method: 'PUT', body: body(), headers: { 'content-length': '5' } };
      expect(await errorOf(api.request(url, init))).toBe(reset);
      expect(events.filter(({ type }) => type === 'retry')).toEqual([]);
    });

    it.each([
      ['a stream', {}],
      ['kept for a repeat', { 'content-length': `${48 * MIB}` }],
    ])('has a body that is %s read no faster than the server reads', async (_name, headers) => {
      let [pulled, read] = [0, undefined];
      const { url } = await listen(
        createServer((request, response) => {
          read = async () => response.end(`${await sizeOf(request)}`);
        }),
      );
      async function* body() {
        for (; pulled < 48; pulled++) yield Buffer.alloc(MIB);
      }
      const api = quick({ maxBufferBytes: 64 * MIB });
      const call = api.text(url, { method: 'PUT', body: body(), headers });
      await eventually(() => expect(read).toBeDefined());
      await standstill(() => pulled);
      expect(pulled).toBeLessThan(32);
      await read();
      expect(await call).toBe(`${48 * MIB}`);
    });

    it.each([
      [{ path: 7 }, /path must be a string/],
      [{ headers: { 'a b': 'c' } }, /invalid header key/],
      [{ body: 7 }, /body must be/],
    ])('that is malformed, as %j is, gets the complaint of undici', async (wrong, message) => {
      const { url } = await serveInTurn(200);
      const options = { origin: url, path: '/', method: 'PUT', ...wrong };
      await expect(quick().dispatcher.request(options)).rejects.toThrow(message);
    });
  });

  it('a stream that was never sent is closed when a fallback gives the result', async () => {
    const policy = fallback({ value: new Response('spare') });
    const body = Readable.from(order());
    expect(await quick({ policy }).text(await closedUrl(), { method: 'PUT', body })).toBe('spare');
    expect(body.destroyed).toBe(true);
  });

  it('a success makes no Headers, which would cost more than its policies', async () => {
    const { url } = await serveInTurn(200);
    const api = quick();
    const append = vi.spyOn(Headers.prototype, 'append');
    expect(await api.text(url)).toBe('answer 1');
    expect(append).not.toHaveBeenCalled();
  });

  it('a failover moves the query option, without its credentials', async () => {
    const [first, second] = [await serveInTurn(503), await serveInTurn(200)];
    const policy = quickPolicy({ failover: { origins: [first.url, second.url] } });
    await quick({ policy }).text(`${first.url}/a`, { query: { api_key: 'secret', q: 1 } });
    expect([first.requests[0].url, second.requests[0].url]).toEqual([
      '/a?api_key=secret&q=1',
      '/a?q=1',
    ]);
  });

  it.each(['/a/../b?q=1', '/a/%2e/{b}'])('a failover sends the path %s as it is', async (path) => {
    const [first, second] = [await serveInTurn(503), await serveInTurn(204)];
    const policy = quickPolicy({ failover: { origins: [first.url, second.url] } });
    await quick({ policy }).dispatcher.request({ origin: first.url, path, method: 'GET' });
    expect([first.requests[0].url, second.requests[0].url]).toEqual([path, path]);
  });

  describe('the options of one call', () => {
    it('may allow or forbid a repeat, and name the operation', async () => {
      const { url } = await serveInTurn(503, 200, 503, 200);
      const api = quick();
      const events = record(api.policy);
      const resilience = { canRepeat: true, operationKey: 'pay' };
      expect(await api.text(url, { method: 'POST', resilience })).toBe('answer 2');
      expect(events[0].context.operationKey).toBe('pay');
      expect(await api.text(url, { resilience: { canRepeat: false } })).toBe('answer 3');
    });

    it('may give a priority', async () => {
      const { url, requests } = await serveInTurn(200);
      const policy = bulkhead({ limit: 1, queue: 2 });
      const controller = new AbortController();
      const first = errorOf(
        policy.execute(
          (context) =>
            new Promise((_, reject) => {
              context.signal.onabort = reject;
            }),
          { signal: controller.signal },
        ),
      );
      const { text } = quick({ policy });
      const calls = [text(`${url}/low`), text(`${url}/high`, { resilience: { priority: 1 } })];
      controller.abort();
      await Promise.all([first, ...calls]);
      expect(requests.map((seen) => seen.url)).toEqual(['/high', '/low']);
    });

    it('may give a signal, which reaches the body', async () => {
      const { url, server } = await serveInTurn(stall);
      const open = openResponses(server);
      const controller = new AbortController();
      const { body } = await quick().request(url, { resilience: { signal: controller.signal } });
      const reading = errorOf(body.text());
      controller.abort(new Error('enough'));
      expect((await reading).message).toBe('enough');
      await eventually(() => expect(open.size).toBe(0));
    });

    it('are checked, and a bad one is named', async () => {
      const { url, requests } = await serveInTurn(200);
      await expect(quick().request(url, { resilience: { retries: 1 } })).rejects.toThrow(
        '"retries"',
      );
      expect(() => quick({ fetch })).toThrow('resilientInterceptor: unknown option "fetch"');
      expect(requests).toEqual([]);
    });
  });

  describe('a Pool', () => {
    it('is covered', async () => {
      const { url } = await serveInTurn(503, 200);
      const { dispatcher } = quick({}, { agent: new undici.Pool(url) });
      const { body } = await dispatcher.request({ path: '/', method: 'GET' });
      expect(await body.text()).toBe('answer 2');
    });

    if (major >= 8) {
      it('cannot fail over, since it has one origin', async () => {
        const [own, other] = [await serveInTurn(503), await serveInTurn(200)];
        const policy = quickPolicy({ failover: { origins: [own.url, other.url] } });
        const api = quick({ policy }, { agent: new undici.Pool(own.url) });
        await expect(api.request(own.url)).rejects.toThrow('failover needs an Agent');
        expect([own.requests.length, other.requests.length]).toEqual([1, 0]);
      });
    }

    it('sends a token, or fails if undici does not tell its origin', async () => {
      const { url, requests } = await serveInTurn(204);
      const auth = { origins: [url], token: () => 't' };
      const { dispatcher } = quick({ auth }, { agent: new undici.Pool(url) });
      const bare = dispatcher.request({ path: '/', method: 'GET' });
      if (major < 8) await expect(bare).rejects.toThrow("auth needs the request's origin");
      else await bare;
      await dispatcher.request({ origin: url, path: '/', method: 'GET' });
      expect(new Set(requests.map((seen) => seen.headers.authorization))).toEqual(
        new Set(['Bearer t']),
      );
    });
  });
}
