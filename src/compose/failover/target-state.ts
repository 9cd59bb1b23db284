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
  /** Those of them that have neither settled nor committed. */
  _pending = 0;
  /** Calls that ended here with a result. */
  _served = 0;
  readonly _latency = new LatencyEstimate();

  constructor(
    readonly _breaker: TargetBreaker,
    /** What `create` made for it. */
    readonly _policy: PolicyBase | undefined,
  ) {}

  _isEjected(): boolean {
    const ejectedUntil = this._breaker._ejectedUntil();
    return ejectedUntil > 0 && ejectedUntil > now();
  }

  /** Outermost first. */
  _policies(): PolicyBase[] {
    return this._policy ? [this._breaker, this._policy] : [this._breaker];
  }
}
