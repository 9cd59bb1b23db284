import { setTimeout as sleep } from 'node:timers/promises';
import { BrokenCircuitError, consecutiveFailures, TimeoutRejectedError } from 'lorikeet';
import { describe, expect, it } from 'vitest';
import { collectGarbage } from '../../support/gc.js';
import { cut, eventually, reply, serveInTurn, stall } from '../support.js';
import { drain, openResponses, slotsTaken, textOf } from './support.js';

const headersOnly = (request, response) => {
  response.writeHead(200).flushHeaders();
  setTimeout(() => request.socket.destroy(), 10);
};

export function describeStreams(quick, adapter) {
  describe('with stream', () => {
    const streaming = (overrides, stream = true) => quick({ stream }, overrides);

    it('a body that fails before its first byte is an attempt that failed', async () => {
      const { url } = await serveInTurn(headersOnly, 503, 200);
      expect(await textOf(streaming().send(url))).toBe('answer 3');
    });

    it('a body holds its slot to its end, and outlasts both timeouts', async () => {
      let finish;
      const { url } = await serveInTurn(200, (_request, response) => {
        response.write('one ');
        finish = () => response.end('two');
      });
      let ms = Infinity;
      const api = streaming({ totalTimeout: { ms: () => ms }, attemptTimeout: { ms: () => ms } });
      await textOf(api.send(url));
      ms = 400;
      const response = await api.send(url);
      await sleep(ms + 20);
      expect(slotsTaken(api.policy)).toBe(1);
      finish();
      expect(await textOf(response)).toBe('one two');
      expect(slotsTaken(api.policy)).toBe(0);
    });

    it('a stall ends in a timeout, after the bytes that came', async () => {
      const { url, server, requests } = await serveInTurn(stall);
      const open = openResponses(server);
      const api = streaming({}, { idleMs: 30 });
      const { bytes, error } = await drain(await api.send(url));
      expect([`${bytes}`, error]).toEqual(['start', expect.any(TimeoutRejectedError)]);
      expect([slotsTaken(api.policy), requests.length]).toEqual([0, 1]);
      await eventually(() => expect(open.size).toBe(0));
    });

    it('a cut counts against the circuit', async () => {
      const { url } = await serveInTurn((request, response) => {
        stall(request, response);
        sever = () => request.socket.destroy();
      });
      let sever;
      const api = streaming({ circuitBreaker: { trip: consecutiveFailures(1) } });
      const response = await api.send(url);
      sever();
      expect((await drain(response)).error).toBeDefined();
      await expect(api.send(url)).rejects.toThrow(BrokenCircuitError);
    });

    it.each([
      ['small', reply(200, { 'content-length': 2 }, 'ok'), 'ok'],
      ['small and chunked', reply(200, {}, 'ok'), 'ok'],
      ['empty', reply(200), ''],
      ['absent', reply(204), ''],
    ])('a body that is %s holds no slot while it is unread', async (_name, answer, text) => {
      const { url } = await serveInTurn(answer);
      const api = streaming();
      const response = await api.send(url);
      await eventually(() => expect(slotsTaken(api.policy)).toBe(0));
      expect(await textOf(response)).toBe(text);
    });

    it('an error status does not wait for its body, which idleMs still limits', async () => {
      const { url } = await serveInTurn((_request, response) =>
        response.writeHead(404).flushHeaders(),
      );
      const api = streaming({}, { idleMs: 30 });
      const response = await api.send(url);
      expect([response.status, slotsTaken(api.policy)]).toEqual([404, 0]);
      expect((await drain(response)).error).toBeInstanceOf(TimeoutRejectedError);
    });

    it.each(
      [
        [
          'leaves the loop',
          async (api, url) => {
            for await (const chunk of (await api.send(url)).body) if (chunk) break;
          },
        ],
        [
          'aborts',
          async (api, url) => {
            const controller = new AbortController();
            const reading = drain(await api.send(url, { signal: controller.signal }));
            controller.abort();
            expect((await reading).error).toBeDefined();
          },
        ],
        ['drops the response', async (api, url) => void (await api.send(url))],
      ].slice(0, adapter.collects === false ? 2 : 3),
    )('a caller who %s frees everything, and is no fault', async (_name, use) => {
      const { url, server } = await serveInTurn(stall, 200);
      const open = openResponses(server);
      const api = streaming({ circuitBreaker: { trip: consecutiveFailures(1) } });
      await use(api, url);
      await eventually(async () => {
        if (slotsTaken(api.policy)) await collectGarbage();
        expect([slotsTaken(api.policy), open.size]).toEqual([0, 0]);
      });
      expect(await textOf(api.send(url))).toBe('answer 2');
    });

    it('an abort reaches the body of an error status', async () => {
      const { url, server } = await serveInTurn((_request, response) =>
        response.writeHead(404).write('no'),
      );
      const open = openResponses(server);
      const controller = new AbortController();
      const response = await streaming().send(url, { signal: controller.signal });
      await collectGarbage();
      const reading = drain(response);
      controller.abort();
      expect((await reading).error).toBeDefined();
      await eventually(() => expect(open.size).toBe(0));
    });

    it('a slow reader holds the server back', async () => {
      let written = 0;
      const { url } = await serveInTurn(async (_request, response) => {
        const block = Buffer.alloc(2 ** 20);
        for (; written < 200 && !response.destroyed; written++) {
          await new Promise((resolve) => response.write(block, resolve));
        }
      });
      const response = await streaming().send(url);
      await sleep(100);
      expect(written).toBeLessThan(50);
      for await (const chunk of response.body) if (chunk) break;
    });

    if (adapter.perCall !== false) {
      it('one call can ask for it, or decline it', async () => {
        const { url } = await serveInTurn(headersOnly, 200, cut);
        const asked = quick().send(url, { resilience: { stream: true } });
        expect(await textOf(asked)).toBe('answer 2');
        const api = streaming();
        const declined = await api.send(url, { resilience: { stream: false } });
        expect(slotsTaken(api.policy)).toBe(0);
        await drain(declined);
      });
    }

    it.each([
      [{ stream: 'yes' }, 'stream must be'],
      [{ stream: { idleMs: -1 } }, 'stream: idleMs must be'],
      [{ stream: { idle: 1 } }, 'stream: unknown option "idle"'],
      [{ stream: true, buffer: true }, 'give buffer or stream, not both'],
    ])('%j is rejected', (options, message) => {
      expect(() => adapter.create(options)).toThrow(message);
    });
  });
}
