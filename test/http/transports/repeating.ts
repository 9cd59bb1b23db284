import {
  BrokenCircuitError,
  circuitBreaker,
  consecutiveFailures,
  handleTransientHttp,
  hedge,
  requestOf,
  TimeoutRejectedError,
} from 'lorikeet';
import { describe, expect, it } from 'vitest';
import { record } from '../../support/calls.js';
import { drop, errorOf, eventually, hang, reply, serveInTurn } from '../support.js';
import { openResponses, statusOf, textOf } from './support.js';

const POST = { method: 'POST', body: 'order' };
const KEYED = { ...POST, headers: { 'Idempotency-Key': 'a' } };

const SOME_LEFT = { 'x-ratelimit-limit': '50', 'x-ratelimit-remaining': '49' };

export function describeRepeating(quick, adapter) {
  describe('sending again', () => {
    it.each(['GET', 'PUT', 'DELETE'])(
      'a %s outlasts a 503 and a lost connection',
      async (method) => {
        const { url } = await serveInTurn(503, drop, 200);
        expect(await textOf(quick().send(url, { method }))).toBe('answer 3');
      },
    );

    it('gives the last response, with its body, when retries end', async () => {
      const { url } = await serveInTurn(503);
      const response = await quick().send(url);
      expect([response.status, await textOf(response)]).toEqual([503, 'answer 4']);
    });

    it('a POST goes once if it gets a 503, or loses its connection', async () => {
      const { url, requests } = await serveInTurn(503, drop, 200);
      expect(await statusOf(quick().send(url, POST))).toBe(503);
      await errorOf(quick().send(url, POST));
      expect(requests).toHaveLength(2);
    });

    it.each([
      ['a 429', reply(429), 2],
      ["GitHub's 403 with a wait", reply(403, { 'retry-after': '0' }), 2],
      ["GitHub's 403 with nothing left", reply(403, { 'x-ratelimit-remaining': '0' }), 2],
      [
        "GitHub's 403 with a wait and some left",
        reply(403, { 'retry-after': '0.01', ...SOME_LEFT }),
        2,
      ],
      [
        "Jira's 403 with no wait and some left",
        reply(403, { 'retry-after': '0', ...SOME_LEFT }),
        1,
      ],
      ['any other 403', reply(403), 1],
      ['a 529 that says to retry', reply(529, { 'x-should-retry': 'true' }), 2],
      ['a 429 that says not to', reply(429, { 'x-should-retry': 'false' }), 1],
    ])('a POST that gets %s', async (_name, answer, sends) => {
      const { url, requests } = await serveInTurn(answer, 200);
      await statusOf(quick().send(url, POST));
      expect(requests).toHaveLength(sends);
    });

    it("a GET that gets Jira's 403 is sent once", async () => {
      const { url, requests } = await serveInTurn(reply(403, { 'retry-after': '0', ...SOME_LEFT }));
      expect(await statusOf(quick().send(url))).toBe(403);
      expect(requests).toHaveLength(1);
    });

    it('a POST goes again with a key, or with canRepeat', async () => {
      const { url } = await serveInTurn(drop, 200, 503, 200);
      expect(await statusOf(quick().send(url, KEYED))).toBe(200);
      expect(await statusOf(quick({ canRepeat: true }).send(url, POST))).toBe(200);
    });

    it('a GET is hedged, and the loser loses its connection', async () => {
      const { url, server } = await serveInTurn(hang, 200);
      const open = openResponses(server);
      const api = adapter.create({ policy: hedge({ delayMs: 20 }) });
      expect(await textOf(api.send(url))).toBe('answer 2');
      await eventually(() => expect(open.size).toBe(0));
    });

    it('shows the request to hooks, and a status to matchers', async () => {
      const { url } = await serveInTurn(503, 200);
      const api = quick();
      const events = record(api.policy);
      await textOf(api.send(`${url}/a?b`, { method: 'PUT', headers: { 'X-Tenant': 't' } }));
      const request = requestOf(events[0].context);
      expect(request).toMatchObject({ method: 'PUT', url: `${url}/a?b`, origin: url });
      expect(request.headers.get('x-tenant')).toBe('t');
      expect(events[0].outcome.value.status).toBe(503);
    });

    it('rejects an unknown option by name', () => {
      expect(() => adapter.create({ retries: 3 })).toThrow('unknown option "retries"');
    });
  });

  describe('a conflict', () => {
    it('with an earlier send of the same key is waited out', async () => {
      const { url } = await serveInTurn(drop, 409, 409, 201);
      const api = quick({}, { retry: { retries: 1, delayMs: 0 } });
      expect(await textOf(api.send(url, KEYED))).toBe('answer 4');
    });

    it.each([502, 503, 504])("after a gateway's %i is waited out", async (status) => {
      const { url } = await serveInTurn(status, 409, 201);
      expect(await statusOf(quick().send(url, KEYED))).toBe(201);
    });

    it.each([
      ['at the first send', [409]],
      ['after the server itself has answered', [500, 409]],
      ['after a 503 that asked for a wait', [reply(503, { 'retry-after': '0' }), 409]],
      ['that is marked as a replay', [drop, reply(409, { 'idempotent-replayed': 'true' })]],
    ])('%s is returned to the caller', async (_name, steps) => {
      const { url, requests } = await serveInTurn(...steps, 201);
      expect(await statusOf(quick().send(url, KEYED))).toBe(409);
      expect(requests).toHaveLength(steps.length);
    });

    it.each([409, 412])('%i that a PUT may have caused itself is not', async (status) => {
      const { url, requests } = await serveInTurn(drop, status);
      const put = { method: 'PUT', body: 'a', headers: { 'if-match': '"1"' } };
      expect(await errorOf(quick().send(url, put))).toMatchObject({
        code: 'LORIKEET_OUTCOME_UNKNOWN',
        response: { status },
      });
      expect(requests).toHaveLength(2);
    });
  });

  describe('a circuit that opens between attempts', () => {
    const fragile = () => quick({}, { circuitBreaker: { trip: consecutiveFailures(1) } });

    it('is what a GET is told', async () => {
      const { url } = await serveInTurn(503);
      await expect(fragile().send(url)).rejects.toThrow(BrokenCircuitError);
    });

    it('is not what a write is told that got a 503', async () => {
      const { url } = await serveInTurn(503);
      const error = await errorOf(fragile().send(url, KEYED));
      expect(error.code).toBe('LORIKEET_OUTCOME_UNKNOWN');
      expect(error.message).toContain('may have acted on this POST; it got a 503');
    });

    it('nor one that lost its connection', async () => {
      const { url } = await serveInTurn(drop);
      const error = await errorOf(fragile().send(url, { method: 'DELETE' }));
      expect(handleTransientHttp().matches({ threw: true, error })).toBe(true);
    });

    it('is what a write is told that was never sent', async () => {
      const policy = circuitBreaker();
      policy.isolate();
      const { url } = await serveInTurn(200);
      await expect(adapter.create({ policy }).send(url, POST)).rejects.toThrow(BrokenCircuitError);
    });
  });

  describe('cancellation', () => {
    it('an abort rejects with its reason, and closes the connection', async () => {
      const { url, server, requests } = await serveInTurn(hang);
      const open = openResponses(server);
      const controller = new AbortController();
      const call = errorOf(quick().send(url, { signal: controller.signal }));
      await eventually(() => expect(requests).toHaveLength(1));
      const reason = new Error('enough');
      controller.abort(reason);
      expect(adapter.reasonOf?.(await call) ?? (await call)).toBe(reason);
      await eventually(() => expect(open.size).toBe(0));
    });

    it('a timeout closes the connection', async () => {
      const { url, server } = await serveInTurn(hang);
      const open = openResponses(server);
      const api = quick({}, { totalTimeout: 50 });
      await expect(api.send(url)).rejects.toThrow(TimeoutRejectedError);
      await eventually(() => expect(open.size).toBe(0));
    });
  });
}
