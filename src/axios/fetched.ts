// The fetch adapter keeps its `Response` to itself, so the fetch that it calls takes a note of it.
import { isObject } from '../engine/index.js';
import type { Config } from './protocol.js';

const responses = new WeakMap<object, Response>();

const noting =
  (send: typeof fetch | undefined): typeof fetch =>
  async (input, init) => {
    const response = await (send ?? fetch)(input, init);
    if (isObject(input)) responses.set(input, response);
    return response;
  };

/** One for each fetch of the user's, since axios keeps an adapter for good for every one it sees. */
const notingFetches = new WeakMap<object, typeof fetch>();

export function noteResponses(config: Config): void {
  const send = config.env?.fetch;
  if (typeof (send ?? globalThis.fetch) !== 'function') return;
  const key = send ?? noting;
  if (!notingFetches.has(key)) notingFetches.set(key, noting(send));
  config.env = { ...config.env, fetch: notingFetches.get(key) };
}

/** `sent` is the `request` of axios's response or error. */
export const responseTo = (sent: unknown): Response | undefined => responses.get(sent as object);
