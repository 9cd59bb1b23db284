// Odd requests give the same result or the same error with and without a policy that does nothing.
import { Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import axios, { AxiosError, AxiosHeaders, CanceledError } from 'axios';
import { noOp } from 'lorikeet';
import { resilientAxios } from 'lorikeet/axios';
import { describe, expect, it } from 'vitest';
import { closedUrl, eventually } from '../http/support.js';
import { ODD_PATHS, serveOddly } from '../support/odd-server.js';
import { ADAPTERS } from './support.js';

async function shownData(data) {
  if (data instanceof Blob) return ['blob', await data.text()];
  if (!data?.[Symbol.asyncIterator]) return data;
  return [data instanceof Readable, await text(data).catch(shownError)];
}

/** Functions and objects of a class differ from run to run, so only their kind is kept. */
const shownConfig = (config) =>
  Object.entries(config ?? {})
    .filter(([name]) => name !== 'headers')
    .map(([name, value]) => [name, Object(value) === value ? typeof value : value])
    .sort();

const shownResponse = async (response) => ({
  keys: Object.keys(response).sort(),
  status: [response.status, response.statusText],
  headers: [response.headers instanceof AxiosHeaders, { ...response.headers }],
  data: await shownData(response.data),
  config: shownConfig(response.config),
  request: response.request?.constructor,
});

async function shownError(error) {
  if (!(error instanceof Error)) return error;
  return {
    kind: [error.constructor, error.name, error.code, error.message, error.status],
    cause: error.cause?.message,
    hasRequest: !!error.request,
    url: error.config?.url,
    response: error.response && (await shownResponse(error.response)),
  };
}

/** Runs `act(api, server)` both ways, and compares its outcomes and what the server saw. */
async function compare(defaults, act) {
  const server = await serveOddly();
  const runs = [];
  for (const hasPolicy of [false, true]) {
    const api = axios.create({ baseURL: server.url, proxy: false, ...defaults });
    if (hasPolicy) resilientAxios(api, { policy: noOp() });
    const outcome = await act(api, server).then(
      async (response) => ({ response: await shownResponse(response) }),
      async (error) => ({ error: await shownError(error) }),
    );
    runs.push({ ...outcome, seen: server.takeSeen() });
  }
  expect(runs[1]).toEqual(runs[0]);
  return runs[0];
}

function formOf(entries) {
  const form = new FormData();
  for (const [name, value] of Object.entries(entries)) form.append(name, value);
  return form;
}

async function* failing() {
  yield Buffer.from('a');
  throw new Error('no more');
}

const fail = () => JSON.parse('{');

/** Without this, axios's fetch adapter on Node labels a form as URL-encoded. */
const MULTIPART = { headers: { 'content-type': 'multipart/form-data' } };

const CONFIGS = {
  'null for data': () => ({ data: null }),
  'a number for data': () => ({ data: 0 }),
  'a number that no transform has changed': () => ({ data: 7, transformRequest: [] }),
  'an object that no transform has changed': () => ({ data: { a: 1 }, transformRequest: [] }),
  'a BigInt in its data': () => ({ data: { a: 1n } }),
  'a part of a buffer': () => ({ data: Buffer.from('abcdef').subarray(2, 4) }),
  'a Uint16Array': () => ({ data: new Uint16Array([258, 772]) }),
  'a view that no transform has changed': () => ({ data: new Uint8Array(2), transformRequest: [] }),
  'an ArrayBuffer': () => ({ data: new Uint8Array([1, 2]).buffer }),
  'a Blob': () => ({ data: new Blob(['a'], { type: 'text/x-a' }) }),
  URLSearchParams: () => ({ data: new URLSearchParams({ a: 'é &' }) }),
  'a form': () => ({
    data: formOf({ 'a "b"': 'c\nd', e: new File(['pixels'], 'é.png') }),
    ...MULTIPART,
  }),
  'a form in a POST': () => ({ method: 'post', data: formOf({ a: 'b' }), ...MULTIPART }),
  'an empty form': () => ({ data: new FormData(), ...MULTIPART }),
  'a form as JSON': () => ({
    data: formOf({ a: 'b' }),
    headers: { 'content-type': 'application/json' },
  }),
  'a form over maxBodyLength': () => ({ data: formOf({ a: 'b' }), maxBodyLength: 5 }),
  'a Node stream': () => ({ data: Readable.from([Buffer.from('a')]) }),
  'a stream that fails': () => ({ data: Readable.from(failing()) }),
  'a web stream': () => ({ data: new Blob(['a']).stream() }),
  'data in a GET': () => ({ method: 'get', data: 'a' }),
  'a form in a GET': () => ({ method: 'get', data: formOf({ a: 'b' }) }),
  'data over maxBodyLength': () => ({ data: 'abc', maxBodyLength: 2 }),
  'a response over maxContentLength': () => ({ maxContentLength: 2 }),
  'odd header values': () => ({ headers: { a: 1, b: null, c: false, d: ['1', '2'], e: '→' } }),
  'a line break in a header': () => ({ headers: { a: 'b\r\nc: d' } }),
  'a space in the name of a header': () => ({ headers: { 'a b': 'c' } }),
  'headers that are named like methods': () => ({ headers: { get: 'a', link: 'b', common: 'c' } }),
  'no default headers': () => ({ headers: { accept: null, 'content-type': false } }),
  'odd params': () => ({ params: { a: [1, null], b: { c: new Date(0) }, d: undefined } }),
  'params that are URLSearchParams': () => ({ params: new URLSearchParams('a=1&a=2') }),
  'params that are a string': () => ({ params: 'a=1' }),
  'a serializer that throws': () => ({ params: { a: 1 }, paramsSerializer: fail }),
  'a fragment': () => ({ url: '/a#b', params: { c: 1 } }),
  'a URL object': (url) => ({ baseURL: undefined, url: new URL(url) }),
  'credentials in its URL': (url) => ({ url: url.replace('//', '//u:p%40@') }),
  'auth with no password': () => ({ auth: { username: 'é' } }),
  'no URL': () => ({ url: undefined }),
  'a relative URL and no base': () => ({ baseURL: undefined }),
  'an unknown protocol': (url) => ({ url: url.replace('http', 'ftp') }),
  'a data URL': () => ({ method: 'get', baseURL: undefined, url: 'data:,a' }),
  'a data URL in a PUT': () => ({ baseURL: undefined, url: 'data:,a' }),
  'a method with a space': () => ({ method: 'p t' }),
  HEAD: () => ({ method: 'HEAD' }),
  'a timeout that is text': () => ({ timeout: '60000' }),
  'no redirects': () => ({ url: '/redirect', maxRedirects: 0 }),
  'a beforeRedirect that throws': () => ({ url: '/redirect', beforeRedirect: fail }),
  'no decompression': () => ({ url: '/gzip', decompress: false, responseType: 'arraybuffer' }),
  'another encoding': () => ({ url: '/bom', responseEncoding: 'latin1' }),
  'strict JSON': () => ({
    url: '/bad-json',
    responseType: 'json',
    transitional: { silentJSONParsing: false },
  }),
  'an unknown responseType': () => ({ responseType: 'other' }),
  'no validateStatus': () => ({ url: '/404', validateStatus: null }),
  'a validateStatus that refuses a 200': () => ({ validateStatus: () => false }),
  'a transformResponse that throws': () => ({ url: '/404', transformResponse: fail }),
  'an option of its own': () => ({ mine: 'a' }),
  'an unknown adapter': () => ({ adapter: 'none' }),
  'a list of adapters with a gap': () => ({ adapter: [null, false, 'HTTP'] }),
  'an adapter that is a number': () => ({ adapter: 7 }),
  'a signal that has aborted': () => ({ signal: AbortSignal.abort() }),
  'null for a signal': () => ({ signal: null }),
  'a token that is cancelled': () => ({ cancelToken: new axios.CancelToken((stop) => stop('a')) }),
};

describe.each(ADAPTERS)('with the %s adapter', (adapter) => {
  it.each(Object.keys(CONFIGS))('a request with %s', (name) =>
    compare({ adapter }, (api, { url }) =>
      api.request({ method: 'put', url: '/', ...CONFIGS[name](url) }),
    ),
  );

  describe.each([undefined, 'arraybuffer', 'stream'])('as responseType %s', (responseType) => {
    it.each(ODD_PATHS)('the response of %s', (path) =>
      // Each send has a signal, and with one the fetch adapter cannot stream a status above 599.
      compare({ adapter, responseType }, (api) =>
        api.get(path, path === '/999' ? { signal: new AbortController().signal } : {}),
      ),
    );
  });

  it('a connection that is refused', async () => {
    const url = await closedUrl();
    const { error } = await compare({ adapter }, (api) => api.get(url));
    expect(error.kind[0]).toBe(AxiosError);
  });

  it.each(['signal', 'cancelToken'])('an abort by its %s', async (option) => {
    const { error } = await compare({ adapter }, async (api, { requests }) => {
      const [controller, source] = [new AbortController(), axios.CancelToken.source()];
      const call = api.get('/hang', {
        [option]: option === 'signal' ? controller.signal : source.token,
      });
      await eventually(() => expect(requests).toHaveLength(1));
      controller.abort(new Error('enough'));
      source.cancel('enough');
      return call;
    });
    expect(error.kind[0]).toBe(CanceledError);
  });
});

// The fetch adapter takes it for a timeout of 1 ms, which would race with the response.
it('a timeout that is no number, which the http adapter refuses', () =>
  compare({ adapter: 'http' }, (api) => api.put('/', undefined, { timeout: 'soon' })));

it('an object that the http adapter sends as a form', () =>
  compare(MULTIPART, (api) => api.put('/', { a: [1, 2], b: Buffer.from('c') })));

describe("with an adapter of the user's", () => {
  const error = new Error('mine');
  it.each([
    ['gives only data', async (config) => ({ data: '1', config })],
    ['gives more than a response has', async (config) => ({ status: 500, config, cached: true })],
    ['gives nothing', async () => undefined],
    ['rejects with an error', () => Promise.reject(error)],
    ['rejects with a string', () => Promise.reject('mine')],
    [
      'rejects with a frozen error',
      (config) => Promise.reject(Object.freeze(new AxiosError('a', 'B', config))),
    ],
    ['throws', fail],
    [
      'reads its config',
      async (config) => ({ data: [config.data, config.mine, config.timeout], config }),
    ],
  ])('that %s', (_name, adapter) =>
    compare({ adapter, mine: 1, timeout: 5 }, (api) => api.put('/', { a: 1 })),
  );
});
