import { partition } from '../compose/partition.js';
import {
  BOOLEAN,
  checkOptions,
  COUNT,
  DURATION,
  either,
  getProperty,
  isObject,
  LIMIT,
  OBJECT,
  oneOf,
  STRING,
  toCallContext,
  Wrap,
  type AnyPolicy,
  type Context,
  type Fixed,
  type Matcher,
  type PolicyOptions,
  type PolicyWrap,
  type Rules,
} from '../engine/index.js';
import { isTransientStatus } from '../faults/status.js';
import { handleHttpFaults, handleTransientHttp } from '../faults/transient.js';
import { circuitBreaker, type CircuitBreakerOptions } from '../policies/breaker/breaker.js';
import { failureRate } from '../policies/breaker/trip.js';
import { bulkhead, type BulkheadOptions } from '../policies/bulkhead.js';
import { adaptiveRateLimit, type AdaptiveRateLimitOptions } from '../policies/rate-limit/index.js';
import { waitAndRetry, type WaitAndRetryOptions } from '../policies/retry/wait-and-retry.js';
import { timeout, type TimeoutOptions } from '../policies/timeout.js';
import { outgoingOf } from './request.js';
import { AttemptTimeout } from './standard/attempt-timeout.js';
import { OriginFailover, type HttpFailoverOptions } from './standard/origins.js';
import { perAccount } from './standard/quotas.js';
import { fitTotal, SHORTEST_TOTAL_MS } from './standard/total-timeout.js';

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

/** The default policy of `resilientFetch`. */
export function standardHttpPolicy<T = Response>(
  overrides: StandardHttpPolicyOptions<T> = {},
): PolicyWrap<Fixed<T>> {
  return standardLayers(overrides, handleTransientHttp());
}

/** `transient` is what the retry handles, unless the overrides say otherwise. */
export function standardLayers<T>(
  overrides: StandardHttpPolicyOptions<T>,
  transient: Matcher<T>,
): PolicyWrap<Fixed<T>> {
  const kind = 'standardHttpPolicy';
  checkOptions(kind, overrides, STANDARD_RULES);
  const total = layer<TimeoutOptions>(
    timeout,
    { name: 'totalTimeout', ms: SHORTEST_TOTAL_MS },
    overrides.totalTimeout,
    'ms',
  );
  const spread = overrides.failover ? new OriginFailover(overrides.failover) : undefined;
  const retry = layer(
    waitAndRetry<T>,
    { name: 'retry', handle: spread ? spread._orRefusals(transient) : transient },
    overrides.retry,
    'retries',
  );
  const slots = layer<BulkheadOptions>(
    bulkhead,
    { limit: 1_000, queue: 10_000 },
    overrides.bulkhead,
    'limit',
  );
  const breaker = layer(
    circuitBreaker<T>,
    {
      trip: failureRate({ threshold: 0.9, minimumCalls: 50, failingForMs: 30_000 }),
      handle: handleHttpFaults((status) => status !== 429 && isTransientStatus(status)),
    },
    overrides.circuitBreaker,
  );
  const attempt = layer<TimeoutOptions>(
    (options) => new AttemptTimeout(options),
    { name: 'attemptTimeout', ms: 10_000 },
    overrides.attemptTimeout,
    'ms',
  );

  // A failover has breakers of its own, and tries an origin that is out when all are.
  const hasBreaker = (origin: string): boolean =>
    !!overrides.circuitBreaker || !spread?._origins.has(origin);
  const create = (origin: string): AnyPolicy =>
    new Wrap([...slots(), ...(hasBreaker(origin) ? breaker() : [])], 'origin');
  // Built once here, so that a bad option throws now and not at an origin's first call.
  const perOrigin = create('').describe().policies.length
    ? [partition({ name: 'origins', key: originOf, create })]
    : [];
  const [outer, inner] = [total(), attempt()];
  const totalMs = getProperty(overrides.totalTimeout, 'ms') ?? overrides.totalTimeout;
  if (outer[0] && inner[0] && (totalMs === undefined || isObject(totalMs)))
    fitTotal(outer[0], inner[0]);
  const routing = [...(spread ? [spread] : []), ...quotas(overrides.adaptiveRateLimit)];

  return new Wrap([...outer, ...retry(), ...routing, ...perOrigin, ...inner], overrides.name, kind);
}

function originOf(context: Context): string {
  const request = outgoingOf(context);
  return request ? (request._detourAt(toCallContext(context)) ?? request._origin) : '';
}

function quotas(given: StandardHttpPolicyOptions['adaptiveRateLimit']): AnyPolicy[] {
  if (!given) return [];
  const options = given === true ? {} : { ...given };
  // Built once here, so that a bad option throws now.
  adaptiveRateLimit(options);
  return [perAccount(() => adaptiveRateLimit(options))];
}

/** Gives the function that builds a layer, as a list that is empty if the layer is turned off. */
function layer<Options extends object>(
  factory: (options: Options) => AnyPolicy,
  defaults: NoInfer<Options>,
  override: number | object | false | undefined,
  shorthand = '',
): () => AnyPolicy[] {
  if (override === false) return () => [];
  const given = typeof override === 'number' ? { [shorthand]: override } : (override ?? {});
  const defined = Object.entries(given).filter(([, value]) => value !== undefined);
  return () => [factory({ ...defaults, ...Object.fromEntries(defined) })];
}
