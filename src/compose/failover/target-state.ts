import { now, type PolicyBase } from '../../engine/index.js';
import { LatencyEstimate } from './latency-estimate.js';
import type { TargetBreaker } from './target-breaker.js';

/** A target, and all that a failover knows about it. */
export class TargetState {
  _target: unknown = undefined;
  _name = '';
  _weight = 1;
  /** Attempts in flight, open streams included. */
  _active = 0;
  /** The active attempts that have not yet settled or delivered their first item. */
  _pending = 0;
  /** Calls that ended here with a result. */
  _served = 0;
  readonly _latency = new LatencyEstimate();

  constructor(
    readonly _breaker: TargetBreaker,
    /** The policy that the `create` option made for this target. */
    readonly _policy: PolicyBase | undefined,
  ) {}

  /** Whether its breaker would reject a call now. The clock is not read for a closed circuit. */
  _isEjected(): boolean {
    const ejectedUntil = this._breaker._ejectedUntil();
    return ejectedUntil > 0 && ejectedUntil > now();
  }

  /** What is left of the wait that the target asked for. */
  _retryAfterMs(): number {
    return Math.max(0, Math.ceil(this._breaker._retryAfterUntil - now()));
  }

  /** The target's policies, outermost first. */
  _policies(): PolicyBase[] {
    return this._policy ? [this._breaker, this._policy] : [this._breaker];
  }
}
