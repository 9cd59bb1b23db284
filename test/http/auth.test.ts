import { inspect } from 'node:util';
import {
  handleTransientHttp,
  hedge,
  logging,
  requestOf,
  resilientFetch,
  retry,
  timeout,
  wrap,
} from 'lorikeet';
import { describe, expect, it, vi } from 'vitest';
import { held, record, track } from '../support/calls.js';
import { tick, useFakeClock } from '../support/clock.js';
import { serve } from '../support/server.js';
import { drop, errorOf, eventually, quickFetch, reply, serveInTurn } from './support.js';

/** Gives `secret-1`, `secret-2` and so on. */
function issuer() {
  const token = vi.fn(async () => `secret-${token.mock.calls.length}`);
  return token;
}

const authFetch = (url, token, options = {}) =>
  quickFetch({ auth: { origins: [url], token }, ...options });
const tokensOf = (requests) =>
  requests.map(({ headers }) => headers.authorization?.replace('Bearer ', ''));
const hundred = (call) => Promise.all(Array.from({ length: 100 }, call));

/** A server that refuses `secret-1`. It answers a request for `/late` only after `release()`. */
async function serveRevoked() {
  let release;
  const released = new Promise((resolve) => (release = resolve));
  const server = await serve(async (_request, response, { url, headers }) => {
    if (url === '/late') await released;
    response.writeHead(headers.authorization === 'Bearer secret-1' ? 401 : 200).end();
  });
  return { ...server, release };
}

describe('the token', () => {
  it('is fetched at the first call, once, and kept', async () => {
    const { url, requests } = await serveInTurn(200);
    const token = issuer();
    const api = authFetch(url, token);
    expect(token).not.toHaveBeenCalled();
    await Promise.all([api(url), api(new Request(url))]);
    await api(url);
    expect(requests.map(({ headers }) => headers.authorization)).toEqual(
      Array(3).fill('Bearer secret-1'),
    );
  });

  it.each([
    ["the caller's", {}, { headers: { Authorization: 'Basic mine' } }],
    [
      "beforeAttempt's",
      { beforeAttempt: ({ headers }) => headers.set('authorization', 'Basic mine') },
      {},
    ],
  ])('gives way to %s Authorization, whose 401 renews nothing', async (_name, options, init) => {
    const { url, requests } = await serveInTurn(401);
    const token = issuer();
    await authFetch(url, token, options)(url, init);
    expect(tokensOf(requests)).toEqual(['Basic mine']);
    expect(token).not.toHaveBeenCalled();
  });
});

describe('after a 401', () => {
  it('the token is renewed and the request sent once more, a POST too', async () => {
    const { url, requests } = await serveRevoked();
    const token = issuer();
    const response = await authFetch(
      url,
      token,
    )(new Request(url, { method: 'POST', body: 'order' }));
    expect(response.status).toBe(200);
    expect(tokensOf(requests)).toEqual(['secret-1', 'secret-2']);
    expect(`${requests[1].body}`).toBe('order');
    expect(token.mock.calls).toEqual([[{ refused: false }], [{ refused: true }]]);
  });

  it('a hundred concurrent calls cause one renewal', async () => {
    const { url } = await serveRevoked();
    const token = issuer();
    const api = authFetch(url, token);
    expect(await hundred(async () => (await api(url)).status)).toEqual(Array(100).fill(200));
    expect(token).toHaveBeenCalledTimes(2);
  });

  it('a late one that carried the old token causes none', async () => {
    const { url, release } = await serveRevoked();
    const token = issuer();
    const api = authFetch(url, token);
    const late = api(`${url}/late`);
    await api(url);
    release();
    expect((await late).status).toBe(200);
    expect(token).toHaveBeenCalledTimes(2);
  });

  it('a second 401 is returned, for a hundred calls too', async () => {
    const { url, requests } = await serveInTurn(reply(401, {}, 'no'));
    const token = issuer();
    const api = authFetch(url, token);
    expect(await hundred(async () => (await api(url)).text())).toEqual(Array(100).fill('no'));
    expect([token.mock.calls.length, requests.length]).toEqual([2, 200]);
  });

  it('a policy that retries 401s does not renew for each attempt', async () => {
    const { url, requests } = await serveInTurn(401);
    const policy = retry({ retries: 2, handle: handleTransientHttp().orResult(({ ok }) => !ok) });
    await authFetch(url, issuer(), { policy })(url);
    expect(tokensOf(requests)).toEqual(['secret-1', 'secret-2', 'secret-2', 'secret-2']);
  });

  it('hedged attempts share one renewal', async () => {
    const { url } = await serveRevoked();
    const token = issuer();
    expect((await authFetch(url, token, { policy: hedge({ delayMs: 0 }) })(url)).status).toBe(200);
    expect(token).toHaveBeenCalledTimes(2);
  });

  it('a failed renewal fails those who wait for it, and is not remembered', async () => {
    const { url } = await serveRevoked();
    const failure = new Error('issuer down');
    const token = issuer().mockResolvedValueOnce('secret-1').mockRejectedValueOnce(failure);
    const api = authFetch(url, token);
    await expect(api(url)).rejects.toBe(failure);
    expect((await api(url)).status).toBe(200);
    expect(token).toHaveBeenLastCalledWith({ refused: true });
  });

  it('a stream is not sent again, but the next call has a new token', async () => {
    const { url, requests } = await serveRevoked();
    const api = authFetch(url, issuer());
    const init = { method: 'PUT', body: new Blob(['a']).stream(), duplex: 'half' };
    expect((await api(url, init)).status).toBe(401);
    await api(url);
    expect(tokensOf(requests)).toEqual(['secret-1', 'secret-2']);
  });

  it('a POST that was redirected first is not sent again', async () => {
    const { url, requests } = await serveInTurn(reply(303, { location: '/receipt' }), 401, 200);
    expect((await authFetch(url, issuer())(url, { method: 'POST' })).status).toBe(401);
    expect(requests).toHaveLength(2);
  });

  it('the 401 response is disposed of', async () => {
    let closed = false;
    const endless = (_request, response) =>
      response
        .on('close', () => (closed = true))
        .writeHead(401)
        .write('no');
    const { url } = await serveInTurn(endless, 200);
    await authFetch(url, issuer())(url);
    await eventually(() => expect(closed).toBe(true));
  });
});

describe('another origin', () => {
  it('gets no token, and its 401 renews nothing', async () => {
    const [ours, theirs] = [await serveInTurn(200), await serveInTurn(401)];
    const token = issuer();
    await authFetch(ours.url, token)(theirs.url);
    expect(tokensOf(theirs.requests)).toEqual([undefined]);
    expect(token).not.toHaveBeenCalled();
  });

  it.each([301, 302, 303, 307, 308])(
    'gets no token by a %i, and its 401 renews nothing',
    async (status) => {
      const theirs = await serveInTurn(401);
      const ours = await serveInTurn(reply(status, { location: theirs.url }));
      const token = issuer();
      expect((await authFetch(ours.url, token)(ours.url)).status).toBe(401);
      expect([tokensOf(ours.requests), tokensOf(theirs.requests)]).toEqual([
        ['secret-1'],
        [undefined],
      ]);
      expect(token).toHaveBeenCalledTimes(1);
    },
  );

  it.each([
    [false, 302],
    [true, 200],
  ])(
    'on a workerd whose stripping on redirects is %s, a redirect ends in a %i',
    async (strips, status) => {
      vi.stubGlobal('Cloudflare', {
        compatibilityFlags: { strip_authorization_on_cross_origin_redirect: strips },
      });
      const theirs = await serveInTurn(200);
      const ours = await serveInTurn(reply(302, { location: theirs.url }));
      expect((await authFetch(ours.url, issuer())(ours.url)).status).toBe(status);
    },
  );

  it.each([
    ['https://api.test/users', true],
    ['HTTPS://API.test:443', true],
    ['/relative', true],
    ['http://api.test/', false],
    ['https://api.test:8443/', false],
    ['https://sub.api.test/', false],
    ['https://api.test.other.test/', false],
    ['https://api.test@other.test/', false],
    ['https://other.test/https://api.test/', false],
    ['//other.test/', false],
    ['/\\other.test/', false],
  ])('is told apart in %s (token: %s)', async (target, sent) => {
    vi.stubGlobal('location', { href: 'https://api.test/page' });
    const fetch = vi.fn(async () => new Response());
    await authFetch('https://API.test/', issuer(), { fetch })(target);
    expect(new Headers(fetch.mock.calls[0][1].headers).has('authorization')).toBe(sent);
  });
});

describe('secrecy', () => {
  const dump = (value) =>
    inspect(value, { depth: null, maxArrayLength: null, maxStringLength: null });

  it('no event, error, log, hook or description has the token', async () => {
    const { url, requests } = await serveInTurn(401, 503, drop);
    const seen = [];
    const keep = (...values) => seen.push(values);
    const logger = { debug: keep, info: keep, warn: keep, error: keep };
    const policy = wrap(logging({ logger }), retry({ handle: handleTransientHttp() }));
    const api = authFetch(url, issuer(), { policy, beforeAttempt: keep });
    const events = record(api.policy);
    const headers = new Headers({ a: 'b' });
    const error = await errorOf(api(url, { headers }));
    expect(tokensOf(requests)).toContain('secret-2');
    const described = events.map(({ context }) => requestOf(context));
    const everything = [events, described, error, seen, headers, api, api.policy.describe()];
    expect(dump(everything)).not.toContain('secret-');
    expect(JSON.stringify(events)).not.toContain('secret-');
  });

  it("a logged event does not show the caller's own headers or query", async () => {
    const fetch = async () => new Response(null, { status: 503 });
    const api = quickFetch({ fetch });
    const events = record(api.policy);
    await api('http://127.0.0.1/?key=secret', { headers: { cookie: 'secret' } });
    expect(events).not.toHaveLength(0);
    expect(dump(events)).not.toContain('secret');
  });

  it.each([
    ['a line break', 'secret\nmore'],
    ['a character beyond ASCII', 'secret✓'],
    ['nothing in it', ''],
    ['the wrong key', { access_token: 'secret' }],
    ['a lifetime as text', { token: 'secret', expiresInMs: '60' }],
  ])('a token with %s fails the call without being shown', async (_name, given) => {
    const fetch = vi.fn();
    const error = await errorOf(
      authFetch('https://api.test', () => given, { fetch })('https://api.test'),
    );
    expect(error.message).toMatch(/^resilientFetch: auth: .* must be /);
    expect(dump(error)).not.toContain('secret');
    expect(fetch).not.toHaveBeenCalled();
  });

  it.each([['secret'], [{ origins: ['https://api.test'], token: 'secret' }]])(
    'a token in place of a function is refused without being shown',
    (auth) => {
      expect(() => resilientFetch({ auth })).toThrow(
        new TypeError('resilientFetch: auth: token must be a function; got a string'),
      );
    },
  );
});

it.each([
  [undefined],
  [[]],
  ['https://api.test'],
  [['api.test']],
  [['localhost:80']],
  [['https://api.test/v1']],
  [['https://*.test']],
])('origins of %j are rejected', (origins) => {
  expect(() => resilientFetch({ auth: { origins, token: issuer() } })).toThrow(
    'resilientFetch: auth: origins must be a list of origins',
  );
});

describe('over time', () => {
  useFakeClock();
  const url = 'https://api.test';
  /** Answers with the token as its status text. */
  const fetch = async (_input, { headers }) =>
    new Response(null, { statusText: headers.get('authorization') });

  it('a token expires while the machine sleeps', async () => {
    const token = vi.fn(() => ({ token: 'a', expiresInMs: 3_600_000 }));
    const api = authFetch(url, token, { fetch });
    await api(url);
    vi.setSystemTime(Date.now() + 8 * 3_600_000);
    await api(url);
    expect(token).toHaveBeenCalledTimes(2);
  });

  it('a token is kept until it expires', async () => {
    const token = vi.fn(() => ({ token: 'a', expiresInMs: 1_000 }));
    const api = authFetch(url, token, { fetch });
    await api(url);
    await tick(999);
    await api(url);
    expect(token).toHaveBeenCalledTimes(1);
    await tick(1);
    await api(url);
    expect(token.mock.calls).toEqual([[{ refused: false }], [{ refused: false }]]);
    expect(vi.getTimerCount()).toBe(0);
  });

  it('one that has expired on arrival still serves the call that asked', async () => {
    const api = authFetch(url, () => ({ token: 'a', expiresInMs: 0 }), { fetch });
    expect((await api(url)).statusText).toBe('Bearer a');
  });

  it('a caller that aborts leaves at once, and the renewal goes on for the next', async () => {
    const [token, controller] = [held(), new AbortController()];
    const api = authFetch(url, token, { fetch, policy: retry() });
    const first = track(api(url, { signal: controller.signal }));
    await tick();
    controller.abort('gone');
    await tick();
    expect(first.error).toBe('gone');
    const second = api(url);
    token.runs[0].resolve('a');
    expect((await second).statusText).toBe('Bearer a');
    expect(token.runs).toHaveLength(1);
  });

  it('a renewal that outlasts the attempt is started anew, and its late token replaces no newer one', async () => {
    const token = held();
    const api = resilientFetch({ auth: { origins: [url], token }, fetch, policy: timedRetry(100) });
    const call = api(url);
    await tick(100);
    token.runs[1].resolve('new');
    expect((await call).statusText).toBe('Bearer new');
    token.runs[0].resolve('old');
    await tick();
    expect((await api(url)).statusText).toBe('Bearer new');
  });

  it('an issuer that is slower than the attempt timeout still gets a call through', async () => {
    const token = () => new Promise((resolve) => setTimeout(resolve, 150, 'slow'));
    const api = resilientFetch({ auth: { origins: [url], token }, fetch, policy: timedRetry(100) });
    const call = track(api(url));
    await tick(200);
    expect(call.value.statusText).toBe('Bearer slow');
  });

  it('a renewal that hangs takes no more callers after ten seconds', async () => {
    const token = held();
    const api = authFetch(url, token, { fetch, policy: retry() });
    const first = track(api(url));
    await tick(10_000);
    const second = api(url);
    await tick();
    token.runs[1].resolve('a');
    expect((await second).statusText).toBe('Bearer a');
    await tick();
    expect(first.value.statusText).toBe('Bearer a');
  });

  const timedRetry = (ms) => wrap(retry(), timeout(ms));
});
