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
  /**
   * The places to which a call can be sent. A target is any value, such as a URL, a pool or a
   * model.
   */
  targets: readonly Target[];
  /**
   * How a call's target is picked among the healthy ones. Default: `'ordered'`.
   *
   * - `'ordered'` takes the first in the list.
   * - `'weighted'` takes them in turn, each in proportion to its `weight`.
   * - `'fastest'` takes the better of two random targets, by recent latency and calls in flight.
   */
  pick?: 'ordered' | 'weighted' | 'fastest';
  /**
   * Gives a target's share of the calls, and needs a `pick` other than `'ordered'`. A target of
   * weight 0 is a standby, which gets a call only if no other is available for it. Default: 1.
   */
  weight?: (target: Target) => number;
  /** Which outcomes are a target's failures. Default: every error but a local rejection. */
  handle?: Matcher<T>;
  /**
   * When a target's circuit opens, which takes it out of use. Default: `consecutiveFailures(5)`.
   */
  trip?: Trip;
  /**
   * How long a target's circuit stays open. With a list or a backoff, consecutive breaks can grow
   * longer. Default: 5,000.
   */
  breakMs?: CircuitBreakerOptions<T>['breakMs'];
  /** Makes a target's own policy, such as a timeout or a limit. Default: none. */
  create?: (target: Target) => P;
  /**
   * Names a target in events and metrics. Default: its position in the list, because the target
   * itself may hold a secret, such as a password in a URL.
   */
  nameOf?: (target: Target) => string;
  /**
   * A retry budget that is charged when a call moves to another target after a fault. While it is
   * empty, such calls do not move. A move after a local rejection is free. Default: none.
   */
  budget?: RetryBudget;
  /**
   * Awaited before a call moves to another target. If it throws, the call fails with that error.
   */
  onFailover?: Hook<FailoverEvent<NoInfer<T>>>;
}

export const FAILOVER_RULES: Rules<FailoverOptions> = {
  name: STRING,
  // `resolveTargets` checks this, with messages that never show a target, since it may hold a
  // secret.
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
