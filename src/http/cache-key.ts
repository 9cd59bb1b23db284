import { check, CONTEXT, setAttribute, toCallContext, type Context } from '../engine/index.js';
import { CACHE_VARIANT, INVALIDATE_ON_WRITE } from '../policies/cache/variant.js';
import { hasHiddenIdentity } from './cache/caller-identity.js';
import { invalidateAfterWrite, invalidateIfGone } from './cache/invalidation.js';
import { keyForRead } from './cache/keys.js';
import { variantOf } from './cache/vary.js';
import { outgoingRequestOf, type OutgoingRequest } from './request.js';

/** Header names that look like credentials, or that make a range or conditional request. */
const PERSONAL_HEADER =
  /auth|cookie|token|key|secret|session|signature|credential|jwt|^range$|^if-/;

/** The safe methods, other than GET and HEAD. A method not known to be safe is a write. */
const SAFE_METHOD = /^(OPTIONS|TRACE|QUERY|PROPFIND|REPORT|SEARCH)$/;

const URL_WITH_CREDENTIALS = /^[^/]*\/\/[^/]*@/;

/** Whether the caller gave a fetch option that a shared response would not honour. */
const hasUnshareableOptions = (request: OutgoingRequest): boolean =>
  request._option('mode') === 'no-cors' ||
  (request._option('redirect') ?? 'follow') !== 'follow' ||
  !!request._option('integrity') ||
  !!request._option('body');

/**
 * Whether the request has cache directives. It then bypasses our cache, so the server gets them.
 */
const hasCacheDirectives = (request: OutgoingRequest, headers: Headers): boolean =>
  headers.has('cache-control') ||
  headers.has('pragma') ||
  /^(no-|reload|only-)/.test(request._option('cache') ?? '');

/**
 * A `key` function for a cache in a resilient client. It keys a GET or HEAD by its URL and `Accept`
 * headers. Under that key, the cache keeps a separate variant for callers who differ in any other
 * header, in an option, or in the fetch or dispatcher that sends the request.
 *
 * Other methods get no key, so they bypass the cache. So does a request that has credentials or may
 * be given them. A write that succeeds invalidates the entries of its URL.
 */
export function httpCacheKey(context: Context): string | undefined {
  const request = outgoingRequestOf(check('httpCacheKey', 'the argument', context, CONTEXT));
  if (!request || SAFE_METHOD.test(request._method)) return undefined;
  const { method, url } = request._toHttpRequest();
  const headers = request._copyHeaders();
  const isRead = method === 'GET' || method === 'HEAD';
  // These bypass the cache, but a write that succeeds, or a read that finds the resource gone,
  // invalidates what is stored.
  if (!isRead || hasCacheDirectives(request, headers)) {
    setAttribute(
      toCallContext(context),
      INVALIDATE_ON_WRITE,
      (isRead ? invalidateIfGone : invalidateAfterWrite)(url, headers),
    );
    return undefined;
  }
  const personal =
    request._hasHiddenInputs ||
    URL_WITH_CREDENTIALS.test(url) ||
    [...headers.keys()].some((name) => PERSONAL_HEADER.test(name));
  if (personal || hasUnshareableOptions(request) || hasHiddenIdentity(request)) return undefined;
  setAttribute(toCallContext(context), CACHE_VARIANT, variantOf(request, headers));
  return keyForRead(method, url, headers);
}
