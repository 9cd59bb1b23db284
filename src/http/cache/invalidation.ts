// Which stored responses a request that bypassed the cache has made out of date. For writes, this
// follows RFC 9111, section 4.4.
import { getProperty, isResponse } from '../../engine/index.js';
import { responseInfoInResult } from '../../faults/response-info.js';
import type { InvalidateOnWrite } from '../../policies/cache/variant.js';
import { parseUrl } from '../url.js';
import { keysOfUrl } from './keys.js';

/** Invalidates every key of the URLs that `outdatedBy` finds for the call's result. */
const invalidating =
  (headers: Headers, outdatedBy: (result: unknown) => string[]): InvalidateOnWrite =>
  async (running, cache) => {
    const result = await running;
    const keys = new Set(outdatedBy(result).flatMap((url) => keysOfUrl(url, headers)));
    for (const key of keys) void cache.invalidate(key);
    return result;
  };

/** For a read, which may find that the resource is gone. */
export const invalidateIfGone = (url: string, headers: Headers): InvalidateOnWrite =>
  invalidating(headers, (result) => {
    const status = responseInfoInResult(result)?.status;
    return status === 404 || status === 410 ? [url] : [];
  });

/** For a write, which has changed its URL unless the server responded to it with an error. */
export const invalidateAfterWrite = (url: string, headers: Headers): InvalidateOnWrite =>
  invalidating(headers, (result) => {
    const response = responseInfoInResult(result);
    // A browser gives status 0 for a redirect that it did not follow, and under `mode: 'no-cors'`.
    if (!response) return isResponse(result) ? [url] : [];
    // After a redirect, the status is that of a later request. The write itself got a 3xx.
    const finalUrl = getProperty(result, 'redirected') ? String(getProperty(result, 'url')) : '';
    if (response.status >= 400 && !finalUrl) return [];
    const named = [finalUrl, response.header('location'), response.header('content-location')]
      .map((reference) => (reference ? parseUrl(reference, finalUrl || url) : undefined))
      // One origin may not empty the cache of another.
      .flatMap((other) => (other && other.origin === parseUrl(url)?.origin ? [other.href] : []));
    return [url, ...named];
  });
