import { TARGET, type Baseline } from './baseline.js';
import { CUT, isRealChange } from './load-test.js';
import type { SampleWindow } from './sample-window.js';

/** The share of a window's distance from the target that the next limit corrects. */
const GAIN = 0.5;
/**
 * After this many windows in a row above the target, the baseline is in doubt. A window that is far
 * above it counts as several.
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
 * and then cut for one window, as a probe, and again for as long as the cost keeps falling. A probe
 * never raises the baseline, since one client's cut does not drain a queue that others fill.
 */
export class CongestionAvoidance {
  /** The limit for the next window. */
  _limit = 0;
  /** During a probe, the limit to go back to. */
  #limitAfterProbe: number | undefined;
  /** How many windows in a row were under the target or, if negative, over it. */
  #streak = 0;
  #windows = 0;

  /** `low` is the load test's first window. If the baseline is in doubt, it starts anew from there. */
  constructor(
    private readonly _baseline: Baseline,
    low: SampleWindow,
    isBaselineInDoubt: boolean,
  ) {
    if (isBaselineInDoubt || isRealChange(_baseline, low, _baseline._cost)) {
      this.#probeBelow(low);
    } else {
      this.#steer(_baseline._cost + TARGET - low._cost, low._peak);
    }
  }

  /** Returns why congestion avoidance has ended, if it has. Until then, it sets `_limit`. */
  _onWindow(window: SampleWindow, limit: number, max: number): 'recovered' | 'futile' | undefined {
    if (this.#limitAfterProbe !== undefined) {
      this.#endProbe(window, this.#limitAfterProbe);
      return undefined;
    }
    const room = this._baseline._cost + TARGET - window._cost;
    const count = room > 0 ? 1 : Math.min(-1, room / TARGET);
    this.#streak = count + (room * this.#streak > 0 ? this.#streak : 0);
    if (this.#streak <= -MAX_SLOW_WINDOWS) return 'futile';
    if (room > 0 && Math.floor(limit) >= Math.min(max, HEADROOM * window._peak)) return 'recovered';
    if (++this.#windows % PROBE_WINDOWS) this.#steer(room, limit);
    else this.#probe(window, limit);
    return undefined;
  }

  /** Steps up grow while there is room, so that a recovery is soon followed. */
  #steer(room: number, limit: number): void {
    const step = GAIN * Math.min(room, TARGET) * Math.max(1, this.#streak);
    this._limit = limit * Math.exp(Math.max(-TARGET, Math.min(TARGET, step)));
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
    if (isRealChange(baseline, window, baseline._cost)) {
      this.#probeBelow(window);
    } else {
      if (window._cost < baseline._cost) baseline._learn(window);
      this.#limitAfterProbe = undefined;
      this._limit = limitAfterwards;
    }
  }
}
