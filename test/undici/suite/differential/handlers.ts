import { describe, expect, it, onTestFinished } from 'vitest';
import { closedUrl, eventually } from '../../../http/support.js';
import { ODD_PATHS } from '../../../support/odd-server.js';

/** The callbacks of each API: for the start, the head, a chunk, the end and an error. */
const LEGACY = ['onConnect', 'onHeaders', 'onData', 'onComplete', 'onError'];
const CONTROLLER = [
  'onRequestStart',
  'onResponseStart',
  'onResponseData',
  'onResponseEnd',
  'onResponseError',
];
const OPTIONAL = ['onBodySent', 'onRequestSent', 'onResponseStarted'];
const APIS = { legacy: LEGACY, controller: CONTROLLER, both: [...LEGACY, ...CONTROLLER] };

const isAnyOf = (name, index) => name === LEGACY[index] || name === CONTROLLER[index];

/** Compares what handlers of `dispatch` hear, and in what order. */
export function describeOddHandlers({ undici, major, compare, shown }) {
  function plain(value) {
    if (value instanceof Error) return shown(value);
    if (Array.isArray(value)) return value.map(plain);
    if (typeof value === 'function') return 'a function';
    if (value?.history) return value.history.map(String);
    return Buffer.isBuffer(value) ? value.toString('latin1') : value;
  }

  /**
   * Dispatches with a handler that has these callbacks, and gives all that it heard, with a mark
   * where `dispatch` returned. `act(name, abort)` is called in each callback.
   */
  const listen = (dispatcher, options, names, { act, changes } = {}) =>
    new Promise((resolve) => {
      const heard = [];
      let abort;
      const callback =
        (name) =>
        (...args) => {
          if (name === 'onConnect') abort = args[0];
          if (name === 'onRequestStart') abort = (reason) => args[0].abort(reason);
          const given = CONTROLLER.includes(name) ? args.slice(1) : args;
          const details = plain(given.filter((arg) => arg !== undefined));
          // Where one chunk ends and the next begins is up to the network.
          if (isAnyOf(name, 2) && heard.at(-1)[0] === name) heard.at(-1)[1] += details[0];
          else if (!isAnyOf(name, 2) || details[0]) heard.push([name, ...details]);
          if (isAnyOf(name, 3) || isAnyOf(name, 4)) setImmediate(resolve, heard);
          act?.(name, abort);
        };
      const handler = { ...Object.fromEntries(names.map((n) => [n, callback(n)])), ...changes };
      try {
        const hasRoom = dispatcher.dispatch(options, handler);
        // In undici 6, a composed dispatcher returns nothing.
        heard.push(['returned', major > 6 && hasRoom]);
      } catch (error) {
        resolve([...heard, ['threw', shown(error)]]);
      }
    });

  const get = (origin, path = '/') => ({ origin, path, method: 'GET' });
  const namesOf = ({ value }) => value.map(([name]) => name);

  const foreign = { 6: 'controller', 8: 'legacy' }[major];
  if (foreign) {
    it(`a ${foreign} handler is refused`, async () => {
      const outcome = await compare((dispatcher, { url }) =>
        listen(dispatcher, get(url), APIS[foreign]),
      );
      expect(namesOf(outcome)).toEqual(['threw']);
    });
  }

  describe.each(Object.keys(APIS).filter((api) => api !== foreign))('a handler of %s', (api) => {
    // Once it is composed with any interceptor, undici 7 tells a legacy handler of no upload.
    const optional = major === 7 && api === 'legacy' ? ['onResponseStarted'] : OPTIONAL;
    const names = [...APIS[api], ...optional];
    const used = api === 'legacy' || major === 6 ? LEGACY : CONTROLLER;
    const hear = (options, more, setup) =>
      compare((dispatcher, { url }) => listen(dispatcher, options(url), names, more), setup);

    it.each(ODD_PATHS)('hears of %s', (path) => hear((url) => get(url, path)));

    it('hears of an upload', () =>
      hear((url) => ({ ...get(url), method: 'PUT', body: ['a', 'b'] })));

    it('hears of no start if there is no connection', async () => {
      const url = await closedUrl();
      expect(namesOf(await hear(() => get(url)))).toEqual(['returned', used[4]]);
    });

    it('hears of a start for each redirect', async () => {
      const inner = [undici.interceptors.redirect({ maxRedirections: 1 })];
      const outcome = await hear((url) => get(url, '/redirect'), {}, { inner });
      expect(namesOf(outcome).filter((name) => name === used[0])).toHaveLength(2);
    });

    it.each([
      { path: 'a' },
      { headersTimeout: 'soon' },
      { headers: { expect: 'a' } },
      { body: {} },
      { origin: 'nowhere' },
    ])('hears of %j before dispatch returns', async (wrong) => {
      const outcome = await hear((url) => ({ ...get(url), ...wrong }));
      expect(namesOf(outcome)).toEqual([used[4], 'returned']);
    });

    describe.each(used.slice(0, 3))('in %s', (at) => {
      it.each([
        ['throws', () => JSON.parse('{')],
        ['aborts', (abort) => abort(new Error('enough'))],
        ['aborts with no reason', (abort) => abort()],
      ])('%s', async (_name, end) => {
        const act = (name, abort) => name === at && end(abort);
        expect(namesOf(await hear((url) => get(url, '/stall'), { act })).at(-1)).toBe(used[4]);
      });
    });

    it.each([
      ['throws', () => JSON.parse('{')],
      ['aborts', (abort) => abort()],
    ])('%s at the end', (_name, end) =>
      hear(get, { act: (name, abort) => name === used[3] && end(abort) }),
    );

    const throwAtError = (name) => isAnyOf(name, 4) && JSON.parse('{');

    it('throws at an argument error, and so dispatch throws', async () => {
      const agent = (url) => new undici.Client(url);
      const outcome = await hear((url) => get(url, 'a'), { act: throwAtError }, { agent });
      expect(namesOf(outcome).at(-1)).toBe('threw');
    });

    it('throws at a later error, which is an uncaught exception', async () => {
      const uncaught = [];
      process.setUncaughtExceptionCaptureCallback((error) => uncaught.push(error.name));
      onTestFinished(() => process.setUncaughtExceptionCaptureCallback(null));
      await hear((url) => get(url, '/drop'), { act: throwAtError });
      await eventually(() => expect(uncaught).toEqual(['SyntaxError', 'SyntaxError']));
    });

    // Nor does undici 7 then check a handler.
    if (major === 7 || api === 'both') return;
    describe.each([...used, 'onBodySent'])('whose %s', (name) => {
      it.each([undefined, 'text'])('is %s', (value) => hear(get, { changes: { [name]: value } }));
    });
  });

  if (major === 7) return;
  it.each([null, 'text'])('a handler that is %s', async (handler) => {
    const { error } = await compare((dispatcher, { url }) =>
      dispatcher.dispatch(get(url), handler),
    );
    expect(error).toBeDefined();
  });
}
