import { once } from 'node:events';
import { resilientFetch, standardHttpPolicy } from 'lorikeet';
import { onTestFinished, vi } from 'vitest';
import { serve } from '../support/server.js';

/** A resilient fetch whose retries do not wait. `overrides` go to its standard policy. */
export const quickFetch = (options = {}, overrides = {}) =>
  resilientFetch({
    policy: standardHttpPolicy({ retry: { delayMs: 0 }, ...overrides }),
    ...options,
  });

export const drop = (request) => request.socket.destroy();
export const reset = (request) => request.socket.resetAndDestroy();
export const hang = () => undefined;

/** Promises a long body, sends its start, and leaves the connection open. */
export const stall = (_request, response) =>
  response.writeHead(200, { 'content-length': 1_000 }).write('start');

/** Promises a long body, sends its start, and closes the connection. */
export const cut = (request, response) =>
  response.writeHead(200, { 'content-length': 1_000 }).write('start', () => request.socket.end());

export const reply =
  (status, headers = {}, body = '') =>
  (_request, response) =>
    response.writeHead(status, headers).end(body);

/**
 * A server that takes these steps, one for each request, and repeats the last. A step is a handler,
 * or a status to send with the body `answer <number>`.
 */
export const serveInTurn = (...steps) =>
  serve((request, response, seen) => {
    const step = steps[seen.number - 1] ?? steps.at(-1);
    const handler = typeof step === 'number' ? reply(step, {}, `answer ${seen.number}`) : step;
    return handler(request, response, seen);
  });

/** The URL of a loopback server that has just been closed. */
export async function closedUrl() {
  const { url, server } = await serveInTurn(200);
  await once(server.close(), 'close');
  return url;
}

/** The real fetch, with its calls counted. */
export const countedFetch = () => vi.fn((input, init) => fetch(input, init));

/** Waits until the assertion in `check` holds. */
export const eventually = (check) => vi.waitFor(check, { timeout: 20_000, interval: 5 });

/** What a promise rejects with. */
export const errorOf = (promise) =>
  promise.then(
    () => Promise.reject(new Error('Expected a rejection')),
    (error) => error,
  );

/** An attempt timeout that ends once the server has a request, so a slow machine cannot trip it. */
export const untilFirstRequest = (requests) => ({ ms: () => (requests.length ? Infinity : 300) });

/** Collects what goes to `console.warn` during this test. */
export function watchWarnings() {
  const warnings = [];
  const spy = vi.spyOn(console, 'warn').mockImplementation((text) => void warnings.push(text));
  onTestFinished(() => spy.mockRestore());
  return warnings;
}
