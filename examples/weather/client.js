import {
  cache,
  consecutiveFailures,
  exponentialBackoff,
  httpCacheKey,
  resilientFetch,
  standardHttpPolicy,
  wrap,
} from 'lorikeet';

/**
 * `resilientFetch()` works with no options. These shorten its waits to suit a ten-second run, and
 * add a cache that answers with the last forecast when the service cannot.
 */
export const weatherFetch = resilientFetch({
  policy: wrap(
    { name: 'weather' },
    cache({ key: httpCacheKey, ttlMs: 1, staleIfErrorMs: 60_000 }),
    standardHttpPolicy({
      retry: { delayMs: exponentialBackoff({ baseMs: 50, jitter: 'equal' }) },
      circuitBreaker: { trip: consecutiveFailures(5), breakMs: 2_000 },
      attemptTimeout: 500,
    }),
  ),
});
