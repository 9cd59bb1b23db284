import { MIN_CALLS, TARGET, type Baseline } from './baseline.js';
import { SampleWindow } from './sample-window.js';

/** The share of the calls in flight that a cut leaves. */
export const CUT = 0.45;
/** A change of cost is real if it exceeds this by two standard errors. */
const MIN_CHANGE = 0.15;
/** A cost that is slow even with this taken off, over six times the latency, may be a collapse. */
const COLLAPSE = 1.4;

/** Whether `higher` has a really higher cost than `low`, a window that followed a cut. */
export const isRealChange = (baseline: Baseline, low: SampleWindow, higher: number): boolean =>
  higher - low._cost > MIN_CHANGE + 2 * baseline._error(low._ended);

/**
 * Finds out whether our own load is what makes the dependency slow. It cuts the limit for a window,
 * and then doubles it for each of the next, until it has passed the concurrency at which the test
 * began. An overloaded dependency gets worse as the limit rises. One that is merely slower does not,
 * and nor does one whose trouble has passed.
 *
 * Raising the limit is what harms an overloaded dependency, so it is left out if a cut gives the
 * answer: if the cost is back on target, or if it is very high and falls with a second cut.
 */
export class LoadTest {
  /** The limit for the next window. */
  _limit: number;
  /** The window that the later ones are compared with. */
  _low: SampleWindow | undefined;
  /** The highest demand that a window has shown. */
  _demand = 0;
  /** Whether the last window's calls failed without being slow, as they do in an outage. */
  #isOutage = false;
  /** The cost that led to a second cut, if there was one. */
  #collapseCost: number | undefined;

  constructor(
    private readonly _baseline: Baseline,
    private readonly _concurrency: number,
  ) {
    this._limit = CUT * _concurrency;
  }

  _newWindow(limit: number, min: number): SampleWindow {
    // Calls run one by one at the lowest limit, so a short window shows sooner that an outage is over.
    if (this.#isOutage && limit === min) return new SampleWindow(MIN_CALLS / 2);
    // The calls that fill the new slots meet less load than the new limit allows, so are skipped.
    return new SampleWindow(this._baseline._windowSize, this._low ? limit / 2 : 0);
  }

  /** Whether a window, which need not be complete, shows that the cut was not deep enough. */
  _needsDeeperCut(window: SampleWindow): boolean {
    if (this._low) return false;
    const rise = window._cost - this._baseline._cost;
    const mayBeCollapse = this._baseline._isSlow(rise - COLLAPSE, window._ended);
    return window._isDown || (mayBeCollapse && this.#collapseCost === undefined);
  }

  /** Returns the result once there is one. Until then, it sets `_limit`. */
  _onWindow(
    window: SampleWindow,
    limit: number,
    min: number,
  ): 'overloaded' | 'not-our-load' | 'outage-over' | undefined {
    this._demand = Math.max(this._demand, window._demand);
    if (this._needsDeeperCut(window)) {
      if (window._isDown) this.#isOutage = window._latency._count < window._ended / 2;
      else this.#collapseCost = window._cost;
      this._limit = CUT * window._concurrency._mean;
      return undefined;
    }
    if (this.#isOutage && limit === min) return 'outage-over';
    const baseline = this._baseline;
    const isOnTarget = window._cost < baseline._cost + TARGET && window._rejected > 0;
    if (isOnTarget || (!this._low && isRealChange(baseline, window, this.#collapseCost ?? NaN))) {
      this._low = window;
      return 'overloaded';
    }
    // A far better window means that the server was still working off a backlog during the cut.
    if (!this._low || baseline._isSlow(this._low._cost - window._cost, window._ended)) {
      this._low = window;
    }
    if (isRealChange(baseline, this._low, window._cost)) return 'overloaded';
    if (this._limit >= this._concurrency) return 'not-our-load';
    this._limit = 2 * Math.max(limit, this._limit);
    return undefined;
  }
}
