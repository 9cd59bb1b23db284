import { EventEmitter } from 'node:events';
import { Readable, Writable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { fallback, gate } from 'lorikeet';
import { describe, expect, it } from 'vitest';
import {
  closedUrl,
  cut,
  errorOf,
  eventually,
  reply,
  serveInTurn,
  stall,
} from '../../http/support.js';
import { openResponses } from '../../http/transports/support.js';
import { record } from '../../support/calls.js';
import { MIB, pouring, quickPolicy, sizeOf, standstill } from './support.js';

/** A handler of either form, which calls `hear(what, detail, { abort, pause })`. */
const FORMS = {
  legacy(hear) {
    let abort;
    const tell = (what, detail) => {
      let goesOn = true;
      hear(what, detail, { abort, pause: () => (goesOn = false) });
      return goesOn;
    };
    return {
      onConnect: (given) => ((abort = given), tell('start')),
      onHeaders: (status) => tell('head', status),
      onData: (chunk) => tell('data', chunk.toString()),
      onComplete: () => tell('end'),
      onError: (error) => tell('error', error),
    };
  },
  controlled: (hear) => ({
    onRequestStart: (controller) => hear('start', undefined, controller),
    onResponseStart: (controller, status) => hear('head', status, controller),
    onResponseData: (controller, chunk) => hear('data', chunk.toString(), controller),
    onResponseEnd: (controller) => hear('end', undefined, controller),
    onResponseError: (controller, error) => hear('error', error, controller),
  }),
};

export function describeHandlers({ undici, major, quick }) {
  const forms = { 6: ['legacy'], 7: ['legacy', 'controlled'], 8: ['controlled'] }[major];

  describe.each(forms)('a %s handler', (form) => {
    /** Gives all that the handler heard. `act` is called with each. */
    const dispatch = ({ dispatcher }, origin, act = () => undefined) =>
      new Promise((resolve) => {
        const heard = [];
        const handler = FORMS[form]((what, detail, controller) => {
          heard.push(detail === undefined ? what : [what, detail]);
          if (what === 'end' || what === 'error') setImmediate(resolve, heard);
          act(what, controller);
        });
        dispatcher.dispatch({ origin, path: '/', method: 'GET' }, handler);
      });

    it('hears of one request and one response', async () => {
      const { url } = await serveInTurn(503, 503, 200);
      expect(await dispatch(quick(), url)).toEqual([
        'start',
        ['head', 200],
        ['data', 'answer 3'],
        'end',
      ]);
    });

    it.each(['start', 'head', 'data'])(
      'that aborts or throws at %s hears only that',
      async (at) => {
        const { url, server } = await serveInTurn(stall);
        const open = openResponses(server);
        const reason = new Error('enough');
        const fail = () => {
          throw reason;
        };
        for (const end of [(controller) => controller.abort(reason), fail]) {
          const heard = await dispatch(
            quick(),
            url,
            (what, controller) => what === at && end(controller),
          );
          expect(heard.map((each) => [each].flat()[0]).slice(-2)).toEqual([at, 'error']);
          expect(heard.at(-1)[1]).toBe(reason);
        }
        await eventually(() => expect(open.size).toBe(0));
      },
    );

    it('can abort a backoff that follows a failed connection', async () => {
      const policy = quickPolicy({ retry: { delayMs: 600_000 }, totalTimeout: false });
      const reason = new Error('enough');
      const heard = await dispatch(quick({ policy }), await closedUrl(), (what, controller) => {
        if (what === 'start') setImmediate(() => controller.abort(reason));
      });
      expect(heard).toEqual(['start', ['error', reason]]);
    });

    it('can abort a wait in a queue, and then nothing is sent', async () => {
      const { url, requests } = await serveInTurn(200);
      const policy = gate();
      policy.pause();
      const heard = await dispatch(quick({ policy }), url, (what, controller) => {
        if (what === 'start') controller.abort();
      });
      expect(heard).toEqual(['start', ['error', expect.any(undici.errors.RequestAbortedError)]]);
      expect(requests).toEqual([]);
    });

    it("hears of a start before a fallback's response", async () => {
      const policy = fallback({ value: new Response('spare') });
      expect(await dispatch(quick({ policy }), await closedUrl())).toEqual([
        'start',
        ['head', 200],
        ['data', 'spare'],
        'end',
      ]);
    });

    it('that has paused gets no data, but does hear of a fault', async () => {
      const { url } = await serveInTurn(stall);
      const api = quick();
      const heard = await dispatch(api, url, (what, controller) => {
        if (what !== 'head') return;
        controller.pause();
        setImmediate(() => api.agent.destroy());
      });
      expect(heard).toEqual(['start', ['head', 200], ['error', expect.any(Error)]]);
    });
  });

  describe('request', () => {
    it.each([
      ['an AbortSignal', () => new AbortController(), (source) => source.abort()],
      ['an emitter', () => ({ signal: new EventEmitter() }), ({ signal }) => signal.emit('abort')],
    ])('is aborted in a backoff by %s', async (_name, make, abort) => {
      const { url, requests } = await serveInTurn(503);
      const api = quick({
        policy: quickPolicy({ retry: { delayMs: 600_000 }, totalTimeout: false }),
      });
      const events = record(api.policy);
      const source = make();
      const call = errorOf(api.request(url, { signal: source.signal }));
      await eventually(() => expect(events).not.toEqual([]));
      abort(source);
      expect([(await call).name, requests.length]).toEqual(['AbortError', 1]);
    });

    it('is aborted while it waits for a connection, and is not retried', async () => {
      const agent = new undici.Agent({ connect: () => undefined });
      const api = quick(
        { policy: quickPolicy({ attemptTimeout: false, totalTimeout: false }) },
        { agent },
      );
      const events = record(api.policy);
      const error = await errorOf(
        api.request(await closedUrl(), { signal: AbortSignal.timeout(5) }),
      );
      expect([error.name, events]).toEqual(['TimeoutError', []]);
    });

    it('gets 1xx responses and trailers', async () => {
      const { url } = await serveInTurn(503, (_request, response) => {
        response.writeEarlyHints({ link: '</a.css>; rel=preload' });
        response.writeHead(200, { trailer: 'x-sum' }).write('a');
        response.addTrailers({ 'x-sum': '97' });
        response.end();
      });
      for (const options of [{}, { buffer: true }, { stream: true }]) {
        const infos = [];
        const response = await quick(options).request(url, { onInfo: (info) => infos.push(info) });
        expect([await response.body.text(), response.trailers]).toEqual(['a', { 'x-sum': '97' }]);
        expect(infos).toMatchObject([
          { statusCode: 103, headers: { link: '</a.css>; rel=preload' } },
        ]);
      }
    });

    it.each([undefined, 'raw'])(
      'gets %s headers as without the interceptor',
      async (responseHeaders) => {
        const headers = { 'X-Case': 'é', 'Set-Cookie': ['a=1', 'b=2'], Date: 'today' };
        const { url } = await serveInTurn(reply(204, headers));
        const { agent, request } = quick();
        const bare = await undici.request(url, { dispatcher: agent, responseHeaders });
        expect((await request(url, { responseHeaders })).headers).toEqual(bare.headers);
      },
    );

    it('gets the fault of a body that is cut, which is not sent again', async () => {
      const { url, requests } = await serveInTurn(cut);
      expect((await errorOf(quick().text(url))).code).toMatch(/^UND_ERR_/);
      expect(requests).toHaveLength(1);
    });

    it('holds the server back while it does not read', async () => {
      const progress = {};
      const { url } = await serveInTurn(pouring(48, progress));
      const { body } = await quick().request(url);
      await standstill(() => progress.written);
      expect(progress.written).toBeLessThan(32);
      expect(await sizeOf(body)).toBe(48 * MIB);
    });
  });

  it('stream opens its destination once, and waits for it to drain', async () => {
    const { url } = await serveInTurn(503, pouring(2, {}));
    const opened = [];
    let [size, mostHeld] = [0, 0];
    await undici.stream(url, { dispatcher: quick().dispatcher }, ({ statusCode }) => {
      opened.push(statusCode);
      return new Writable({
        write(chunk, _encoding, done) {
          size += chunk.length;
          mostHeld = Math.max(mostHeld, this.writableLength);
          setImmediate(done);
        },
      });
    });
    expect([opened, size]).toEqual([[200], 2 * MIB]);
    expect(mostHeld).toBeLessThan(MIB / 4);
  });

  it('pipeline sends what is written to it once, and gives the response', async () => {
    const { url, requests } = await serveInTurn(503);
    const options = { method: 'PUT', dispatcher: quick().dispatcher };
    const duplex = undici.pipeline(url, options, ({ body }) => body);
    expect(await text(Readable.from(['a', 'b']).pipe(duplex))).toBe('answer 1');
    expect(requests.map((seen) => `${seen.body}`)).toEqual(['ab']);
  });
}
