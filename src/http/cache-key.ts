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

/** Header names that look like credentials, or that make a range or conditional request. */
const PERSONAL_HEADER =
  /auth|cookie|token|key|secret|session|signature|credential|jwt|^range$|^if-/;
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

function keyFor(method: string, url: string, headers: Iterable<[string, string]>): string {
  let key = `${method} ${url.split('#', 1).join()}`;
  // `Headers` gives names in lower case and in order, and allows no line break in a value.
  for (const [name, value] of headers) if (isAccept(name)) key += `\n${name}: ${value}`;
  return key;
}

/** Invalidates a URL's entries if the response's status shows that they are out of date. */
const invalidateOnStatus =
  (url: string, headers: Headers, invalidates: (status: number) => boolean): InvalidateOnWrite =>
  async (running, cache) => {
    const result = await running;
    const response = responseInfoInResult(result);
    if (response && invalidates(response.status)) {
      // A provider cannot list its keys, so entries for other `Accept` headers cannot be found.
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
 * A `key` function for a cache in a resilient client. It keys a GET or HEAD by its URL and `Accept`
 * headers. Under that key, the cache keeps a separate variant for callers who differ in any other
 * header, in an option, or in the fetch or dispatcher that sends the request.
 *
 * Other methods get no key, so they bypass the cache. So does a request that has credentials or may
 * be given them.
 */
export function httpCacheKey(context: Context): string | undefined {
  const request = outgoingRequestOf(check('httpCacheKey', 'the argument', context, CONTEXT));
  if (!request || !/^(GET|HEAD|PUT|PATCH|DELETE)$/.test(request._method)) return undefined;
  const { method, url } = request._toHttpRequest();
  const headers = request._copyHeaders();
  const isRead = method === 'GET' || method === 'HEAD';
  // These bypass the cache, but a write that succeeds, or a read that finds the resource gone,
  // invalidates what is stored.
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
