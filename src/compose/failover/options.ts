import {
  ANYTHING,
  FUNCTION,
  MATCHER,
  oneOf,
  STRING,
  type AnyPolicy,
  type FailoverEvent,
  type Hook,
  type Matcher,
  type Policy,
  type PolicyOptions,
  type Rules,
} from '../../engine/index.js';
import { BREAK_MS, type CircuitBreakerOptions } from '../../policies/breaker/breaker.js';
import { TRIP, type Trip } from '../../policies/breaker/trip.js';
import { BUDGET, type RetryBudget } from '../../policies/shared/budget.js';

export interface FailoverOptions<
  Target = unknown,
  T = unknown,
  P extends AnyPolicy = Policy,
> extends PolicyOptions {
  /** Where a call can go: URLs, pools, models, any values. */
  targets: readonly Target[];
  /**
   * Which healthy target gets a call: the first, each in turn by its weight, or the better of two
   * by recent latency and calls in flight. Default: `'ordered'`.
   */
  pick?: 'ordered' | 'weighted' | 'fastest';
  /** A target's share, unless `pick` is `'ordered'`. One of 0 is a standby. Default: 1. */
  weight?: (target: Target) => number;
  /** Which outcomes are a target's failures. Default: every error but a local rejection. */
  handle?: Matcher<T>;
  /** When a target is taken out. Default: `consecutiveFailures(5)`. */
  trip?: Trip;
  /** How long it stays out. A list or a backoff lengthens breaks in a row. Default: 5,000. */
  breakMs?: CircuitBreakerOptions<T>['breakMs'];
  /** Makes a target's own policy, such as a timeout or a limit. Default: none. */
  create?: (target: Target) => P;
  /** Names a target in events and metrics. Default: its position, since it may hold a secret. */
  nameOf?: (target: Target) => string;
  /** Moves a call that has run only while this budget lasts. Default: none. */
  budget?: RetryBudget;
  /** Awaited before a call moves to another target. If it throws, the call fails with that error. */
  onFailover?: Hook<FailoverEvent<NoInfer<T>>>;
}

export const FAILOVER_RULES: Rules<FailoverOptions> = {
  name: STRING,
  // Checked with the list's items, by a message that shows none of them.
  targets: ANYTHING,
  pick: oneOf('ordered', 'weighted', 'fastest'),
  weight: FUNCTION,
  handle: MATCHER,
  trip: TRIP,
  breakMs: BREAK_MS,
  create: FUNCTION,
  nameOf: FUNCTION,
  budget: BUDGET,
  onFailover: FUNCTION,
};
