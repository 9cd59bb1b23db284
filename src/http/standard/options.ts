import {
  BOOLEAN,
  COUNT,
  DURATION,
  either,
  LIMIT,
  OBJECT,
  oneOf,
  STRING,
  type Hints,
  type PolicyOptions,
  type Rules,
} from '../../engine/index.js';
import type { CircuitBreakerOptions } from '../../policies/breaker/breaker.js';
import type { BulkheadOptions } from '../../policies/bulkhead.js';
import type { AdaptiveRateLimitOptions } from '../../policies/rate-limit/index.js';
import type { WaitAndRetryOptions } from '../../policies/retry/wait-and-retry.js';
import type { TimeoutOptions } from '../../policies/timeout.js';
import type { HttpFailoverOptions } from './origin-failover.js';

/** Each layer takes its policy's options, which override the defaults, or `false` to remove it. */
export interface StandardHttpPolicyOptions<T = Response> extends PolicyOptions {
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
  /** Lets a request for one of these origins go to any of them. Default: none. */
  failover?: HttpFailoverOptions<T> | false;
  /**
   * Keeps to the server's quotas. There is one limit for each origin, credential and `key`, for each
   * quota that the server names, and in `llmFetch` for each model. Default: false.
   */
  adaptiveRateLimit?: boolean | AdaptiveRateLimitOptions;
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

/**
 * The layers that every client takes as its own options. The other two are large, and would be in
 * every client's bundle.
 */
export type HttpLayerOptions<T = Response> = Omit<
  StandardHttpPolicyOptions<T>,
  'failover' | 'adaptiveRateLimit'
>;

const LAYER = either(OBJECT, oneOf(false));

export const STANDARD_RULES: Rules<StandardHttpPolicyOptions> = {
  name: STRING,
  totalTimeout: either(DURATION, LAYER),
  retry: either(COUNT, LAYER),
  failover: LAYER,
  adaptiveRateLimit: either(BOOLEAN, OBJECT),
  bulkhead: either(LIMIT, LAYER),
  circuitBreaker: LAYER,
  attemptTimeout: either(DURATION, LAYER),
};

export function layerRules(): Rules<HttpLayerOptions> {
  const { name, totalTimeout, retry, bulkhead, circuitBreaker, attemptTimeout } = STANDARD_RULES;
  return { name, totalTimeout, retry, bulkhead, circuitBreaker, attemptTimeout };
}

export const LAYER_HINTS: Hints = {
  'retry (attempts after the first)': /^(max)?(retries|(retry)?attempts)$|^retryCount$/i,
  'retry: { delayMs }': /^((retry)?Delay(Ms)?|backoff)$/i,
  'retry: { handle }': /^(handle|should(Handle|Retry)|retryCondition)$/i,
  'retry: { onRetry }': /^(onRetry|onFailedAttempt)$/i,
  'attemptTimeout or totalTimeout': /^timeout(Ms)?$/i,
  totalTimeout: /^(totalRequestTimeout|maxRetryTime)$/i,
  bulkhead: /^(concurrency|maxConcurren\w+)$/i,
  circuitBreaker: /^(breaker|circuit)$/i,
};
