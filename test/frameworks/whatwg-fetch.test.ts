// What whatwg-fetch does differently from a native fetch.
import './whatwg-fetch.js';
import { cache, fallback, hedge, httpCacheKey, llmFetch, resilientFetch } from 'lorikeet';
import { describe, expect, it } from 'vitest';
import { drop, hang, quickFetch, reply, serveInTurn } from '../http/support.js';

const bodiesOf = (requests) => requests.map(({ body }) => `${body}`);

function formOf(text) {
  const form = new FormData();
  form.append('note', text);
  return form;
}

describe.each([
  ['text', 'kākā', 'kākā', 'text/plain'],
  ['a blob', new Blob(['kākā'], { type: 'image/png' }), 'kākā', 'image/png'],
  ['parameters', new URLSearchParams({ a: 'b c' }), 'a=b+c', 'urlencoded'],
  ['a form', formOf('kākā'), 'name="note"\r\n\r\nkākā', 'multipart/form-data'],
])('a Request with %s as its body', (_name, body, sent, type) => {
  const whole = { type: expect.stringContaining(type), body: expect.stringContaining(sent) };
  const seen = (requests) =>
    requests.map(({ headers, body }) => ({ type: headers['content-type'], body: `${body}` }));

  it('is retried', async () => {
    const { url, requests } = await serveInTurn(503, drop, 200);
    expect((await quickFetch()(new Request(url, { method: 'PUT', body }))).status).toBe(200);
    expect(seen(requests)).toEqual([whole, whole, whole]);
  });

  it('moves to another origin', async () => {
    const [a, b] = [await serveInTurn(503), await serveInTurn(200)];
    const api = quickFetch({}, { failover: { origins: [a.url, b.url] } });
    expect((await api(new Request(a.url, { method: 'PUT', body }))).status).toBe(200);
    expect(seen([...a.requests, ...b.requests])).toEqual([whole, whole]);
  });
});

describe('a Request', () => {
  it('is sent again after a 429 and with a new token, as a POST', async () => {
    const { url, requests } = await serveInTurn(429, 401, 200);
    const api = quickFetch({ auth: { origins: [url], token: () => 't' } });
    expect((await api(new Request(url, { method: 'POST', body: 'a' }))).status).toBe(200);
    expect(bodiesOf(requests)).toEqual(['a', 'a', 'a']);
  });

  it('is hedged', async () => {
    const { url, requests } = await serveInTurn(hang, 200);
    const api = resilientFetch({ policy: hedge({ delayMs: 20 }), canRepeat: true });
    expect((await api(new Request(url, { method: 'PUT', body: 'a' }))).status).toBe(200);
    expect(bodiesOf(requests)).toEqual(['a', 'a']);
  });

  it('with no body is retried, and moves to another origin, with none', async () => {
    const [a, b] = [await serveInTurn(503), await serveInTurn(503, 200)];
    const api = quickFetch({}, { failover: { origins: [a.url, b.url] } });
    expect((await api(new Request(a.url, { method: 'DELETE' }))).status).toBe(200);
    expect(bodiesOf(b.requests)).toEqual(['', '']);
  });

  it('that has been read is refused, as it is by fetch', async () => {
    const { url, requests } = await serveInTurn(200);
    const request = new Request(url, { method: 'PUT', body: 'a' });
    await request.text();
    await expect(quickFetch()(request)).rejects.toThrow('Already read');
    expect(requests).toEqual([]);
  });
});

it('a form with an idempotency key is the same bytes each time', async () => {
  const { url, requests } = await serveInTurn(503, 200);
  await quickFetch()(url, {
    method: 'POST',
    body: formOf('a'),
    headers: { 'idempotency-key': 'k' },
  });
  const [first, second] = bodiesOf(requests);
  expect([first, second]).toEqual([expect.stringContaining('name="note"\r\n\r\na'), first]);
});

describe('a 429 for a POST', () => {
  it('is not retried after a redirect, since the first server has acted', async () => {
    const { url, requests } = await serveInTurn(reply(303, { location: '/receipt' }), 429, 200);
    expect((await quickFetch()(url, { method: 'POST' })).status).toBe(429);
    expect(requests.map(({ method }) => method)).toEqual(['POST', 'GET']);
  });

  it.each(['', '/a b?c=é', '/a/../b#top'])('is retried at the URL "%s"', async (path) => {
    const { url } = await serveInTurn(429, 200);
    expect((await quickFetch()(url + path, { method: 'POST', body: 'a' })).status).toBe(200);
  });
});

describe('a response that is copied', () => {
  const data = { bird: 'kākā 🦜', share: '100%' };
  const cached = () => resilientFetch({ policy: cache({ key: httpCacheKey, ttlMs: 600_000 }) });

  describe.each([
    ['buffer', () => quickFetch({ buffer: true }), 2],
    ['a cache', cached, 1],
  ])('by %s', (_name, make, sends) => {
    it('keeps text that is not ASCII', async () => {
      const { url, requests } = await serveInTurn(reply(200, {}, `\uFEFF${JSON.stringify(data)}`));
      const api = make();
      const [first, second] = [await api(url), await api(url)];
      expect([await first.clone().json(), await second.json()]).toEqual([data, data]);
      expect([first.headers.get('content-type'), requests.length]).toEqual([null, sends]);
    });

    it.each([[[0, 255, 128, 37]], [[239, 187, 191, 196, 129]]])(
      'keeps the bytes %j',
      async (bytes) => {
        const { url } = await serveInTurn(reply(200, {}, Buffer.from(bytes)));
        expect([...new Uint8Array(await (await make()(url)).arrayBuffer())]).toEqual(bytes);
      },
    );
  });

  it("as a fallback's value keeps text that is not ASCII", async () => {
    const { url } = await serveInTurn(drop);
    const api = resilientFetch({ policy: fallback({ value: new Response(JSON.stringify(data)) }) });
    expect([await (await api(url)).json(), await (await api(url)).json()]).toEqual([data, data]);
  });
});

it('the stream option is refused by name', async () => {
  const { url } = await serveInTurn(200);
  await expect(quickFetch({ stream: true })(url)).rejects.toThrow('stream needs a fetch whose');
});

describe('llmFetch', () => {
  const json = (status, body) =>
    reply(status, { 'content-type': 'application/json' }, JSON.stringify(body));
  const ask = (url) => llmFetch({ retry: { delayMs: 0 } })(url, { method: 'POST', body: '{}' });

  it('gives JSON, after a 503 and a job that failed', async () => {
    const failed = json(200, { status: 'failed', error: { code: 'server_error' } });
    const { url } = await serveInTurn(503, failed, json(200, { text: 'Ã©' }));
    expect(await (await ask(url)).json()).toEqual({ text: 'Ã©' });
  });

  it('gives spent credit at once', async () => {
    const body = { error: { code: 'insufficient_quota' } };
    const { url, requests } = await serveInTurn(json(429, body));
    expect([await (await ask(url)).json(), requests.length]).toEqual([body, 1]);
  });

  it('gives audio as it came', async () => {
    const { url } = await serveInTurn(
      reply(200, { 'content-type': 'audio/mpeg' }, Buffer.from([0, 255])),
    );
    expect([...new Uint8Array(await (await ask(url)).arrayBuffer())]).toEqual([0, 255]);
  });
});

it('llmFetch retries a Request with a body', async () => {
  const json = { 'content-type': 'application/json' };
  const { url, requests } = await serveInTurn(
    reply(429, json, '{"error":{"type":"rate_limit_error"}}'),
    reply(200, json, '{"text":"kākā"}'),
  );
  const body = '{"model":"m"}';
  const api = llmFetch({ retry: { delayMs: 0 } });
  const response = await api(new Request(url, { method: 'POST', headers: json, body }));
  expect([await response.json(), bodiesOf(requests)]).toEqual([{ text: 'kākā' }, [body, body]]);
});
