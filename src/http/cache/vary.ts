// Requests share an answer only if they are alike in all that the server can see, ids aside. So it
// does not matter whether a server that looks at a header remembers to name it in `Vary`.
import { getProperty } from '../../engine/index.js';
import type { CacheVariant } from '../../policies/cache/variant.js';
import type { OutgoingRequest } from '../request.js';
import { customSendersOf, inBrowser, nonDefaultOptionsOf } from './caller-identity.js';
import { sha256 } from './sha256.js';
import { DirectoryStore, parseVary } from './variant-directory.js';

export const isAccept = (name: string): boolean => name.startsWith('accept');

/** Headers that name one request or its trace. Not `baggage`, which often names a tenant or user. */
const isRequestId = (name: string): boolean =>
  /^(x-)?((ms-)?client-)?(request|correlation|trace|span)-?id$/.test(name) ||
  /^(traceparent|tracestate|b3|sentry-trace|x-amzn-trace-id|x-cloud-trace-context)$/.test(name) ||
  /^x-(b3-.*|datadog-(trace-id|parent-id|sampling-priority|tags))$/.test(name);

/** What no wrapper of fetch is likely to set by user, and what most servers vary by. */
const USER_INDEPENDENT_HEADER = /^(accept|accept-encoding|origin|access-control-request-.*)$/;

export function variantOf(request: OutgoingRequest, headers: Headers): CacheVariant {
  const senders = customSendersOf(request);
  const options = nonDefaultOptionsOf(request);
  const otherHeaders = [...headers].filter(([name]) => !isAccept(name) && !isRequestId(name));
  const isPlain = !senders.length && !options.length && !otherHeaders.length;
  // Hashed, since any of it may be a secret, and providers' keys are seen by many.
  const variant = isPlain ? '' : sha256(JSON.stringify([senders, options, otherHeaders]));

  /** Whether all requests of this variant are known to reach the server with one value of it. */
  function isFixedForVariant(name: string): boolean {
    if (name === '*' || isRequestId(name)) return false;
    if (USER_INDEPENDENT_HEADER.test(name) || [...headers.keys()].includes(name)) return true;
    // A sender may add headers, other ones for each call, and a page's address changes.
    return !senders.length && !(name === 'referer' && inBrowser());
  }

  return {
    _id: variant,
    _mayShare(response, result, isStored) {
      if (!isStored && /\bno-store\b/i.test(response.header('cache-control') ?? '')) return false;
      // The redirect may have been for one user, and its `Vary` and `Cache-Control` are not shown.
      if (senders.length && getProperty(result, 'redirected')) return false;
      return parseVary(response.header('vary')).every(isFixedForVariant);
    },
    _viewOf: (store) => new DirectoryStore(store, variant),
  };
}
