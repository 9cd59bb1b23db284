import { EventEmitter, getEventListeners } from 'node:events';
import { PassThrough, Readable, Writable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { describe, expect, it } from 'vitest';
import { eventually } from '../../../http/support.js';
import { ODD_PATHS } from '../../../support/odd-server.js';

async function* chunks(...parts) {
  yield* parts;
}

async function* failing() {
  yield 'a';
  throw new Error('no more');
}

const sized = (length, body) => ({ headers: { 'content-length': `${length}` }, body });

const MALFORMED_HEADERS = {
  'a Set of lines': () => new Set(['a: b']),
  'a Set of two-letter strings': () => new Set(['ab']),
  'an iterator of triples': () => [['a', 'b', 'c']].values(),
  'a list of odd length': () => ['a', 'b', 'c'],
  'a string': () => 'a: b',
  'an object for a value': () => ({ a: {} }),
  'an object among the values': () => ({ a: ['b', {}] }),
};

const HEADERS = {
  ...MALFORMED_HEADERS,
  'a Map': () => new Map([['A', ['1', '2']]]),
  'a Map with a number for a name': () => new Map([[1, 'a']]),
  'pairs that repeat a name': () => ['1', undefined, '2'].map((value) => ['a', value]).values(),
  'pairs that repeat Host': () => ['a', 'b'].map((value) => ['host', value]).values(),
  'a list with a number for a name': () => [1, 'a'],
  'a list of pairs': () => Object.entries({ a: 'b', c: 'd' }),
  'values that are no strings': () => ({ a: 1, b: null, c: undefined, d: true, e: [] }),
  'no prototype': () => Object.assign(Object.create(null), { a: 'b' }),
  'an inherited one': () => Object.create({ a: 'b' }),
  'a line break': () => ({ a: 'b\r\nc: d' }),
  'a character beyond Latin-1': () => ({ a: '→' }),
  'a space in a name': () => ({ 'a b': 'c' }),
  Expect: () => ({ expect: '100-continue' }),
  'Transfer-Encoding': () => ({ 'transfer-encoding': 'chunked' }),
  'Connection: close': () => ({ connection: 'close' }),
  'a length that is no number': () => ({ 'content-length': 'many' }),
  null: () => null,
};

const OPTIONS = {
  'an empty body': () => ({ body: '' }),
  'a part of a buffer': () => ({ body: Buffer.from('abcdef').subarray(2, 4) }),
  'a DataView': () => ({ body: new DataView(new Uint8Array([1, 2, 3]).buffer, 1) }),
  'a Uint16Array': () => ({ body: new Uint16Array([258, 772]) }),
  'an ArrayBuffer': () => ({ body: new Uint8Array([1, 2]).buffer }),
  'a Blob': () => ({ body: new Blob(['a'], { type: 'text/x-a' }) }),
  'a list of chunks': () => ({ body: ['a', Buffer.from('b')] }),
  'a web stream': () => ({ body: new Blob(['a']).stream() }),
  'a Node stream': () => ({ body: Readable.from(['a', 'b']) }),
  'an object for a body': () => ({ body: { a: 1 } }),
  'a number for a body': () => ({ body: 7 }),
  'a string of the wrong length': () => sized(2, 'abc'),
  'a generator of the right length': () => sized(3, chunks('é', '', Buffer.from('a'))),
  'a generator that is too long': () => sized(2, chunks('a', 'bc', 'd')),
  'a generator that is too short': () => sized(9, chunks('a')),
  'a generator of numbers': () => sized(2, chunks(2)),
  'a generator of a Uint16Array': () => sized(4, chunks(new Uint16Array([258, 772]))),
  'a generator that fails': () => sized(2, failing()),
  'a stream that fails': () => ({ body: Readable.from(failing()) }),
  'a method in lower case': () => ({ method: 'put' }),
  'a method with a space': () => ({ method: 'P T' }),
  'a method that is a number': () => ({ method: 7 }),
  HEAD: () => ({ method: 'HEAD' }),
  'a path with no slash': () => ({ path: 'a' }),
  'a path with a space': () => ({ path: '/a b' }),
  'a path with dots': () => ({ path: '//a/../%2e' }),
  'a query': () => ({ query: { a: [1, 'é'], b: null, c: {} } }),
  'a query that is a string': () => ({ query: 'a=b' }),
  'two queries': () => ({ path: '/?a=1', query: { b: 2 } }),
  'no origin': () => ({ origin: undefined }),
  'an origin that is no URL': () => ({ origin: 'nowhere' }),
  'an origin with a path': (url) => ({ origin: `${url}/a` }),
  'an origin that is a URL object': (url) => ({ origin: new URL(url) }),
  'a timeout that is text': () => ({ headersTimeout: 'soon' }),
  'a negative timeout': () => ({ bodyTimeout: -1 }),
  'raw headers': () => ({ path: '/cookies', responseHeaders: 'raw' }),
  'an opaque value': () => ({ opaque: { a: 1 } }),
  throwOnError: () => ({ path: '/404', throwOnError: true }),
  maxRedirections: () => ({ path: '/redirect', maxRedirections: 1 }),
  'a signal that has aborted': () => ({ signal: AbortSignal.abort() }),
  'a signal that is none': () => ({ signal: {} }),
};

const SIGNALS = {
  'an AbortSignal'() {
    const controller = new AbortController();
    return { signal: controller.signal, abort: () => controller.abort() };
  },
  'an emitter'() {
    const signal = new EventEmitter();
    return { signal, abort: () => signal.emit('abort') };
  },
};

/** Compares `request`, `stream`, `pipeline` and `fetch`. */
export function describeOddCalls({ undici, major, compare, shown }) {
  async function request(dispatcher, options) {
    const { body, context, ...response } = await dispatcher.request(options);
    const read = await body.text().catch(shown);
    return { ...response, read, history: context?.history?.map(String) };
  }
  const put = (more, setup) =>
    compare(
      (dispatcher, { url }) =>
        request(dispatcher, { origin: url, path: '/', method: 'PUT', ...more(url) }),
      setup,
    );

  it.each(Object.keys(HEADERS))('headers: %s', (name) => put(() => ({ headers: HEADERS[name]() })));

  it.each(Object.keys(MALFORMED_HEADERS))('headers that a hook is to change: %s', async (name) => {
    const options = { beforeAttempt: ({ headers }) => headers.set('x-more', 'a') };
    const { error } = await put(() => ({ headers: MALFORMED_HEADERS[name]() }), { options });
    expect(error.code).toBe('UND_ERR_INVALID_ARG');
  });

  it.each(Object.keys(OPTIONS))('a request with %s', (name) => put(OPTIONS[name]));

  it('options that are inherited', async () => {
    const { value } = await compare(
      (dispatcher, { url }) =>
        request(
          dispatcher,
          Object.assign(Object.create({ path: '/ok', method: 'GET' }), { origin: url }),
        ),
      { agent: (url) => new undici.Client(url) },
    );
    expect(value.read).toBe('fine');
  });

  it('a body that is too long, where undici is told to allow that', async () => {
    const { seen } = await put(() => sized(2, chunks('a', 'b', '\r\n', '\r\n')), {
      agent: () => new undici.Agent({ strictContentLength: false }),
    });
    expect(seen[0].body).toBe('ab');
  });

  it.each(['PUT', 'POST'])('a form in a %s', (method) =>
    put(() => {
      const body = new undici.FormData();
      body.append('a "b"\n', 'c\nd');
      body.append('file', new Blob(['pixels']), 'é.png');
      return { method, body };
    }),
  );

  it.each([
    ['a Buffer', () => Buffer.from('a')],
    ['a form', () => new undici.FormData()],
  ])('a MockAgent sees a POST of %s', async (_name, body) => {
    let seen;
    const agent = (url) => {
      const mock = new undici.MockAgent();
      mock.disableNetConnect();
      const intercept = mock.get(url).intercept({ path: '/', method: 'POST' });
      intercept.reply((options) => ((seen = options.body), { statusCode: 204 }));
      return mock;
    };
    const { value } = await compare(
      async (dispatcher, { url }) => {
        await request(dispatcher, { origin: url, path: '/', method: 'POST', body: body() });
        return seen.constructor;
      },
      { agent },
    );
    expect(value).toBe(body().constructor);
  });

  describe.each(ODD_PATHS)('the response of %s', (path) => {
    it('to request', () => put(() => ({ path, method: 'GET' })));

    it('to fetch', () =>
      compare(async (dispatcher, { url }) => {
        const response = await undici.fetch(url + path, { dispatcher });
        const { status, statusText, redirected, headers } = response;
        const read = await response.text().catch(shown);
        return [status, statusText, redirected, [...headers], read];
      }));
  });

  // Node's fetch cannot use a dispatcher of undici 8 directly.
  if (major < 8) {
    it("Node's fetch gets each Set-Cookie apart", async () => {
      const { value } = await compare(async (dispatcher, { url }) =>
        (await fetch(`${url}/cookies`, { dispatcher })).headers.getSetCookie(),
      );
      expect(value).toEqual(['a=1', 'b=2']);
    });
  }

  const sink = () => new Writable({ write: (_chunk, _encoding, done) => done() });
  const CALLS = {
    request: async (dispatcher, options, onHead) => {
      const { body } = await dispatcher.request(options);
      onHead();
      await body.text();
    },
    stream: (dispatcher, options, onHead) => dispatcher.stream(options, () => (onHead(), sink())),
    pipeline: (dispatcher, options, onHead) =>
      text(dispatcher.pipeline(options, ({ body }) => (setImmediate(onHead), body)).end()),
  };

  describe.each(Object.keys(CALLS))('%s', (call) => {
    describe.each(Object.keys(SIGNALS))('is aborted by %s', (kind) => {
      it.each(['at once', 'in the wait', 'at the response'])('%s', async (when) => {
        const { value } = await compare(async (dispatcher, { url, requests }) => {
          const { signal, abort } = SIGNALS[kind]();
          const path = when === 'at the response' ? '/stall' : '/hang';
          const options = { origin: url, path, method: 'GET', signal };
          const ending = CALLS[call](dispatcher, options, abort).catch(shown);
          if (when === 'in the wait') await eventually(() => expect(requests).toHaveLength(1));
          if (path === '/hang') abort();
          const error = await ending;
          await eventually(() => expect(getEventListeners(signal, 'abort')).toEqual([]));
          return error;
        });
        expect(value.name).toBe('AbortError');
      });
    });

    it.each(['/trailers', '/cut', '/drop'])('gets %s', (path) =>
      compare((dispatcher, { url }) =>
        CALLS[call](dispatcher, { origin: url, path, method: 'GET' }, () => undefined).then(
          (result) => result?.trailers ?? result,
        ),
      ),
    );
  });

  it.each([
    ['throws', () => JSON.parse('{')],
    ['gives no stream', () => ({})],
    ['gives a destroyed stream', () => new PassThrough().destroy()],
    [
      'gives a stream that fails',
      () => new Writable({ write: (_c, _e, done) => done(Error('a')) }),
    ],
  ])("stream's factory %s", async (_name, factory) => {
    const { error } = await compare((dispatcher, { url }) =>
      dispatcher.stream({ origin: url, path: '/stall', method: 'GET' }, factory),
    );
    expect(error).toBeDefined();
  });

  it.each(['close', 'destroy'])('a request after %s', async (end) => {
    const { error } = await compare(async (dispatcher, { url }) => {
      await dispatcher[end]();
      return request(dispatcher, { origin: url, path: '/', method: 'GET' });
    });
    expect(error.code).toBe('UND_ERR_DESTROYED');
  });
}
