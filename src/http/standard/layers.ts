// Builds the standard policy. From the outside in, its layers are: the total timeout, the retry,
// any routing (a failover and an adaptive rate limit), a bulkhead and a breaker for each origin,
// and the attempt timeout. Routing is passed in, so that a client's default policy, which never has
// any, does not bring that code into a user's bundle.
import {
  getProperty,
  toCallContext,
  Wrap,
  type AnyPolicy,
  type Context,
  type Matcher,
  type PolicyWrap,
} from '../../engine/index.js';
import { isTransientStatus } from '../../faults/status.js';
import { handleHttpFaults, handleTransientHttp } from '../../faults/transient.js';
import { circuitBreaker } from '../../policies/breaker/breaker.js';
import { failureRate } from '../../policies/breaker/trip.js';
import { bulkhead } from '../../policies/bulkhead.js';
import { waitAndRetry } from '../../policies/retry/wait-and-retry.js';
import { outgoingRequestOf } from '../request.js';
import { AttemptTimeout } from './attempt-timeout.js';
import { DescribedPartition } from './described-partition.js';
import type { HttpLayerOptions } from './layer-options.js';
import { MIN_TOTAL_MS, TotalTimeout } from './total-timeout.js';

export const STANDARD_KIND = 'standardHttpPolicy';

/** The layers between the retry and each origin's own policies. */
export interface Routing {
  /** Outermost first. */
  readonly _policies: readonly AnyPolicy[];
  /** The origins of a failover, which keeps a breaker for each of them. */
  readonly _failoverOrigins?: ReadonlySet<string>;
}

/** What a resilient client uses when it is given no policy. */
export const defaultHttpPolicy = (overrides: HttpLayerOptions): PolicyWrap =>
  buildLayers(overrides, handleTransientHttp());

/** `retryable` is what the retry handles, unless the overrides say otherwise. */
export function buildLayers<T>(
  overrides: HttpLayerOptions<T>,
  retryable: Matcher<T>,
  routing: Routing = { _policies: [] },
): PolicyWrap {
  const [total, attempt] = timeouts(overrides);
  const retrying = optionsOf({ name: 'retry', handle: retryable }, overrides.retry, 'retries');
  const retry = retrying && waitAndRetry(retrying);
  const layers = [total, retry, ...routing._policies, perOrigin(overrides, routing), attempt];
  return new Wrap(layers.filter(Boolean), overrides.name, STANDARD_KIND);
}

const givesMs = (timeout: unknown): boolean =>
  typeof timeout === 'number' || getProperty(timeout, 'ms') !== undefined;

function timeouts<T>(overrides: HttpLayerOptions<T>): [TotalTimeout?, AttemptTimeout?] {
  const { totalTimeout, attemptTimeout } = overrides;
  const totalOptions = optionsOf({ name: 'totalTimeout', ms: MIN_TOTAL_MS }, totalTimeout, 'ms');
  const attemptOptions = optionsOf({ name: 'attemptTimeout', ms: 10_000 }, attemptTimeout, 'ms');
  const total = totalOptions && new TotalTimeout(totalOptions);
  const attempt = attemptOptions && new AttemptTimeout(attemptOptions);
  if (attempt) {
    attempt._isDefault = !givesMs(attemptTimeout);
    if (!givesMs(totalTimeout)) total?._follow(attempt);
  }
  return [total, attempt];
}

/** A partition with a bulkhead and a breaker for each origin, unless both are turned off. */
function perOrigin<T>(overrides: HttpLayerOptions<T>, routing: Routing): AnyPolicy | undefined {
  const slots = optionsOf({ limit: 1_000, queue: 10_000 }, overrides.bulkhead, 'limit');
  const breaker = optionsOf(
    {
      trip: failureRate({ threshold: 0.9, minimumCalls: 50, failingForMs: 30_000 }),
      handle: handleHttpFaults((status) => status !== 429 && isTransientStatus(status)),
    },
    overrides.circuitBreaker,
  );
  if (!slots && !breaker) return undefined;
  // When all of a failover's circuits are open, it still tries one origin. A second breaker would
  // reject that call, so those origins get one only if the user asks for it.
  const needsBreaker = (origin: string): boolean =>
    !!overrides.circuitBreaker || !routing._failoverOrigins?.has(origin);
  const create = (origin: string): AnyPolicy => {
    const policies: AnyPolicy[] = slots ? [bulkhead(slots)] : [];
    if (breaker && needsBreaker(origin)) policies.push(circuitBreaker(breaker));
    return new Wrap(policies, 'origin');
  };
  // Built once here, so that a bad option throws now and not at an origin's first call.
  create('');
  return new DescribedPartition({ name: 'origins', key: originOf, create });
}

function originOf(context: Context): string {
  const request = outgoingRequestOf(context);
  return request ? (request._alternateOriginAt(toCallContext(context)) ?? request._origin) : '';
}

/**
 * One layer's options: the user's laid over the defaults, or `undefined` if the layer is turned
 * off. A bare number is the value of the `shorthand` option.
 */
function optionsOf<Options extends object>(
  defaults: Options,
  override: number | object | false | undefined,
  shorthand = '',
): Options | undefined {
  if (override === false) return undefined;
  const given = typeof override === 'number' ? { [shorthand]: override } : (override ?? {});
  const defined = Object.entries(given).filter(([, value]) => value !== undefined);
  return { ...defaults, ...Object.fromEntries(defined) };
}
