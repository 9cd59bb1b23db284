import { TARGET, type Baseline } from './baseline.js';
import { CUT, isRealChange } from './load-test.js';
import type { SampleWindow } from './sample-window.js';

/** The share of a window's distance from the target that the next limit corrects. */
const GAIN = 0.5;
/**
 * After this many windows in a row above the target, cuts are futile. A window that is far above it
 * counts as several.
 */
const MAX_SLOW_WINDOWS = 15;
/** The baseline is probed once in this many windows. */
const PROBE_WINDOWS = 50;
/** A limit that is this many times the calls in flight is well clear of them. */
export const HEADROOM = 1.6;

/**
 * Steers the limit of an overloaded dependency so that its cost stays `TARGET` above the baseline.
 *
 * The baseline may include a queue, if the overload began before the first call. So the limit is now
 * and then cut for one window, as a probe, and again for as long as the cost keeps falling.
 *
 * If a cut does not help, the dependency has become slower, or other clients fill its queue. One
 * client cannot tell which. So it aims a little above that cost, which opens the limit of a healthy
 * dependency. The next probe takes that back, so that it does not add up among many clients.
 */
export class CongestionAvoidance {
  /** The limit for the next window. */
  _limit = 0;
  /** During a probe, the limit to go back to. */
  #limitAfterProbe: number | undefined;
  /** How many windows in a row were under the target or, if negative, over it. */
  #streak = 0;
  #windows = 0;
  /** How far above the baseline the cost is meant to be. */
  #target = TARGET;
  /** The limit of the last window, if that was under the target, or else 0. */
  #goodLimit = 0;

  /** `low` is the load test's best window. A rough baseline is probed at once. */
  constructor(
    private readonly _baseline: Baseline,
    low: SampleWindow,
  ) {
    const isRough = _baseline._isRough;
    if (isRealChange(_baseline, low, _baseline._cost)) {
      this.#probeBelow(low);
      return;
    }
    _baseline._learn(low, true);
    if (isRough) this.#probe(low, low._peak);
    else this.#steer(_baseline._cost + TARGET - low._cost, low._peak);
  }

  /** Returns why congestion avoidance has ended, if it has. Until then, it sets `_limit`. */
  _onWindow(window: SampleWindow, limit: number, max: number): 'recovered' | 'down' | undefined {
    if (window._isDown) return 'down';
    if (this.#limitAfterProbe !== undefined) {
      this.#endProbe(window, this.#limitAfterProbe);
      return undefined;
    }
    const room = this._baseline._cost + this.#target - window._cost;
    if (room > 0 && Math.floor(limit) >= Math.min(max, HEADROOM * window._peak)) return 'recovered';
    const count = room > 0 ? 1 : Math.min(-1, room / TARGET);
    this.#streak = count + (room * this.#streak > 0 ? this.#streak : 0);
    if (this.#streak <= -MAX_SLOW_WINDOWS) this.#acceptCost(window, limit);
    else if (++this.#windows % PROBE_WINDOWS) this.#steer(room, limit);
    else this.#probe(window, limit);
    this.#goodLimit = room > 0 ? limit : 0;
    return undefined;
  }

  /** Leaves some room above a cost that cuts have not lowered. */
  #setTarget(cost: number): void {
    const target = cost - this._baseline._cost + TARGET / 2;
    this.#target = Math.max(TARGET, Math.min(2 * TARGET, target));
  }

  /** Raises the baseline just so far that this window would have been on target. */
  #acceptCost(window: SampleWindow, limit: number): void {
    this._baseline._replace(window);
    this._baseline._cost -= TARGET;
    this.#setTarget(window._cost);
    this.#streak = 0;
    this._limit = limit;
  }

  /**
   * Steps up grow while there is room, so that a recovery is soon followed. A step that went too far
   * is at most taken back, since the limit before it was good.
   */
  #steer(room: number, limit: number): void {
    const step = GAIN * Math.min(room, TARGET) * Math.max(1, this.#streak);
    const factor = Math.exp(Math.max(-TARGET, Math.min(TARGET, step)));
    this._limit = Math.max(limit * factor, this.#goodLimit);
  }

  #probe(window: SampleWindow, limit: number): void {
    this.#limitAfterProbe = limit;
    this._limit = CUT * window._concurrency._mean;
  }

  /** Takes a window for the baseline, and finds out whether less load does better still. */
  #probeBelow(window: SampleWindow): void {
    this._baseline._replace(window);
    this.#probe(window, window._peak);
  }

  #endProbe(window: SampleWindow, limitAfterwards: number): void {
    const baseline = this._baseline;
    this.#setTarget(this.#target > TARGET ? baseline._cost : window._cost);
    if (isRealChange(baseline, window, baseline._cost)) {
      this.#probeBelow(window);
    } else {
      baseline._learn(window, true);
      this.#limitAfterProbe = undefined;
      this._limit = limitAfterwards;
    }
  }
}
