import { Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { inspect } from 'node:util';
import axios, { Axios, AxiosError, AxiosHeaders, CanceledError } from 'axios';
import {
  cache,
  circuitBreaker,
  fallback,
  handleTransientHttp,
  httpCacheKey,
  noOp,
  reconfigure,
  requestOf,
  timeout,
  TimeoutRejectedError,
  wrap,
} from 'lorikeet';
import { resilientAxios } from 'lorikeet/axios';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { drop, errorOf, eventually, hang, reply, serveInTurn, stall } from '../http/support.js';
import { openResponses } from '../http/transports/support.js';
import { record } from '../support/calls.js';
import { collectGarbage } from '../support/gc.js';
import { ADAPTERS, quickAxios, quickPolicy } from './support.js';

const json = (status, value) =>
  reply(status, { 'content-type': 'application/json' }, JSON.stringify(value));

describe.each(ADAPTERS)('with the %s adapter', (adapter) => {
  it('interceptors and transforms run once for a call of three attempts', async () => {
    const { url, requests } = await serveInTurn(503, drop, 200);
    const api = axios.create({
      adapter,
      proxy: false,
      transformRequest: (data) => `<${data}>`,
      transformResponse: (data) => `[${data}]`,
    });
    const [before, after, onResponse] = [1, 2, 3].map(() => vi.fn((value) => value));
    api.interceptors.request.use(before);
    resilientAxios(api, { policy: quickPolicy() });
    api.interceptors.request.use(after);
    api.interceptors.response.use(onResponse);
    expect((await api.put(url, 'a')).data).toBe('[answer 3]');
    expect(requests.map(({ body }) => `${body}`)).toEqual(['<a>', '<a>', '<a>']);
    for (const spy of [before, after, onResponse]) expect(spy).toHaveBeenCalledOnce();
  });

  it('the server and the caller see what they would without it', async () => {
    const { url, requests } = await serveInTurn(json(201, { id: 7 }));
    const defaults = { adapter, proxy: false, baseURL: `${url}/v1/`, headers: { 'X-A': 'b' } };
    const config = { params: { q: 'a b', ids: [1, 2] }, auth: { username: 'u', password: 'é' } };
    const amended = quickAxios(defaults, { beforeAttempt() {} });
    const shown = [];
    for (const api of [axios.create(defaults), quickAxios(defaults), amended]) {
      const headers = { 'User-Agent': false, 'X-List': ['1', '2'], 'X-Odd': 'a→b' };
      const response = await api.post('/users', { name: 'Ann' }, { ...config, headers });
      expect(response.headers).toBeInstanceOf(AxiosHeaders);
      const { data, status, statusText, request } = response;
      shown.push([Object.keys(response).sort(), data, status, statusText, request.constructor]);
    }
    expect(shown.slice(1)).toEqual([shown[0], shown[0]]);
    const seen = requests.map((request) => ({ ...request, number: 0 }));
    expect(seen.slice(1)).toEqual([seen[0], seen[0]]);
  });

  it.each([404, 503])('a %i is the AxiosError that it would be without it', async (status) => {
    const { url } = await serveInTurn(json(status, { why: 'no' }));
    const usual = await errorOf(axios.get(url, { adapter, proxy: false }));
    const error = await errorOf(quickAxios({ adapter }).get(url));
    expect(error).toBeInstanceOf(AxiosError);
    expect(Object.keys(error)).toEqual(Object.keys(usual));
    expect(error).toMatchObject({ message: usual.message, code: usual.code, status });
    expect(error.response.data).toEqual({ why: 'no' });
    expect(error.response.config).toBe(error.config);
  });

  it('validateStatus sees the last response only, and does not stop retries', async () => {
    const { url, requests } = await serveInTurn(503, 503, 503, 503, 200);
    const api = quickAxios({ adapter });
    const validateStatus = vi.fn((status) => status === 503);
    expect((await api.get(url, { validateStatus })).data).toBe('answer 4');
    expect((await errorOf(api.get(url, { validateStatus }))).status).toBe(200);
    expect([validateStatus.mock.calls, requests.length]).toEqual([[[503], [200]], 5]);
  });

  it("axios's timeout is for each attempt, and the policy's is its own error", async () => {
    const { url, requests } = await serveInTurn(hang);
    const api = quickAxios({ adapter, timeout: 20 });
    const events = record(api.policy);
    expect(await errorOf(api.get(url))).toBeInstanceOf(AxiosError);
    expect(events.filter(({ type }) => type === 'retry')).toHaveLength(3);
    expect(requests.length).toBeLessThanOrEqual(4);
    const hasty = quickAxios({ adapter }, { policy: quickPolicy({ totalTimeout: 20 }) });
    await expect(hasty.get(url)).rejects.toThrow(TimeoutRejectedError);
  });

  const WAITS = [
    ['in an attempt', hang],
    ['between attempts', reply(503, { 'retry-after': '20' })],
  ];
  describe.each(WAITS)('%s', (_when, answer) => {
    it.each([
      ['signal', ['signal']],
      ['cancelToken', ['cancelToken']],
      ['signal', ['signal', 'cancelToken']],
      ['cancelToken', ['signal', 'cancelToken']],
    ])('the %s of %j ends the call with a CanceledError', async (used, given) => {
      const { url, server, requests } = await serveInTurn(answer);
      const open = openResponses(server);
      const [controller, source] = [new AbortController(), axios.CancelToken.source()];
      const all = { signal: controller.signal, cancelToken: source.token };
      const api = quickAxios({ adapter });
      const events = record(api.policy);
      const call = errorOf(api.get(url, Object.fromEntries(given.map((key) => [key, all[key]]))));
      await eventually(() => expect(answer === hang ? requests : events).not.toEqual([]));
      if (used === 'signal') controller.abort();
      else source.cancel('enough');
      const error = await call;
      expect(error).toBeInstanceOf(CanceledError);
      expect(error.message).toBe(used === 'signal' ? 'canceled' : 'enough');
      await eventually(() => expect([open.size, requests.length]).toEqual([0, 1]));
    });
  });

  it.each([false, true])(
    'an abort ends a stream that is being read (stream: %s)',
    async (stream) => {
      const { url, server } = await serveInTurn(stall);
      const open = openResponses(server);
      const controller = new AbortController();
      const api = quickAxios({ adapter, responseType: 'stream' }, { stream });
      const { data } = await api.get(url, { signal: controller.signal });
      expect(data).toBeInstanceOf(adapter === 'http' ? Readable : ReadableStream);
      await collectGarbage();
      const reading = errorOf(text(data));
      controller.abort();
      expect(await reading).toBeInstanceOf(CanceledError);
      await eventually(() => expect(open.size).toBe(0));
    },
  );

  it('a token that serves many calls gets one listener', async () => {
    const { url } = await serveInTurn(200);
    const { token } = axios.CancelToken.source();
    const subscribe = vi.spyOn(token, 'subscribe');
    const api = quickAxios({ adapter, cancelToken: token });
    for (let i = 0; i < 3; i++) await api.get(url);
    expect(subscribe).toHaveBeenCalledOnce();
  });

  it.each([
    ['a status', 503],
    ['a lost connection', drop],
  ])('the config of %s can be sent again, and retries do not nest', async (_name, answer) => {
    const { url, requests } = await serveInTurn(answer);
    let minted = 0;
    const beforeAttempt = ({ headers }) => headers.append('x-nonce', ++minted);
    const api = quickAxios({ adapter, baseURL: url }, { beforeAttempt });
    const { config } = await errorOf(api.put('/a', { b: 1 }, { params: { c: 2 } }));
    await errorOf(api(config));
    expect(requests.map((seen) => [seen.url, `${seen.body}`, seen.headers['x-nonce']])).toEqual(
      [1, 2, 3, 4, 5, 6, 7, 8].map((n) => ['/a?c=2', '{"b":1}', `${n}`]),
    );
  });

  it('and so can that of a call which never reached its adapter', async () => {
    const { url, requests } = await serveInTurn(503);
    const api = quickAxios({ adapter });
    const { config } = await errorOf(api.get(url, { signal: AbortSignal.abort() }));
    await errorOf(api({ ...config, signal: undefined }));
    expect(requests).toHaveLength(4);
  });

  it("a call's own adapter is protected too, and its resilience options count", async () => {
    const { url } = await serveInTurn(503, 200);
    const api = quickAxios({ adapter: () => Promise.reject(new Error('unused')) });
    const events = record(api.policy);
    const resilience = { canRepeat: true, operationKey: 'order' };
    expect((await api.post(url, 'a', { adapter, resilience })).data).toBe('answer 2');
    expect(events[0].context.operationKey).toBe('order');
  });

  it('requestOf gives the URL with its base and params, and auth as a header', async () => {
    const { url, requests } = await serveInTurn(503, 200);
    const api = quickAxios({ adapter, baseURL: `${url}/v1`, params: { a: 1 } });
    const events = record(api.policy);
    await api.get('users?b=2', { auth: { username: 'u', password: 'p' } });
    const request = requestOf(events[0].context);
    expect(request).toMatchObject({ method: 'GET', url: url + requests[0].url, origin: url });
    expect(request.headers.get('authorization')).toBe(requests[0].headers.authorization);
  });

  it('a hook reads a Response, and the caller still gets its data', async () => {
    const { url } = await serveInTurn(json(429, { waitMs: 3 }));
    const retryAfter = async ({ value }) => (await value.clone().json()).waitMs;
    const api = quickAxios(
      { adapter },
      { policy: quickPolicy({ retry: { retryAfter, delayMs: 0 } }) },
    );
    const events = record(api.policy);
    expect((await errorOf(api.get(url))).response.data).toEqual({ waitMs: 3 });
    expect(events[0].delayMs).toBe(3);
  });

  it.each(['json', 'text', 'arraybuffer', 'blob', 'stream'])(
    "a fallback's Response becomes the data that responseType %s gives",
    async (responseType) => {
      const { url } = await serveInTurn(json(200, ['é']), 503);
      const policy = fallback({ handle: handleTransientHttp(), value: Response.json(['é']) });
      const api = quickAxios({ adapter, responseType }, { policy });
      const [real, made] = [await api.get(url), await api.get(url)];
      const read = async ({ data }) =>
        responseType === 'stream'
          ? [data instanceof Readable, await text(data)]
          : [data.constructor, await (data.text?.() ?? data)];
      expect(await read(made)).toEqual(await read(real));
      expect(made.headers.getContentType()).toBe('application/json');
    },
  );

  it("auth's token is in no error or response that is logged", async () => {
    const { url, requests } = await serveInTurn(200, 404, drop);
    const auth = { origins: [url], token: () => 'hush' };
    const api = quickAxios({ adapter }, { auth, policy: noOp() });
    const outcomes = [await api.get(url), await errorOf(api.get(url)), await errorOf(api.get(url))];
    expect(requests[2].headers.authorization).toBe('Bearer hush');
    expect(inspect(outcomes, { depth: 8 })).not.toContain('hush');
    for (const { request } of outcomes) expect(request).toBeDefined();
  });

  it('a conflict of unknown cause holds an axios response', async () => {
    const { url } = await serveInTurn(drop, json(409, { why: 'exists' }));
    expect(await errorOf(quickAxios({ adapter }).put(url, 'a'))).toMatchObject({
      code: 'LORIKEET_OUTCOME_UNKNOWN',
      response: { status: 409, data: { why: 'exists' } },
    });
  });

  it.each([undefined, 'http://', 'http:'])('the URL %s fails as it would', async (url) => {
    const usual = await errorOf(axios.request({ adapter, url }));
    const error = await errorOf(quickAxios({ adapter }).request({ url }));
    expect([error.name, error.message]).toEqual([usual.name, usual.message]);
  });
});

describe("axios's timeout", () => {
  /** How a call ends whose every response takes `answerMs`, and after how many seconds. */
  async function ending(timeout, answerMs, options, prepare) {
    vi.useFakeTimers();
    onTestFinished(() => vi.useRealTimers());
    const adapter = (config) =>
      new Promise((resolve) => setTimeout(resolve, answerMs, { status: 200, config }));
    const api = axios.create({ timeout, adapter });
    const { policy } = resilientAxios(api, options);
    prepare?.(policy);
    const began = Date.now();
    const call = api
      .post('/a')
      .then(({ status }) => status)
      .catch(({ policy }) => policy)
      .then((outcome) => [outcome, Math.round((Date.now() - began) / 1_000)]);
    await vi.advanceTimersByTimeAsync(1_000_000);
    return call;
  }

  it.each([
    [15_000, 11_000, [200, 11]],
    ['15000', 11_000, [200, 11]],
    [120_000, 119_000, [200, 119]],
    [15_000, 99_000, ['attemptTimeout', 16]],
    [10_000, 99_000, ['attemptTimeout', 11]],
    [2_000, 99_000, ['attemptTimeout', 10]],
    [0, 99_000, ['attemptTimeout', 10]],
  ])('of %j and a response after %i ms give %j by default', async (timeout, answerMs, wanted) => {
    expect(await ending(timeout, answerMs)).toEqual(wanted);
  });

  it.each([
    [{ retry: 1 }, [200, 40]],
    [{ attemptTimeout: { name: 'mine' } }, [200, 40]],
    [{ attemptTimeout: 10_000 }, ['attemptTimeout', 10]],
    [{ totalTimeout: 20_000 }, ['totalTimeout', 20]],
  ])('gives way only to a limit that the user chose: %j', async (overrides, wanted) => {
    expect(await ending(60_000, 40_000, { policy: quickPolicy(overrides) })).toEqual(wanted);
  });

  it('gives way to a limit that reconfigure has set', async () => {
    const prepare = (policy) => reconfigure(policy, { attemptTimeout: { ms: 5_000 } });
    expect(await ending(60_000, 40_000, {}, prepare)).toEqual(['attemptTimeout', 5]);
  });
});

describe('a response interceptor finds the config', () => {
  const isolated = () => {
    const policy = circuitBreaker();
    policy.isolate();
    return policy;
  };

  it.each([
    ['a timeout', () => ({ policy: timeout(5) }), 'timed out'],
    ['an open circuit', () => ({ policy: isolated() }), 'isolated'],
    ['a body that is too large', () => ({ buffer: true, maxBufferBytes: 1 }), 'maxBufferBytes'],
    ['a bad option', () => ({ stream: true }), 'stream needs'],
    [
      'a bad fallback',
      () => ({ buffer: true, maxBufferBytes: 1, policy: fallback({ value: 1 }) }),
      'unread',
    ],
  ])('on %s, and no log shows it', async (_name, options, message) => {
    const { url } = await serveInTurn(stall);
    const api = quickAxios({ headers: { authorization: 'hush' } }, options());
    api.interceptors.response.use(null, (error) => [error.config.url, error]);
    const [seen, error] = await api.get(url);
    expect([seen, error.message]).toEqual([url, expect.stringContaining(message)]);
    expect(inspect(error, { depth: 8 }) + JSON.stringify(error)).not.toContain('hush');
  });

  it('of its own call, where calls share a rejection', async () => {
    const { url } = await serveInTurn(hang);
    const policy = wrap(cache({ key: httpCacheKey, ttlMs: 1_000 }), timeout(20));
    const api = quickAxios({}, { policy });
    const errors = await Promise.all([1, 2].map((mine) => errorOf(api.get(url, { mine }))));
    expect(errors.map(({ config }) => config.mine)).toEqual([1, 2]);
    for (const error of errors) expect(error).toBeInstanceOf(TimeoutRejectedError);
  });
});

describe("an adapter of the user's", () => {
  const answering = (...statuses) =>
    vi.fn(async (config) => ({ status: statuses.shift(), data: { a: 1 }, headers: {}, config }));

  it('is retried, gets a real signal, and decides by itself what is an error', async () => {
    const adapter = answering(503, 404);
    expect(await quickAxios({ adapter }).get('/a')).toMatchObject({ status: 404, data: { a: 1 } });
    expect(adapter.mock.calls[0][0].signal).toBeInstanceOf(AbortSignal);
  });

  it('may give any header, and has its data measured for buffer', async () => {
    const adapter = async () => ({ status: 200, data: 'four', headers: { 'a b': 'c' } });
    const get = (maxBufferBytes) =>
      quickAxios({ adapter }, { buffer: true, maxBufferBytes }).get('/a');
    expect((await get(4)).data).toBe('four');
    expect((await errorOf(get(3))).code).toBe('LORIKEET_BODY_TOO_LARGE');
  });

  it('gets no POST again after a 429, since it may have followed a redirect', async () => {
    expect((await quickAxios({ adapter: answering(429, 200) }).post('/a')).status).toBe(429);
  });
});

describe('attaching', () => {
  it('works on a bare Axios too', async () => {
    const { url } = await serveInTurn(503, 200);
    const api = new Axios({ proxy: false });
    resilientAxios(api, { policy: quickPolicy() });
    expect((await api.get(url)).data).toBe('answer 2');
  });

  it('ends with detach, after which the instance takes another policy', async () => {
    const { url, requests } = await serveInTurn(503);
    const api = quickAxios();
    expect(() => resilientAxios(api)).toThrow('has a policy already');
    const underWay = errorOf(api.get(url));
    api.detach();
    await underWay;
    await errorOf(api.get(url));
    expect(requests).toHaveLength(5);
    resilientAxios(api, { policy: quickPolicy() });
    api.detach();
    await errorOf(api.get(url));
    expect(requests).toHaveLength(9);
  });

  it.each([
    [[undefined], 'the instance must be an axios instance'],
    [[{ retries: 3 }], 'the instance must be an axios instance'],
    [[axios.create(), { fetch }], 'unknown option "fetch"'],
  ])('%# refuses bad arguments', (args, message) => {
    expect(() => resilientAxios(...args)).toThrow(message);
  });
});

describe('a call fails with an error that names the option', () => {
  it.each([
    [{ stream: true }, {}, "stream needs responseType: 'stream'"],
    [{}, { resilience: { stream: true } }, "stream needs responseType: 'stream'"],
    [{}, { resilience: { retries: 1 } }, 'unknown option "retries"'],
    [{ policy: fallback({ value: { data: 1 } }) }, { adapter: 'none' }, 'an unread Response'],
  ])('with %j and %j', async (options, config, message) => {
    const { url, requests } = await serveInTurn(200);
    await expect(quickAxios({}, options).get(url, config)).rejects.toThrow(message);
    expect(requests).toEqual([]);
  });
});
