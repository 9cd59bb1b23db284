import { once } from 'node:events';
import { createServer } from 'node:http';
import { createServer as createHttp2Server } from 'node:http2';
import { connect } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import {
  BrokenCircuitError,
  circuitBreaker,
  consecutiveFailures,
  explain,
  gate,
  TimeoutRejectedError,
  wrap,
} from 'lorikeet';
import { describe, expect, it } from 'vitest';
import { errorOf, eventually, hang, serveInTurn } from '../../http/support.js';
import { record } from '../../support/calls.js';
import {
  listen,
  MIB,
  pouring,
  quickPolicy,
  refusingAtFirst,
  sizeOf,
  standstill,
} from './support.js';

const FRAGILE = { circuitBreaker: { trip: consecutiveFailures(1) } };

/** A timeout of `ms` for a call whose `operationKey` is 'timed', and none for others. */
const ifTimed = (ms) => ({ ms: ({ operationKey }) => (operationKey === 'timed' ? ms : Infinity) });
const TIMED = { resilience: { operationKey: 'timed' } };

export function describeConnections({ undici, quick }) {
  describe.each([1, 2])('a wait for a pool of %i', (connections) => {
    /** A client all of whose connections are taken until `free()`. Later requests get `next`. */
    async function exhausted(overrides, next = 200) {
      const begun = [];
      const begin = (_request, response) => begun.push(response) && response.write('a');
      const server = await serveInTurn(...Array(connections).fill(begin), next);
      const agent = new undici.Agent({ connections });
      const api = quick({ policy: quickPolicy(overrides) }, { agent });
      for (let i = 0; i < connections; i++) void (await api.request(server.url)).body.dump();
      return { ...server, ...api, free: () => begun.forEach((response) => response.end()) };
    }

    it("is not the attempt's time", async () => {
      const api = await exhausted({
        attemptTimeout: ifTimed(250),
        totalTimeout: false,
        ...FRAGILE,
      });
      const events = record(api.policy);
      const call = api.text(api.url, { method: 'POST', ...TIMED });
      await sleep(300);
      expect(events).toEqual([]);
      api.free();
      expect(await call).toBe(`answer ${connections + 1}`);
    });

    it('leaves a hang after it to time out, and to count as a failure', async () => {
      const api = await exhausted({ attemptTimeout: ifTimed(30), retry: false, ...FRAGILE }, hang);
      const call = errorOf(api.request(api.url, TIMED));
      await sleep(70);
      api.free();
      expect(await call).toBeInstanceOf(TimeoutRejectedError);
      await expect(api.request(api.url)).rejects.toThrow(BrokenCircuitError);
    });

    it('ends at the total timeout, counts as no failure, and sends nothing later', async () => {
      const api = await exhausted({ totalTimeout: ifTimed(30), ...FRAGILE });
      const call = api.request(`${api.url}/late`, { method: 'POST', body: 'a', ...TIMED });
      await expect(call).rejects.toThrow(TimeoutRejectedError);
      api.free();
      expect(await api.text(api.url)).toBe(`answer ${connections + 1}`);
      await api.agent.close();
      expect(api.requests.map((seen) => seen.url)).not.toContain('/late');
    });
  });

  it("a connection that hangs is the attempt's time, and a POST then goes once", async () => {
    const { url, requests } = await serveInTurn(200);
    const stuck = [];
    const connector = refusingAtFirst(0);
    const agent = new undici.Agent({
      connect: (...args) => (stuck.length ? connector(...args) : stuck.push(args)),
    });
    const attemptTimeout = { ms: ({ attempt }) => (attempt === 1 ? 20 : Infinity) };
    const api = quick({ policy: quickPolicy({ attemptTimeout }) }, { agent });
    expect(await api.text(url, { method: 'POST', body: 'a' })).toBe('answer 1');
    connector(...stuck[0]);
    await agent.close();
    expect(requests).toHaveLength(1);
  });

  describe('over HTTP/2', () => {
    async function serveHttp2(...steps) {
      const streams = [];
      const { url, sockets } = await listen(
        createHttp2Server((request, response) => {
          request.stream.on('error', () => undefined);
          void steps[streams.push(request.stream) - 1](request, response);
        }),
      );
      // What TLS would have negotiated.
      const connector = ({ hostname, port }, callback) => {
        const socket = connect(+port, hostname, () =>
          callback(null, Object.assign(socket, { alpnProtocol: 'h2' })),
        );
      };
      const agent = new undici.Agent({ allowH2: true, connections: 1, connect: connector });
      return { url, sockets, streams, ...quick({}, { agent }) };
    }

    it('a request is sent again, and the stream that was retried over is closed', async () => {
      const api = await serveHttp2(
        (_request, response) => response.writeHead(503, { 'retry-after': '0' }).write('busy'),
        (request, response) => request.pipe(response.writeHead(200, { 'x-a': 'b' })),
      );
      const { headers, body } = await api.request(api.url, { method: 'PUT', body: 'echo' });
      expect([headers['x-a'], await body.text()]).toEqual(['b', 'echo']);
      await eventually(() => expect(api.streams[0].closed).toBe(true));
    });

    it('a slow reader holds the server back', async () => {
      const progress = {};
      const api = await serveHttp2(pouring(8, progress));
      const { body } = await api.request(api.url);
      await standstill(() => progress.written);
      expect(progress.written).toBeLessThan(4);
      expect(await sizeOf(body)).toBe(8 * MIB);
    });
  });

  it('a POST is sent again through a proxy that refused the tunnel', async () => {
    const { url, requests } = await serveInTurn(200);
    let tunnels = 0;
    const proxy = createServer().on('connect', (_request, socket) => {
      if (++tunnels === 1) return void socket.end('HTTP/1.1 503 Busy\r\n\r\n');
      const upstream = connect(+new URL(url).port, '127.0.0.1', () => {
        socket.write('HTTP/1.1 200 OK\r\n\r\n');
        socket.pipe(upstream).pipe(socket);
      }).on('error', () => undefined);
    });
    const agent = new undici.ProxyAgent({ uri: (await listen(proxy)).url, proxyTunnel: true });
    expect(await quick({}, { agent }).text(url, { method: 'POST', body: 'a' })).toBe('answer 1');
    expect([tunnels, requests.length]).toEqual([2, 1]);
  });

  it.each([
    ['upgrade', '101 Switching\r\nconnection: upgrade\r\nupgrade: echo', { protocol: 'echo' }],
    ['connect', '200 OK', {}],
  ])('%s passes through, whatever the policy says', async (kind, answer, options) => {
    const { url } = await listen(
      createServer().on(kind, (_request, socket) => {
        socket.write(`HTTP/1.1 ${answer}\r\n\r\n`);
        socket.pipe(socket);
      }),
    );
    const policy = circuitBreaker();
    policy.isolate();
    const { socket } = await quick({ policy }).dispatcher[kind]({
      origin: url,
      path: '/',
      ...options,
    });
    socket.write('hello');
    expect(`${await once(socket, 'data')}`).toBe('hello');
    socket.destroy();
  });

  it('a small body that is retried over keeps its connection, and closing leaves none', async () => {
    let count = 0;
    const server = createServer((_request, response) => {
      response.statusCode = ++count % 3 ? 503 : 200;
      response.end('body');
    });
    let opened = 0;
    const { url, sockets } = await listen(server.on('connection', () => opened++));
    const { dispatcher, text } = quick({}, { agent: new undici.Agent({ connections: 1 }) });
    for (let i = 0; i < 5; i++) await text(url);
    expect([count, opened]).toEqual([15, 1]);
    await dispatcher.close();
    await eventually(() => expect(sockets.size).toBe(0));
  });

  it('explain counts the wait for a pooled connection as time in a queue', async () => {
    const slow = (_request, response) => setTimeout(() => response.end(), 100);
    const { url } = await serveInTurn(slow, 503, 200);
    const { request, text } = quick({}, { agent: new undici.Agent({ connections: 1 }) });
    const [, response] = await Promise.all([text(url), request(url)]);
    await response.body.dump();
    const { queuedMs, attempts } = explain(response);
    expect(Math.min(queuedMs, attempts[0].queuedMs)).toBeGreaterThanOrEqual(90);
  });

  describe('an agent', () => {
    it('that is destroyed fails what is in flight, with no retry', async () => {
      const { url, requests } = await serveInTurn(hang);
      const api = quick();
      const events = record(api.policy);
      const call = errorOf(api.request(url));
      await eventually(() => expect(requests).toHaveLength(1));
      await api.dispatcher.destroy();
      expect([(await call).code, events]).toEqual(['UND_ERR_DESTROYED', []]);
    });

    it('that is closed in a backoff fails the next attempt', async () => {
      const { url } = await serveInTurn(503);
      const api = quick({
        policy: quickPolicy({ retry: { onRetry: () => api.dispatcher.close() } }),
      });
      expect((await errorOf(api.request(url))).code).toMatch(/^UND_ERR_(CLOSED|DESTROYED)$/);
    });

    it('that is closed after a gate lets the retries end', async () => {
      const { url } = await serveInTurn(503, 200);
      const door = gate();
      const api = quick({ policy: wrap(door, quickPolicy()) });
      const call = api.text(url);
      await door.close();
      await api.dispatcher.close();
      expect(await call).toBe('answer 2');
    });
  });
}
