import {
  circuitBreaker,
  createContext,
  dependencyCall,
  fallback,
  handleResult,
  handleTransientHttp,
  noOp,
  requestOf,
  resilientFetch,
  retry,
  wrap,
} from 'lorikeet';
import { Agent, fetch as undiciFetch, Request as UndiciRequest } from 'undici';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { record, typesOf } from '../support/calls.js';
import {
  closedUrl,
  countedFetch,
  drop,
  errorOf,
  hang,
  quickFetch,
  reply,
  reset,
  serveInTurn,
  untilFirstRequest,
} from './support.js';

describe('against a failing server', () => {
  it('retries with no options at all', async () => {
    const { url } = await serveInTurn(503, 200);
    const response = await resilientFetch()(url);
    expect([response.status, response.url, await response.text()]).toEqual([
      200,
      `${url}/`,
      'answer 2',
    ]);
  });

  it.each([408, 429, 500, 502, 503, 504, 529])('retries a %i', async (status) => {
    const { url } = await serveInTurn(status, 200);
    expect((await quickFetch()(url)).status).toBe(200);
  });

  it.each([304, 400, 401, 403, 404, 409, 501, 505])('returns a %i at once', async (status) => {
    const { url } = await serveInTurn(status, 200);
    expect((await quickFetch()(url)).status).toBe(status);
  });

  it('retries a dropped and a reset connection', async () => {
    const { url } = await serveInTurn(drop, reset, 200);
    expect(await (await quickFetch()(url)).text()).toBe('answer 3');
  });

  it('retries an attempt that hangs', async () => {
    const { url, requests } = await serveInTurn(hang, 200);
    const api = quickFetch({}, { attemptTimeout: untilFirstRequest(requests) });
    const events = record(api.policy);
    expect((await api(url)).status).toBe(200);
    expect(events[0]).toMatchObject({ type: 'timeout', policy: 'attemptTimeout' });
  });

  it("throws fetch's own error when every connection is refused", async () => {
    const fetch = countedFetch();
    const error = await errorOf(quickFetch({ fetch })(await closedUrl()));
    expect(fetch).toHaveBeenCalledTimes(4);
    expect(error).toBe(fetch.mock.settledResults[3].value);
  });

  it('lets the caller read the last body when every response is a 503', async () => {
    const { url } = await serveInTurn((_request, response, { number }) =>
      response.writeHead(503).end(JSON.stringify({ number })),
    );
    const response = await quickFetch()(url);
    expect([response.status, await response.json()]).toEqual([503, { number: 4 }]);
  });

  it('waits as long as Retry-After asks', async () => {
    const { url } = await serveInTurn(reply(429, { 'retry-after': '0.05' }), 200);
    const api = quickFetch();
    const events = record(api.policy);
    expect((await api(url)).status).toBe(200);
    expect(events[0]).toMatchObject({ type: 'retry', delayMs: 50 });
  });

  it('returns a 429 whose Retry-After lies beyond the total timeout', async () => {
    const { url } = await serveInTurn(reply(429, { 'retry-after': '45' }, 'later'), 200);
    const api = quickFetch();
    const events = record(api.policy);
    expect(await (await api(url)).text()).toBe('later');
    expect(events).toMatchObject([{ type: 'give-up', reason: 'deadline' }]);
  });

  it('does not stall a small pool with large discarded bodies', async () => {
    const large = reply(503, {}, Buffer.alloc(4 * 2 ** 20));
    const { url } = await serveInTurn(large, large, large, 200);
    const dispatcher = new Agent({ connections: 1 });
    onTestFinished(() => dispatcher.destroy());
    const api = quickFetch({}, { attemptTimeout: false });
    // The events hold the responses, so garbage collection cannot be what frees the connection.
    const events = record(api.policy);
    expect(await (await api(url, { dispatcher })).text()).toBe('answer 4');
    expect(typesOf(events).filter((type) => type === 'discard')).toHaveLength(3);
  });

  it('does not hang when a predicate has cloned the response', async () => {
    const { url } = await serveInTurn(reply(503, {}, Buffer.alloc(2 ** 20)), 200);
    const clones = [];
    const handle = handleResult((response) => {
      clones.push(response.clone());
      return !response.ok;
    });
    const response = await resilientFetch({ policy: retry({ handle }) })(url);
    expect(await response.text()).toBe('answer 2');
    expect(clones).toHaveLength(2);
  });

  it('retries on what a predicate reads from a clone of the body', async () => {
    const { url } = await serveInTurn(200);
    const handle = handleTransientHttp().orResult(
      async (response) => (await response.clone().text()) === 'answer 1',
    );
    const response = await resilientFetch({ policy: retry({ handle }) })(url);
    expect(await response.text()).toBe('answer 2');
  });

  it('gives each caller a readable copy of a fallback response', async () => {
    const { url } = await serveInTurn(503);
    const policy = fallback({ handle: handleTransientHttp(), value: new Response('spare') });
    const api = resilientFetch({ policy });
    expect([await (await api(url)).text(), await (await api(url)).text()]).toEqual([
      'spare',
      'spare',
    ]);
  });
});

describe('a mistake fails once, with the error of fetch', () => {
  it.each([
    ['a URL that cannot be parsed', () => ['http://']],
    ['a relative URL with no page', () => ['/users']],
    ['an unknown scheme', () => ['unknown://127.0.0.1']],
    ['a bad header', (url) => [url, { headers: { 'a b': 'c' } }]],
    ['a GET with a body', (url) => [url, { body: 'text' }]],
    ['a redirect loop', (url) => [url]],
    ['a forbidden redirect', (url) => [url, { redirect: 'error' }]],
    ['TLS to a plain port', (url) => [url.replace('http', 'https')]],
  ])('%s', async (_name, argumentsFor) => {
    const { url } = await serveInTurn(reply(302, { location: '/' }));
    const fetch = countedFetch();
    const error = await errorOf(quickFetch({ fetch })(...argumentsFor(url)));
    expect(fetch).toHaveBeenCalledTimes(1);
    expect(error).toBe(fetch.mock.settledResults[0].value);
  });
});

describe('as a drop-in', () => {
  it('passes on every key of init but resilience', async () => {
    const fetch = vi.fn(async () => new Response());
    const init = { method: 'PUT', body: 'a', headers: { a: 'b' }, next: { revalidate: 5 } };
    await quickFetch({ fetch })('http://127.0.0.1/', { ...init, resilience: {} });
    expect(fetch.mock.calls).toEqual([
      ['http://127.0.0.1/', { ...init, signal: expect.any(AbortSignal) }],
    ]);
  });

  it('takes a URL, null for init, and a Request for init', async () => {
    const { url, requests } = await serveInTurn(200);
    await quickFetch()(new URL('/a', url), null);
    await quickFetch()(
      `${url}/b`,
      new Request(url, { method: 'PUT', headers: { a: '1' }, body: 'b' }),
    );
    expect(requests).toMatchObject([
      { method: 'GET', url: '/a' },
      { method: 'PUT', url: '/b', headers: { a: '1' }, body: Buffer.from('b') },
    ]);
  });

  it("lets init override a Request's method, headers and body", async () => {
    const { url, requests } = await serveInTurn(503, 200);
    const request = new Request(url, { method: 'POST', headers: { a: '1' }, body: 'old' });
    await quickFetch()(request, { method: 'PUT', headers: { b: '2' }, body: 'new' });
    expect(requests[1]).toMatchObject({
      method: 'PUT',
      headers: { b: '2' },
      body: Buffer.from('new'),
    });
    expect(requests[1].headers).not.toHaveProperty('a');
  });

  it("keeps a Request's referrer", async () => {
    const { url, requests } = await serveInTurn(200);
    await quickFetch()(new Request(url, { referrer: `${url}/from` }));
    expect(requests[0].headers.referer).toBe(`${url}/from`);
  });

  it.each([
    [{ headers: { a: '1' } }],
    [{ method: 'GET' }],
    [{}],
    [{ resilience: { priority: 1 } }],
  ])("sends a Request's referrer only if fetch would, given %j", async (init) => {
    const { url, requests } = await serveInTurn(200, 200);
    for (const send of [fetch, quickFetch()]) {
      await send(new Request(url, { referrer: `${url}/from` }), init);
    }
    expect(requests[1].headers.referer).toBe(requests[0].headers.referer);
  });

  it.each([
    ['an object', () => ({ a: '1' }), (headers) => (headers.a = '2')],
    ['Headers', () => new Headers({ a: '1' }), (headers) => headers.set('a', '2')],
    ['pairs', () => [['a', '1']], (headers) => (headers[0][1] = '2')],
  ])(
    'ignores later changes to the URL, and to headers given as %s',
    async (_name, make, change) => {
      const { url, requests } = await serveInTurn(503, 200);
      const [target, headers] = [new URL('/first', url), make()];
      const call = quickFetch()(target, { headers });
      target.pathname = '/second';
      change(headers);
      await call;
      expect(requests[1]).toMatchObject({ url: '/first', headers: { a: '1' } });
    },
  );

  it('looks up the global fetch when used, and calls it with no this', async () => {
    const api = quickFetch();
    const fetch = vi.fn(async () => new Response('stub'));
    vi.stubGlobal('fetch', fetch);
    expect(await (await api('http://127.0.0.1/')).text()).toBe('stub');
    await quickFetch({ fetch })('http://127.0.0.1/');
    expect(fetch.mock.contexts).toEqual([undefined, undefined]);
  });

  it('can replace the global fetch', async () => {
    const { url } = await serveInTurn(503, 200);
    vi.stubGlobal('fetch', quickFetch());
    expect(await (await fetch(url)).text()).toBe('answer 2');
  });

  it("works with another package's fetch and Request", async () => {
    const { url, requests } = await serveInTurn(503, 200);
    const request = new UndiciRequest(url, { method: 'PUT', body: 'text' });
    await quickFetch({ fetch: undiciFetch })(request);
    expect(requests.map(({ body }) => `${body}`)).toEqual(['text', 'text']);
  });

  it('resolves a relative URL against the page as it was at the call', async () => {
    const document = { baseURI: 'http://127.0.0.1/a/' };
    vi.stubGlobal('document', document);
    const fetch = vi.fn(async () => {
      document.baseURI = 'http://127.0.0.1/b/';
      return new Response(null, { status: 503 });
    });
    await quickFetch({ fetch }, { retry: { delayMs: [0] } })('data');
    expect(fetch.mock.calls.map(([input]) => input)).toEqual(['data', 'http://127.0.0.1/a/data']);
  });
});

describe('the context', () => {
  it('takes its options from init.resilience', async () => {
    const { url } = await serveInTurn(200);
    const parent = createContext();
    const api = quickFetch({
      beforeAttempt: ({ context }) =>
        context.set('seen', [context.operationKey, context.get('user')]),
    });
    await api(url, { resilience: { operationKey: 'getUser', data: { user: 7 }, parent } });
    expect(parent.get('seen')).toEqual(['getUser', 7]);
  });

  it('gives the request through requestOf', async () => {
    const { url } = await serveInTurn(503, 200);
    const api = quickFetch();
    const events = record(api.policy);
    await api(`${url}/a?b`, { method: 'put', headers: { C: 'd' } });
    const { headers, ...rest } = requestOf(events[0].context);
    expect(rest).toEqual({ method: 'PUT', url: `${url}/a?b`, origin: url });
    expect([...headers]).toEqual([['c', 'd']]);
  });

  it('has no request in any other call', async () => {
    const call = dependencyCall({ name: 'a', execute: (_request, context) => requestOf(context) });
    expect(await call({ method: 'GET', url: '/' })).toBeUndefined();
    expect(await noOp().execute(requestOf)).toBeUndefined();
    expect(() => requestOf({})).toThrow('requestOf: the argument must be a Context');
  });
});

it('gives each request its own origin, however like the last one its URL starts', async () => {
  const origins = [];
  const api = resilientFetch({
    fetch: async () => new Response(),
    canRepeat: ({ origin }) => void origins.push(origin),
  });
  const urls = ['https://a.test/', 'https://a.test/b', 'https://a.test.b.test/', 'https://a.test/'];
  urls.push('https://a.test:8443/', 'https://a.test/', 'https://a.test@b.test/', 'data:,a');
  for (const url of urls) await api(url);
  expect(origins).toEqual(urls.map((url) => new URL(url).origin));
});

it('retries a 200 that an extended matcher picks', async () => {
  const { url } = await serveInTurn(reply(200, { 'x-ready': 'no' }), 200);
  const handle = handleTransientHttp().orResult(({ headers }) => headers.has('x-ready'));
  const api = quickFetch({}, { retry: { handle, delayMs: 0 } });
  expect(await (await api(url)).text()).toBe('answer 2');
});

describe('beforeAttempt', () => {
  it("is awaited, and changes a fresh copy of the caller's headers each time", async () => {
    const { url, requests } = await serveInTurn(503, 200);
    const beforeAttempt = async ({ headers, attempt, request }) => {
      await Promise.resolve();
      headers.append('trail', `${request.method} ${attempt}`);
    };
    await quickFetch({ beforeAttempt })(url, { headers: { trail: 'mine' } });
    expect(requests.map(({ headers }) => headers.trail)).toEqual(['mine, GET 1', 'mine, GET 2']);
  });

  it('fails the call with its error, and nothing is sent', async () => {
    const [fetch, error] = [vi.fn(), new Error('no signature')];
    const api = quickFetch({ fetch, beforeAttempt: () => Promise.reject(error) });
    await expect(api('http://127.0.0.1/')).rejects.toBe(error);
    expect(fetch).not.toHaveBeenCalled();
  });
});

describe('a policy picked for each request', () => {
  it('runs the call, and is heard and described through the policy property', async () => {
    const { url } = await serveInTurn(503, 503, 200);
    const [reads, writes] = [retry({ name: 'reads', handle: handleTransientHttp() }), noOp()];
    const api = resilientFetch({ policy: ({ method }) => (method === 'GET' ? reads : writes) });
    const events = record(api.policy);
    expect((await api(url, { method: 'PUT' })).status).toBe(503);
    expect((await api(url)).status).toBe(200);
    expect(events[0]).toMatchObject({ type: 'retry', policy: 'reads' });
    expect(api.policy.describe().policies.map(({ name }) => name)).toEqual(['noOp', 'reads']);
  });

  it("passes on its breaker's changes of state", async () => {
    const breaker = circuitBreaker();
    const api = resilientFetch({ policy: () => breaker, fetch: async () => new Response() });
    const events = record(api.policy);
    await api('http://127.0.0.1/');
    breaker.isolate();
    expect(typesOf(events)).toEqual(['break']);
  });

  it('may be a new one each time without being kept for good', async () => {
    const api = resilientFetch({ policy: () => wrap(noOp()), fetch: async () => new Response() });
    for (let i = 0; i < 150; i++) await api('http://127.0.0.1/');
    expect(api.policy.describe().policies).toHaveLength(100);
  });
});

describe('bad options', () => {
  it.each([
    [{ retries: 3 }, 'unknown option "retries"'],
    [{ policy: {} }, 'policy must be a policy, or a function'],
    [{ fetch: 'fetch' }, 'fetch must be a function'],
    [{ canRepeat: 1 }, 'canRepeat must be true or false'],
    [{ buffer: 'true' }, 'buffer must be true or false'],
    [{ maxBufferBytes: -1 }, 'maxBufferBytes must be a whole number'],
    [{ beforeAttempt: {} }, 'beforeAttempt must be a function'],
  ])('%j throws when the fetch is built', (options, message) => {
    expect(() => resilientFetch(options)).toThrow(`resilientFetch: ${message}`);
  });

  it.each([
    [{ policy: () => undefined }, {}, 'the result of policy must be a policy'],
    [{ canRepeat: () => 'yes' }, {}, 'the result of canRepeat must be true or false or undefined'],
    [{ fetch: async () => undefined }, {}, 'the result of fetch must be an object'],
    [{}, { resilience: true }, 'resilience must be an object'],
    [{}, { resilience: { retries: 1 } }, 'unknown option "retries"'],
    [{}, { resilience: { canRepeat: 'yes' } }, 'resilience.canRepeat must be'],
    [{}, { signal: {} }, 'signal must be an AbortSignal'],
    [{}, { signal: false }, 'signal must be an AbortSignal'],
    [{}, { signal: 0 }, 'signal must be an AbortSignal'],
  ])('%o with %j rejects the call', async (options, init, message) => {
    const api = quickFetch({ fetch: async () => new Response(), ...options });
    await expect(api('http://127.0.0.1/', init)).rejects.toThrow(message);
  });
});
