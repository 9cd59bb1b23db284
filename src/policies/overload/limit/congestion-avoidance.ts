import { PROVISIONAL_WINDOWS, TARGET, type Baseline } from './baseline.js';
import type { SampleWindow } from './sample-window.js';

/** The share of a window's distance from the target that the next limit corrects. */
const GAIN = 0.5;
/** One window changes the limit by no more than this factor, either way. */
export const MAX_STEP = 1.5;
/**
 * Cuts are futile if the cost is still above the target after this many windows at less than half of
 * the highest limit. A window counts once for each halving.
 */
const FUTILE_WINDOWS = 30;
/** The baseline is checked after this many windows, since it may include a queue. */
const CHECK_WINDOWS = 100;
/** A limit that is this many times the calls in flight is well clear of them. */
export const HEADROOM = 1.6;

/** Steers the limit of an overloaded dependency so that its cost stays `TARGET` above the baseline. */
export class CongestionAvoidance {
  /** How many windows in a row were under the target. */
  #streak = 0;
  #windows = 0;
  /** How many times the limit has halved since it was highest. Steps below `min` count too. */
  #halvings = 0;
  #lowWindows = 0;
  /** The limit of the last window, if that was under the target, or else 0. */
  #goodLimit = 0;

  constructor(
    private readonly _baseline: Baseline,
    /** The limit for the next window. */
    public _limit: number,
  ) {}

  /** A window that is slow against this cost need not be completed. */
  get _expectedCost(): number {
    return this._baseline._cost;
  }

  /** Returns why congestion avoidance has ended, if it has. */
  _onWindow(
    window: SampleWindow,
    limit: number,
    isHighest: boolean,
  ): 'recovered' | 'futile' | 'check-due' | undefined {
    // If the limit has halved and the cost is still a little high, the baseline may be too low.
    if (this.#halvings > 1) this._baseline._learn(window, 'decline');
    this.#lowWindows = this.#halvings > 1 ? this.#lowWindows + this.#halvings : 0;
    const room = this._baseline._cost + TARGET - window._cost;
    const hasRoom = room > 0;
    if (hasRoom && (isHighest || Math.floor(limit) >= HEADROOM * window._peak)) return 'recovered';
    if (!hasRoom && this.#lowWindows > FUTILE_WINDOWS) return 'futile';
    const checkWindows = this._baseline._isProven ? CHECK_WINDOWS : PROVISIONAL_WINDOWS;
    if (++this.#windows >= checkWindows) return 'check-due';
    // Steps up grow while there is room, so that a recovery is soon followed. A step that went too
    // far is at most taken back, since the limit before it was good. If it made calls fail, the
    // next one is put off for a window.
    if (hasRoom) this.#streak++;
    else this.#streak = window._faultCost > TARGET ? -1 : 0;
    const step = Math.exp(GAIN * room * (hasRoom ? this.#streak : 1));
    const factor = Math.max(1 / MAX_STEP, Math.min(MAX_STEP, step), this.#goodLimit / limit);
    this._limit = factor * limit;
    this.#halvings = Math.max(0, this.#halvings - Math.log2(factor));
    this.#goodLimit = hasRoom ? limit : 0;
    return undefined;
  }
}
