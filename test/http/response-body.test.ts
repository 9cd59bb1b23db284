import { getEventListeners, once } from 'node:events';
import { createContext, noOp, resilientFetch, TimeoutRejectedError } from 'lorikeet';
import { describe, expect, it, vi } from 'vitest';
import { collectGarbage } from '../support/gc.js';
import {
  cut,
  errorOf,
  eventually,
  hang,
  quickFetch,
  reply,
  serveInTurn,
  stall,
  untilFirstRequest,
} from './support.js';

/** A server that sends the start of a body, and lists the responses that are still open. */
async function serveOpenEnded() {
  const open = new Set();
  const server = await serveInTurn((_request, response) => {
    open.add(response.on('close', () => open.delete(response)));
    response.write('start ');
  });
  return { ...server, open };
}

describe('a body that is still arriving when the call returns', () => {
  it('reads to the end, after garbage collection too', async () => {
    const { url, open } = await serveOpenEnded();
    const response = await quickFetch()(url, { signal: new AbortController().signal });
    await collectGarbage();
    for (const pending of open) pending.end('end');
    expect(await response.text()).toBe('start end');
  });

  const WAYS = [
    ['init', (api, url, signal) => api(url, { signal })],
    ['a Request', (api, url, signal) => api(new Request(url, { signal }))],
    [
      'a Request with a body',
      (api, url, signal) => api(new Request(url, { signal, method: 'PUT', body: 'a' })),
    ],
    ['init.resilience', (api, url, signal) => api(url, { resilience: { signal } })],
    [
      'init, beside another in init.resilience',
      (api, url, signal) =>
        api(url, { signal, resilience: { signal: new AbortController().signal } }),
    ],
    [
      'a parent',
      (api, url, signal) => api(url, { resilience: { parent: createContext({ signal }) } }),
    ],
  ];

  describe.each([
    ['the standard policy', () => quickFetch()],
    ['noOp', () => resilientFetch({ policy: noOp() })],
  ])('under %s', (_name, make) => {
    it.each(WAYS)('is stopped, after garbage collection, by a signal in %s', async (_way, call) => {
      const { url, open } = await serveOpenEnded();
      const controller = new AbortController();
      const reader = (await call(make(), url, controller.signal)).body.getReader();
      await reader.read();
      await collectGarbage();
      const reading = errorOf(reader.read());
      controller.abort(new Error('enough'));
      expect(await reading).toBe(controller.signal.reason);
      await eventually(() => expect(open.size).toBe(0));
    });
  });
});

describe("the caller's signal", () => {
  it('sends nothing if it has aborted already', async () => {
    const fetch = vi.fn();
    const signal = AbortSignal.abort('gone');
    await expect(quickFetch({ fetch })('http://127.0.0.1/', { signal })).rejects.toBe('gone');
    expect(fetch).not.toHaveBeenCalled();
  });

  it('ends a hanging request with its reason, and closes the connection', async () => {
    const { url, server } = await serveInTurn(hang);
    const controller = new AbortController();
    const failure = errorOf(quickFetch()(url, { signal: controller.signal }));
    const [, response] = await once(server, 'request');
    controller.abort(new DOMException('Too slow', 'TimeoutError'));
    await once(response, 'close');
    expect(await failure).toBe(controller.signal.reason);
  });

  it('sends nothing if it aborts during beforeAttempt', async () => {
    const [fetch, controller] = [vi.fn(), new AbortController()];
    const api = resilientFetch({
      fetch,
      policy: noOp(),
      beforeAttempt: () => controller.abort('gone'),
    });
    await expect(api('http://127.0.0.1/', { signal: controller.signal })).rejects.toBe('gone');
    expect(fetch).not.toHaveBeenCalled();
  });

  it("in a Request is overridden by init's null", async () => {
    const { url } = await serveInTurn(200);
    const request = new Request(url, { signal: AbortSignal.abort() });
    expect((await quickFetch()(request, { signal: null })).status).toBe(200);
  });

  it('has one listener for many calls, and none once their responses are gone', async () => {
    const { url } = await serveInTurn(200);
    const [api, { signal }] = [quickFetch(), new AbortController()];
    const read = async () => (await api(url, { signal })).text();
    const calls = Promise.all(Array.from({ length: 30 }, read));
    expect(getEventListeners(signal, 'abort')).toHaveLength(1);
    await calls;
    await eventually(async () => {
      await collectGarbage();
      expect(getEventListeners(signal, 'abort')).toHaveLength(0);
    });
  });
});

describe('buffer', () => {
  it('is off by default, so a cut body is left to the reader', async () => {
    const { url, requests } = await serveInTurn(cut, 200);
    await expect((await quickFetch()(url)).text()).rejects.toThrow('terminated');
    expect(requests).toHaveLength(1);
  });

  it('retries a body that is cut', async () => {
    const { url } = await serveInTurn(cut, 200);
    expect(await (await quickFetch({ buffer: true })(url)).text()).toBe('answer 2');
  });

  it('does not send a POST again for a body that is cut', async () => {
    const { url, requests } = await serveInTurn(cut, 200);
    await expect(quickFetch({ buffer: true })(url, { method: 'POST' })).rejects.toThrow(
      'terminated',
    );
    expect(requests).toHaveLength(1);
  });

  it('retries a body that stalls', async () => {
    const { url, requests } = await serveInTurn(stall, 200);
    const api = quickFetch({ buffer: true }, { attemptTimeout: untilFirstRequest(requests) });
    expect(await (await api(url)).text()).toMatch(/^answer/);
  });

  it('puts the body under the total timeout', async () => {
    const { url } = await serveInTurn(stall);
    await expect(quickFetch({ buffer: true }, { totalTimeout: 100 })(url)).rejects.toThrow(
      TimeoutRejectedError,
    );
  });

  it('keeps the status, headers, URL and redirect mark', async () => {
    const last = reply(201, { 'set-cookie': ['a=1', 'b=2'] }, 'made');
    const { url } = await serveInTurn(reply(302, { location: '/moved' }), last);
    const response = await quickFetch({ buffer: true })(url);
    expect(response).toMatchObject({
      status: 201,
      statusText: 'Created',
      url: `${url}/moved`,
      redirected: true,
    });
    expect(response.headers.getSetCookie()).toEqual(['a=1', 'b=2']);
    expect(await response.text()).toBe('made');
  });

  it.each([
    ['GET', 204],
    ['GET', 304],
    ['HEAD', 200],
  ])('leaves the %s answered by a %i without a body', async (method, status) => {
    const { url } = await serveInTurn(status);
    expect(await quickFetch({ buffer: true })(url, { method })).toMatchObject({
      status,
      body: null,
    });
  });

  it('takes a body of exactly maxBufferBytes', async () => {
    const { url } = await serveInTurn(200);
    const response = await quickFetch({ buffer: true, maxBufferBytes: 8 })(url);
    expect(await response.text()).toBe('answer 1');
  });

  it('rejects a larger one, once, and closes its connection', async () => {
    const { url, requests, open } = await serveOpenEnded();
    await expect(quickFetch({ buffer: true, maxBufferBytes: 5 })(url)).rejects.toMatchObject({
      name: 'RangeError',
      code: 'LORIKEET_BODY_TOO_LARGE',
      message: 'resilientFetch: the body of a 200 response is over maxBufferBytes (5)',
    });
    await eventually(() => expect(open.size).toBe(0));
    expect(requests).toHaveLength(1);
  });
});
