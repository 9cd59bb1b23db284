// Decides which requests may share a cached response. An ordinary HTTP cache compares only the
// headers that the response names in `Vary`. This one is stricter: requests are of the same variant
// only if they match in everything that the server can see, apart from request and trace ids. That
// costs some hits, but it stays correct when a server reads a header and forgets to name it in
// `Vary`.
import { getProperty } from '../../engine/index.js';
import type { CacheVariant } from '../../policies/cache/variant.js';
import type { OutgoingRequest } from '../request.js';
import { customSendersOf, inBrowser, nonDefaultOptionsOf } from './caller-identity.js';
import { sha256 } from './sha256.js';
import { DirectoryStore, parseVary } from './variant-directory.js';

export const isAccept = (name: string): boolean => name.startsWith('accept');

/**
 * Headers that identify one request or its trace. `baggage` is not among them, because it often
 * names a tenant or a user.
 */
const isRequestId = (name: string): boolean =>
  /^(x-)?((ms-)?client-)?(request|correlation|trace|span)-?id$/.test(name) ||
  /^(traceparent|tracestate|b3|sentry-trace|x-amzn-trace-id|x-cloud-trace-context)$/.test(name) ||
  /^x-(b3-.*|datadog-(trace-id|parent-id|sampling-priority|tags))$/.test(name);

/** Headers that servers commonly vary by, and that a custom fetch is unlikely to set per user. */
const USER_INDEPENDENT_HEADER = /^(accept|accept-encoding|origin|access-control-request-.*)$/;

export function variantOf(request: OutgoingRequest, headers: Headers): CacheVariant {
  const senders = customSendersOf(request);
  const options = nonDefaultOptionsOf(request);
  const otherHeaders = [...headers].filter(([name]) => !isAccept(name) && !isRequestId(name));
  const isPlain = !senders.length && !options.length && !otherHeaders.length;
  // Hashed, because any part may be a secret, and many people can see a cache provider's keys.
  const variant = isPlain ? '' : sha256(JSON.stringify([senders, options, otherHeaders]));

  /** Whether every request of this variant is known to send the same value for this header. */
  function isFixedForVariant(name: string): boolean {
    if (name === '*' || isRequestId(name)) return false;
    if (USER_INDEPENDENT_HEADER.test(name) || [...headers.keys()].includes(name)) return true;
    // The caller did not set the header, but a custom sender may add it with a different value for
    // each call. A browser adds `Referer`, which changes with the page's address.
    return !senders.length && !(name === 'referer' && inBrowser());
  }

  return {
    _id: variant,
    _mayShare(response, result, isStored) {
      if (!isStored && /\bno-store\b/i.test(response.header('cache-control') ?? '')) return false;
      // The redirect may have been meant for one user, and fetch hides its `Vary` and
      // `Cache-Control`.
      if (senders.length && getProperty(result, 'redirected')) return false;
      return parseVary(response.header('vary')).every(isFixedForVariant);
    },
    _viewOf: (store) => new DirectoryStore(store, variant),
  };
}
