import { Readable } from 'node:stream';
import { describe } from 'vitest';
import { describeTransport } from '../../http/transports/index.js';
import { describeComposing } from './composing.js';
import { describeConnections } from './connections.js';
import { describeDifferential } from './differential/index.js';
import { describeGlobalFetch } from './global-fetch.js';
import { describeHandlers } from './handlers.js';
import { describeRequests } from './requests.js';
import { describeResults } from './results.js';
import { describeSdk } from './sdk.js';
import { kitFor } from './support.js';

/** The behaviour that every transport shares, and the comparison with undici alone. */
export function describeUndiciTransport(undici, major) {
  const kit = kitFor(undici, major);
  describeTransport({
    name: `undici ${major}`,
    collects: false,
    create(options) {
      const { dispatcher, policy } = kit.composed(options);
      async function send(url, init) {
        const response = await undici.request(url, { method: 'GET', ...init, dispatcher });
        return {
          status: response.statusCode,
          headers: response.headers,
          body: response.body,
          own: response,
        };
      }
      return { policy, send };
    },
    streamOf: (iterable) => Readable.from(iterable),
    isClosed: (stream) => stream.destroyed,
  });
  describeDifferential(kit);
}

/** Every test of the interceptor, against one major version of undici and one of the OpenAI SDK. */
export function describeUndici(undici, major, OpenAI) {
  const kit = kitFor(undici, major);
  describeUndiciTransport(undici, major);
  describe(`undici ${major}`, () => {
    describeRequests(kit);
    describeHandlers(kit);
    describeResults(kit);
    describeConnections(kit);
    describeComposing(kit);
    describeGlobalFetch(kit);
    describeSdk(kit, OpenAI);
  });
}
