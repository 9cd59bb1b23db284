// axios's fetch adapter does not expose the `Response` that it got. We need it to learn of
// redirects and to free the connection, so the adapter is given a fetch that records each response
// under its `Request`.
import { isObject } from '../engine/index.js';
import type { Config } from './protocol.js';

const responses = new WeakMap<object, Response>();

const capturingFetch =
  (userFetch: typeof fetch | undefined): typeof fetch =>
  async (input, init) => {
    const response = await (userFetch ?? fetch)(input, init);
    if (isObject(input)) responses.set(input, response);
    return response;
  };

/**
 * One wrapper for each of the user's fetch functions. axios makes an adapter for every fetch that
 * it sees and keeps it for ever, so a new wrapper for each send would leak.
 */
const capturingFetches = new WeakMap<object, typeof fetch>();

export function captureResponses(config: Config): void {
  const userFetch = config.env?.fetch;
  if (typeof (userFetch ?? globalThis.fetch) !== 'function') return;
  const key = userFetch ?? capturingFetch;
  if (!capturingFetches.has(key)) capturingFetches.set(key, capturingFetch(userFetch));
  config.env = { ...config.env, fetch: capturingFetches.get(key) };
}

/** `nativeRequest` is the `request` property of axios's response or error. */
export const capturedResponseOf = (nativeRequest: unknown): Response | undefined =>
  responses.get(nativeRequest as object);
