import type { PolicyOptions } from '../../engine/index.js';
import type { CircuitBreakerOptions } from '../../policies/breaker/breaker.js';
import type { BulkheadOptions } from '../../policies/bulkhead.js';
import type { WaitAndRetryOptions } from '../../policies/retry/wait-and-retry.js';
import type { TimeoutOptions } from '../../policies/timeout.js';

/**
 * The options of the standard policy that every client also takes as its own. Each layer takes its
 * policy's options, which override the defaults, or `false` to remove it.
 */
export interface HttpLayerOptions<T = Response> extends PolicyOptions {
  /**
   * Limits the whole call. A number is its `ms`. Default: 30,000, or three times `attemptTimeout`
   * if that is longer.
   */
  totalTimeout?: number | Partial<TimeoutOptions> | false;
  /**
   * Retries what `handleTransientHttp()` matches. A number is its `retries`. Default: 3, or 2 in
   * `llmFetch`.
   */
  retry?: number | WaitAndRetryOptions<T> | false;
  /**
   * Limits concurrent requests to each origin. A number is its `limit`. Default: 1,000, with a
   * queue of 10,000.
   */
  bulkhead?: number | Partial<BulkheadOptions> | false;
  /**
   * A circuit breaker for each origin. By default it opens when 90% of at least 50 attempts fail,
   * or when every attempt has failed for 30 s. A 429 does not count as a failure.
   */
  circuitBreaker?: CircuitBreakerOptions<T> | false;
  /**
   * Limits each attempt. A number is its `ms`. Default: 10,000, or a second more than axios's
   * `timeout` or a request's `headersTimeout` in undici, if that is longer.
   */
  attemptTimeout?: number | Partial<TimeoutOptions> | false;
}
