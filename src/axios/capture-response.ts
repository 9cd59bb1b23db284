// The fetch adapter keeps its `Response` to itself, so the fetch that it calls takes a note of it.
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

/** One for each fetch of the user's, since axios keeps an adapter for good for every one it sees. */
const capturingFetches = new WeakMap<object, typeof fetch>();

export function captureResponses(config: Config): void {
  const userFetch = config.env?.fetch;
  if (typeof (userFetch ?? globalThis.fetch) !== 'function') return;
  const key = userFetch ?? capturingFetch;
  if (!capturingFetches.has(key)) capturingFetches.set(key, capturingFetch(userFetch));
  config.env = { ...config.env, fetch: capturingFetches.get(key) };
}

/** `nativeRequest` is the `request` of axios's response or error. */
export const capturedResponseOf = (nativeRequest: unknown): Response | undefined =>
  responses.get(nativeRequest as object);
