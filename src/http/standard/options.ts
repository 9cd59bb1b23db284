import {
  BOOLEAN,
  COUNT,
  DURATION,
  either,
  LIMIT,
  OBJECT,
  oneOf,
  STRING,
  type PolicyOptions,
  type Rules,
} from '../../engine/index.js';
import type { CircuitBreakerOptions } from '../../policies/breaker/breaker.js';
import type { BulkheadOptions } from '../../policies/bulkhead.js';
import type { AdaptiveRateLimitOptions } from '../../policies/rate-limit/index.js';
import type { WaitAndRetryOptions } from '../../policies/retry/wait-and-retry.js';
import type { TimeoutOptions } from '../../policies/timeout.js';
import type { HttpFailoverOptions } from './origin-failover.js';

/** Each layer takes its policy's options, which are laid over the defaults, or `false` for none. */
export interface StandardHttpPolicyOptions<T = Response> extends PolicyOptions {
  /** Limits the whole call. A number is its `ms`. Default: 30,000, or three `attemptTimeout`s if more. */
  totalTimeout?: number | Partial<TimeoutOptions> | false;
  /** A number is its `retries`. Default: 3 (2 in `llmFetch`), of what `handleTransientHttp()` matches. */
  retry?: number | WaitAndRetryOptions<T> | false;
  /** Lets a request for one of these origins go to any of them. Default: none. */
  failover?: HttpFailoverOptions<T> | false;
  /** One for each origin and credential, which keeps to the server's quota. Default: false. */
  adaptiveRateLimit?: boolean | AdaptiveRateLimitOptions;
  /** One for each origin. A number is its `limit`. Default: 1,000, and a queue of 10,000. */
  bulkhead?: number | Partial<BulkheadOptions> | false;
  /** One for each origin. Default: opens when 90% of 50 calls or more fail, or all for 30 s. 429 is no failure. */
  circuitBreaker?: CircuitBreakerOptions<T> | false;
  /** Limits each attempt. A number is its `ms`. Default: 10,000. */
  attemptTimeout?: number | Partial<TimeoutOptions> | false;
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
