import {
  definePolicy,
  handleAll,
  handleTransientHttp,
  hedge,
  rateLimit,
  resilientFetch,
  retry,
  standardHttpPolicy,
  TimeoutRejectedError,
  waitAndRetry,
  wrap,
} from 'lorikeet';
import { describe, expect, it, vi } from 'vitest';
import { record } from '../support/calls.js';
import {
  closedUrl,
  countedFetch,
  drop,
  errorOf,
  eventually,
  hang,
  quickFetch,
  reply,
  serveInTurn,
} from './support.js';

const POST = { method: 'POST', body: 'order' };

describe('by default', () => {
  it.each(['GET', 'HEAD', 'OPTIONS', 'PUT', 'DELETE', 'delete'])(
    '%s is sent again',
    async (method) => {
      const { url } = await serveInTurn(503, 200);
      expect((await quickFetch()(url, { method })).status).toBe(200);
    },
  );

  it.each(['POST', 'post', 'PATCH', 'LOCK'])('%s is not sent again after a 503', async (method) => {
    const { url } = await serveInTurn(503, 200);
    const api = quickFetch();
    const events = record(api.policy);
    expect(await (await api(url, { method })).text()).toBe('answer 1');
    expect(events).toMatchObject([{ type: 'give-up', reason: 'not-repeatable' }]);
  });
});

describe.each([
  ['in init', (api, url, init) => api(url, { ...POST, ...init })],
  ['in a Request', (api, url, init) => api(new Request(url, { ...POST, ...init }))],
])('a POST given %s', (_where, post) => {
  it('is seen once by a server that reads it and drops the socket', async () => {
    const { url, requests } = await serveInTurn(drop, 200);
    await expect(post(quickFetch(), url)).rejects.toThrow('fetch failed');
    expect(requests).toHaveLength(1);
  });

  it('is not sent again after a timeout', async () => {
    const { url } = await serveInTurn(hang, 200);
    const fetch = countedFetch();
    await expect(post(quickFetch({ fetch }, { attemptTimeout: 50 }), url)).rejects.toThrow(
      TimeoutRejectedError,
    );
    expect(fetch).toHaveBeenCalledTimes(1);
  });

  it.each([408, 429])(
    'is sent again after a %i, but not after the 503 that follows',
    async (status) => {
      const { url, requests } = await serveInTurn(status, 503, 200);
      expect((await post(quickFetch(), url)).status).toBe(503);
      expect(requests.map(({ body }) => `${body}`)).toEqual(['order', 'order']);
    },
  );

  it.each([303, 307])('is not sent again for a 429 that follows a %i', async (status) => {
    const { url, requests } = await serveInTurn(reply(status, { location: '/next' }), 429, 200);
    expect((await post(quickFetch(), url)).status).toBe(429);
    expect(requests).toHaveLength(2);
  });

  it("is not sent again for a refused connection, which may be a redirect's", async () => {
    const { url, requests } = await serveInTurn(reply(303, { location: await closedUrl() }));
    expect((await errorOf(post(quickFetch(), url))).cause.code).toBe('ECONNREFUSED');
    expect(requests).toHaveLength(1);
  });

  it('is sent again with an Idempotency-Key, unless that is empty', async () => {
    const { url } = await serveInTurn(drop, 503, 200, 503, 200);
    expect((await post(quickFetch(), url, { headers: { 'Idempotency-Key': 'a' } })).status).toBe(
      200,
    );
    expect((await post(quickFetch(), url, { headers: { 'Idempotency-Key': '' } })).status).toBe(
      503,
    );
  });
});

describe('a POST whose DNS lookup failed', () => {
  const cause = Object.assign(new Error('getaddrinfo ENOTFOUND a.test'), {
    code: 'ENOTFOUND',
    syscall: 'getaddrinfo',
  });

  it.each([
    ['error', 4],
    ['manual', 4],
    ['follow', 1],
  ])("with redirect: '%s' is tried %d times", async (redirect, tries) => {
    const fetch = vi.fn(() => Promise.reject(new TypeError('fetch failed', { cause })));
    const error = await errorOf(quickFetch({ fetch })('https://a.test/', { ...POST, redirect }));
    expect([error.cause, fetch.mock.calls.length]).toEqual([cause, tries]);
  });
});

describe('a local rejection', () => {
  it.each([
    ['a POST', () => POST],
    ['a stream', () => ({ method: 'PUT', body: new Blob(['order']).stream(), duplex: 'half' })],
  ])('lets %s be tried again', async (_name, init) => {
    const { url, requests } = await serveInTurn(200);
    const limit = rateLimit({ limit: 1, perMs: 300 });
    const api = resilientFetch({ policy: wrap(waitAndRetry(), limit) });
    const events = record(api.policy);
    await Promise.all([limit.execute(() => 'first'), api(url, init())]);
    expect(events[0].type).toBe('rejected');
    expect(requests).toMatchObject([{ body: Buffer.from('order') }]);
  });
});

describe('canRepeat', () => {
  const searches = ({ url }) => (url.endsWith('/search') ? true : undefined);

  it.each([
    ['true repeats a POST', true, undefined, 'POST', '/', 2],
    ['false does not repeat a GET', false, undefined, 'GET', '/', 1],
    ['as a function picks a POST', searches, undefined, 'POST', '/search', 2],
    ['as a function leaves another POST to the rule', searches, undefined, 'POST', '/', 1],
    ['as a function leaves a GET to the rule', searches, undefined, 'GET', '/', 2],
    ["of the call overrides the fetch's false", false, true, 'POST', '/', 2],
    ["of the call overrides the fetch's true", true, false, 'POST', '/', 1],
  ])('%s', async (_name, canRepeat, perCall, method, path, sends) => {
    const { url, requests } = await serveInTurn(503, 200);
    await quickFetch({ canRepeat })(url + path, { method, resilience: { canRepeat: perCall } });
    expect(requests).toHaveLength(sends);
  });

  it('of the call may be a function, which is asked once about each outcome', async () => {
    const { url } = await serveInTurn(503, 500, 200);
    const canRepeat = vi.fn((outcome) => outcome.value.status === 503);
    expect((await quickFetch()(url, { ...POST, resilience: { canRepeat } })).status).toBe(500);
    expect(canRepeat).toHaveBeenCalledTimes(2);
  });

  it('is not implied by an Idempotency-Key from beforeAttempt, which may differ each time', async () => {
    const { url } = await serveInTurn(503, 200);
    const beforeAttempt = ({ headers }) => headers.set('idempotency-key', crypto.randomUUID());
    expect((await quickFetch({ beforeAttempt })(url, POST)).status).toBe(503);
  });
});

describe('under other policies', () => {
  const again = definePolicy({
    kind: 'again',
    run: async (next) => {
      await next().catch(() => undefined);
      return next();
    },
  });
  const twice = definePolicy({
    kind: 'twice',
    run: async (next) => {
      const [, second] = await Promise.allSettled([next(), next()]);
      if (second.status === 'rejected') throw second.reason;
      return second.value;
    },
  });

  it.each([
    ['a retry of every error', () => retry({ handle: handleAll })],
    ['a retry around the standard policy', () => wrap(retry(), standardHttpPolicy())],
  ])('a POST is sent once under %s', async (_name, policy) => {
    const { url, requests } = await serveInTurn(drop, 200);
    await expect(resilientFetch({ policy: policy() })(url, POST)).rejects.toThrow('fetch failed');
    expect(requests).toHaveLength(1);
  });

  it('a custom policy that resends a POST gets an error, with the failure as its cause', async () => {
    const { url, requests } = await serveInTurn(drop, 200);
    const error = await errorOf(resilientFetch({ policy: again })(url, POST));
    expect(error).toMatchObject({
      code: 'LORIKEET_NOT_REPEATABLE',
      cause: { message: 'fetch failed' },
    });
    expect(error.message).toContain('tried to send this POST again, but the server may have acted');
    expect(handleTransientHttp().matches({ threw: true, error })).toBe(false);
    expect(requests).toHaveLength(1);
  });

  it.each([
    ['a POST that succeeded', again, () => POST],
    ['a POST in flight', twice, () => POST],
    ['a GET whose canRepeat is false', again, () => ({ resilience: { canRepeat: false } })],
    ['a GET whose canRepeat says no', twice, () => ({ resilience: { canRepeat: () => false } })],
    ['a stream', again, () => ({ method: 'PUT', body: new Blob(['a']).stream(), duplex: 'half' })],
  ])('a custom policy cannot resend %s', async (_name, policy, init) => {
    const { url, requests } = await serveInTurn(200);
    await expect(resilientFetch({ policy })(url, init())).rejects.toMatchObject({
      code: 'LORIKEET_NOT_REPEATABLE',
    });
    expect(requests).toHaveLength(1);
  });

  it('a custom policy cannot slip two POSTs past an async beforeAttempt', async () => {
    const { url, requests } = await serveInTurn(200);
    const api = resilientFetch({ policy: twice, beforeAttempt: () => Promise.resolve() });
    await expect(api(url, POST)).rejects.toMatchObject({ code: 'LORIKEET_NOT_REPEATABLE' });
    expect(requests).toHaveLength(1);
  });

  it.each([
    ['a GET', 503, {}],
    ['a POST that got a 401', 401, POST],
  ])('a custom policy may resend %s', async (_name, status, init) => {
    const { url } = await serveInTurn(status, 200);
    expect(await (await resilientFetch({ policy: again })(url, init)).text()).toBe('answer 2');
  });
});

describe('under a hedge', () => {
  it.each([
    ['a GET', {}],
    ['a POST with an Idempotency-Key', { ...POST, headers: { 'idempotency-key': 'a' } }],
  ])('%s is hedged, and the loser is closed', async (_name, init) => {
    let closed = false;
    const { url } = await serveInTurn(
      (_request, response) => response.on('close', () => (closed = true)),
      200,
    );
    const response = await resilientFetch({ policy: hedge({ delayMs: 10 }) })(url, init);
    expect(await response.text()).toBe('answer 2');
    await eventually(() => expect(closed).toBe(true));
  });

  it.each([0, 10])('a POST is not hedged after %i ms', async (delayMs) => {
    const { url, requests } = await serveInTurn(async (_request, response) => {
      await vi.waitUntil(() => events.length, { timeout: 20_000, interval: 5 });
      response.end('made');
    });
    const api = resilientFetch({ policy: hedge({ delayMs }) });
    const events = record(api.policy);
    expect(await (await api(url, POST)).text()).toBe('made');
    expect(events).toMatchObject([{ type: 'give-up', reason: 'not-repeatable' }]);
    expect(requests).toHaveLength(1);
  });
});
