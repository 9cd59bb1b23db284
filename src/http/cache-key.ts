import { check, CONTEXT, setAttribute, toCallContext, type Context } from '../engine/index.js';
import { responseInfoInResult } from '../faults/response-info.js';
import {
  CACHE_VARIANT,
  INVALIDATE_ON_WRITE,
  type InvalidateOnWrite,
} from '../policies/cache/variant.js';
import { hasHiddenIdentity } from './cache/caller-identity.js';
import { isAccept, variantOf } from './cache/vary.js';
import { outgoingRequestOf, type OutgoingRequest } from './request.js';

/** Header names that look like credentials, or that ask for a part or for "only if changed". */
const PERSONAL_HEADER =
  /auth|cookie|token|key|secret|session|signature|credential|jwt|^range$|^if-/;
const URL_WITH_CREDENTIALS = /^[^/]*\/\/[^/]*@/;

/** Whether the caller told `fetch` something that a shared answer would not honour. */
const hasUnshareableOptions = (request: OutgoingRequest): boolean =>
  request._option('mode') === 'no-cors' ||
  (request._option('redirect') ?? 'follow') !== 'follow' ||
  !!request._option('integrity') ||
  !!request._option('body');

/** Whether the caller said what it wants of caches. Every such wish is left to the server. */
const hasCacheDirectives = (request: OutgoingRequest, headers: Headers): boolean =>
  headers.has('cache-control') ||
  headers.has('pragma') ||
  /^(no-|reload|only-)/.test(request._option('cache') ?? '');

function keyFor(method: string, url: string, headers: Iterable<[string, string]>): string {
  let key = `${method} ${url.split('#', 1).join()}`;
  // `Headers` gives names in lower case and in order, and allows no line break in a value.
  for (const [name, value] of headers) if (isAccept(name)) key += `\n${name}: ${value}`;
  return key;
}

/** Ends the entries of a URL if the answer's status shows that they no longer hold. */
const invalidateOnStatus =
  (url: string, headers: Headers, invalidates: (status: number) => boolean): InvalidateOnWrite =>
  async (running, cache) => {
    const result = await running;
    const response = responseInfoInResult(result);
    if (response && invalidates(response.status)) {
      // A provider cannot list its keys, so those with other `Accept` headers are out of reach.
      for (const method of ['GET', 'HEAD']) {
        const keys = new Set([keyFor(method, url, []), keyFor(method, url, headers)]);
        for (const key of keys) void cache.invalidate(key);
      }
    }
    return result;
  };

const isGone = (status: number): boolean => status === 404 || status === 410;
const isSuccess = (status: number): boolean => status < 300;

/**
 * A cache's `key` for a resilient fetch: a GET or HEAD by its URL and `Accept` headers. Under that
 * key, the cache keeps apart callers who differ in any other header, option or way of sending.
 * Other methods get no key, and nor does a request that has or may be given credentials.
 */
export function httpCacheKey(context: Context): string | undefined {
  const request = outgoingRequestOf(check('httpCacheKey', 'the argument', context, CONTEXT));
  if (!request || !/^(GET|HEAD|PUT|PATCH|DELETE)$/.test(request._method)) return undefined;
  const { method, url } = request._toHttpRequest();
  const headers = request._copyHeaders();
  const isRead = method === 'GET' || method === 'HEAD';
  if (!isRead || hasCacheDirectives(request, headers)) {
    setAttribute(
      toCallContext(context),
      INVALIDATE_ON_WRITE,
      invalidateOnStatus(url, headers, isRead ? isGone : isSuccess),
    );
    return undefined;
  }
  const personal =
    request._hasHiddenInputs ||
    URL_WITH_CREDENTIALS.test(url) ||
    [...headers.keys()].some((name) => PERSONAL_HEADER.test(name));
  if (personal || hasUnshareableOptions(request) || hasHiddenIdentity(request)) return undefined;
  setAttribute(toCallContext(context), CACHE_VARIANT, variantOf(request, headers));
  return keyFor(method, url, headers);
}
