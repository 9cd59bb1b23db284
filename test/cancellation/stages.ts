import {
  adaptiveBulkhead,
  adaptiveThrottle,
  bulkhead,
  cache,
  circuitBreaker,
  definePolicy,
  fallback,
  handleAll,
  hedge,
  logging,
  rateLimit,
  retry,
  sleep,
  waitAndRetry,
} from 'lorikeet';
import { injectBehavior, injectError, injectLatency } from 'lorikeet/chaos';
import { silentLogger } from '../support/catalogue.js';
import { customRetry } from '../support/custom-policies.js';

const LONG = 30_000;
/** Takes a success for a fault too, so that a stage is reached whatever is inside. */
const everything = handleAll.orResult(() => true);
const judgedBy = (predicate) => handleAll.orResult(predicate);

/** Lets one call take the policy's only place, until `gate` is opened. */
function occupied(policy, gate) {
  void policy.execute(gate, { cacheKey: 'k' });
  return policy;
}

/**
 * The places where a call can be when it is cancelled. `make(gate)` builds a policy that stops a
 * call there; `gate` is a held function, which the test lets return `true` after the abort.
 * A wait ends at once. A hook or a matcher is `awaited`, and the call rejects when it has ended,
 * unless it only `watches`: then the action's success stands.
 */
export const STAGES = Object.entries({
  "a bulkhead's queue": {
    make: (gate) => occupied(bulkhead({ limit: 1, queue: 1, maxWaitMs: LONG }), gate),
  },
  "an adaptive bulkhead's queue": {
    make: (gate) => occupied(adaptiveBulkhead({ max: 1, queue: 1 }), gate),
  },
  "a sliding window's queue": {
    make: (gate) => occupied(rateLimit({ limit: 1, perMs: LONG, queue: 1 }), gate),
  },
  "a token bucket's queue": {
    make: (gate) =>
      occupied(rateLimit({ algorithm: 'token-bucket', limit: 1, perMs: LONG, queue: 1 }), gate),
  },
  "another caller's cache load": { make: (gate) => occupied(cache({ ttlMs: 0 }), gate) },
  "a cache provider's get": {
    make: (gate) => cache({ ttlMs: 1, provider: { get: gate, set() {}, delete() {} } }),
  },
  'a backoff': { make: () => waitAndRetry({ delayMs: LONG, handle: everything }) },
  "a custom policy's sleep": {
    make: () =>
      definePolicy({ kind: 'pause', run: (next, context) => sleep(LONG, context).then(next) }),
  },
  'a custom retry, in a backoff': {
    make: () => customRetry({ retries: 1, delayMs: LONG, handle: everything }),
  },
  "a custom policy's wait for a promise": {
    make: (gate) => definePolicy({ kind: 'pause', run: (next) => next({ after: gate() }) }),
  },
  'injected latency': { make: () => injectLatency({ ms: LONG }) },
  'an async chaos setting': { make: (gate) => injectError({ error: 'chaos', enabled: gate }) },
  'injected behaviour': { make: (gate) => injectBehavior({ action: gate }) },
  shouldCache: { make: (gate) => cache({ ttlMs: 1, shouldCache: gate }) },
  "a cache's matcher": {
    make: (gate) => cache({ ttlMs: 1, staleIfErrorMs: 1, handle: judgedBy(gate) }),
  },

  onRetry: { awaited: true, make: (gate) => retry({ handle: everything, onRetry: gate }) },
  'onRetry, before a backoff': {
    awaited: true,
    make: (gate) => waitAndRetry({ delayMs: LONG, handle: everything, onRetry: gate }),
  },
  onFallback: {
    awaited: true,
    make: (gate) => fallback({ value: 'substitute', handle: everything, onFallback: gate }),
  },
  onHedge: {
    awaited: true,
    make: (gate) => hedge({ delayMs: LONG, handle: everything, onHedge: gate }),
  },
  "a retry's matcher": { awaited: true, make: (gate) => retry({ handle: judgedBy(gate) }) },
  "a fallback's matcher": {
    awaited: true,
    make: (gate) => fallback({ value: 'substitute', handle: judgedBy(gate) }),
  },
  "a hedge's matcher": {
    awaited: true,
    make: (gate) => hedge({ delayMs: LONG, handle: judgedBy(gate) }),
  },

  ...Object.fromEntries(
    [
      ["a breaker's matcher", circuitBreaker],
      ["an adaptive bulkhead's matcher", adaptiveBulkhead],
      ["an adaptive throttle's matcher", adaptiveThrottle],
      ["logging's matcher", (options) => logging({ ...options, logger: silentLogger })],
    ].map(([name, build]) => [
      name,
      { awaited: true, watches: true, make: (gate) => build({ handle: judgedBy(gate) }) },
    ]),
  ),
}).map(([name, stage]) => ({ name, awaited: false, watches: false, ...stage }));

/** Events that say a policy took something for a fault, or started new work. */
export const reactions = (events) =>
  events
    .map((event) => event.type)
    .filter(
      (type) => !['discard', 'custom', 'dependency-call', 'cache-put', 'served'].includes(type),
    );
