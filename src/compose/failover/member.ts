import { now, type PolicyBase } from '../../engine/index.js';
import type { Health } from './health.js';
import { Latency } from './latency.js';

/** A target, and all that a failover knows about it. */
export class Member {
  _target: unknown = undefined;
  _name = '';
  _weight = 1;
  /** Attempts in flight, open streams included. */
  _active = 0;
  /** Those of them that have neither settled nor committed. */
  _awaited = 0;
  /** Calls that ended here with a result. */
  _served = 0;
  readonly _latency = new Latency();

  constructor(
    readonly _health: Health,
    /** What `create` made for it. */
    readonly _policy: PolicyBase | undefined,
  ) {}

  _isOut(): boolean {
    const outUntil = this._health._outUntil();
    return outUntil > 0 && outUntil > now();
  }

  /** Outermost first. */
  _policies(): PolicyBase[] {
    return this._policy ? [this._health, this._policy] : [this._health];
  }
}
