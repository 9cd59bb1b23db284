import type { Baseline } from './baseline.js';
import { MAX_STEP } from './congestion-avoidance.js';
import type { SampleWindow } from './sample-window.js';

/** Each step multiplies the limit by this while the dependency is slow, and otherwise by `MAX_STEP`. */
const STEP = 2;

/**
 * Raises a low limit step by step. An overloaded dependency gets worse on the way. One that serves
 * the whole demand at the same cost is healthy, however slow, and so is one whose trouble has passed.
 */
export class RaiseTest {
  /** The limit for the next window. */
  _limit: number;
  /** The last limit that did no harm. */
  _goodLimit: number;
  readonly #step: number;

  constructor(
    private readonly _baseline: Baseline,
    /** The window that the later ones are compared with. */
    public _low: SampleWindow,
    limit: number,
  ) {
    this.#step = _baseline._isOnTarget(_low) ? MAX_STEP : STEP;
    this._goodLimit = limit;
    this._limit = Math.round(this.#step * limit);
  }

  /** A window that is slow against this cost need not be completed. */
  get _expectedCost(): number {
    return this._low._cost;
  }

  /** Returns the result once there is one. */
  _onWindow(
    window: SampleWindow,
    limit: number,
    isHighest: boolean,
  ): 'worse' | 'recovered' | undefined {
    const { _baseline: baseline, _low: low } = this;
    const isWorse = baseline._isRealChange(window._cost - low._cost, window._ended, low._ended);
    if (isWorse && !baseline._isOnTarget(window)) return 'worse';
    // A far better window means that the server was still working off a backlog.
    if (baseline._isSlow(low, window._cost)) this._low = window;
    if (isHighest || !window._rejected) {
      if (!baseline._isOnTarget(this._low)) baseline._acceptForNow(window);
      return 'recovered';
    }
    this._goodLimit = limit;
    this._limit = Math.round(this.#step * limit);
    return undefined;
  }
}
