import { standardHttpPolicy } from 'lorikeet';
import { describe } from 'vitest';
import { describeBodies } from './bodies.js';
import { describeCaching } from './caching.js';
import { describeExplaining } from './explaining.js';
import { describeFailover } from './failover.js';
import { describeLayers } from './layers.js';
import { describeLeaks } from './leaks.js';
import { describeQuota } from './quota.js';
import { describeRepeating } from './repeating.js';
import { describeResuming } from './resuming.js';
import { describeRetryWarning } from './retry-warning.js';
import { describeStreams } from './streams.js';
import { describeTokens } from './tokens.js';

/**
 * The behaviour that every transport shares. An adapter is `{ name, create, streamOf }`:
 *
 * - `create(options)` makes a client with `resilientFetch`'s options, and gives `{ policy, send }`.
 * - `send(url, { method, headers, body, signal, resilience })` resolves, for any status, to
 *   `{ status, body }`. That `body` is an async iterable of bytes, or null; to leave its loop cancels
 *   it. If that is not the client's own response, `own` is. `resilience` is left out if
 *   the adapter says `perCall: false`.
 * - `streamOf(iterable)` gives a request body that is a stream, and `isClosed(stream)` tells whether
 *   that has been cancelled or destroyed.
 * - `cacheable` holds the options that a request needs if its answer is to be stored.
 * - `networkError` matches how a report shows a refused connection, if that has no usual code.
 * - `collects: false` says that the client never frees a body that is dropped unread, and
 *   `reasonOf(error)` gives an abort's reason if the client wraps that.
 */
export function describeTransport(adapter) {
  /** A client whose retries do not wait. `overrides` go to its standard policy. */
  const quick = (options = {}, overrides = {}) =>
    adapter.create({
      policy: standardHttpPolicy({ retry: { delayMs: 0 }, ...overrides }),
      ...options,
    });
  describe(`over ${adapter.name}`, () => {
    describeRepeating(quick, adapter);
    describeBodies(quick, adapter);
    describeTokens(quick, adapter);
    describeStreams(quick, adapter);
    describeResuming(quick, adapter);
    describeQuota(quick, adapter);
    describeFailover(quick, adapter);
    describeCaching(quick, adapter);
    describeLeaks(quick, adapter);
    describeExplaining(quick, adapter);
    describeLayers(adapter);
    describeRetryWarning(adapter);
  });
}
