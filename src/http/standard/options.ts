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
  type Rules,
} from '../../engine/index.js';
import type { AdaptiveRateLimitOptions } from '../../policies/rate-limit/index.js';
import type { HttpLayerOptions } from './layer-options.js';
import type { HttpFailoverOptions } from './origin-failover.js';

/**
 * Each layer takes its policy's options, which override the defaults, or `false` to remove it. The two
 * that are declared here are large, so clients other than `llmFetch` do not take them directly.
 */
export interface StandardHttpPolicyOptions<T = Response> extends HttpLayerOptions<T> {
  /** Lets a request for one of these origins go to any of them. Default: none. */
  failover?: HttpFailoverOptions<T> | false;
  /**
   * Keeps to the server's quotas. There is one limit for each origin, credential and `key`, for each
   * quota that the server names, and in `llmFetch` for each model. Default: false.
   */
  adaptiveRateLimit?: boolean | AdaptiveRateLimitOptions;
}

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
