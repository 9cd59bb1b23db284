import { SIGNIFICANT, type SampleWindow } from './sample-window.js';

/** A cost that is this far above the baseline is a symptom of overload: 1.6 times the latency. */
export const SLOW = /* @__PURE__ */ Math.log(1.6);
/** A cost that is up to this far above the baseline is accepted, and is the aim under overload. */
export const TARGET = /* @__PURE__ */ Math.log(1.4);
/** A window has enough calls for its cost to have this standard error, within the bounds below. */
const PRECISION = 0.14;
export const MIN_CALLS = 10;
const MAX_CALLS = 80;
/** The weight in the baseline of a window that is clearly better. */
const WEIGHT = 0.25;
/** The same for one that is clearly worse, which may be the start of a queue. */
const RISING_WEIGHT = 0.02;
/** The moving average of recent latency is as steady as the mean of this many calls. */
const RECENT_CALLS = 25;

/** The dependency's cost when it is not overloaded, its noise, and how the latest calls compare. */
export class Baseline {
  /** It is `NaN` until a window has been learned. */
  _cost = NaN;
  /** A moving average of how far the latest calls' latencies were above the baseline. */
  #recentRise = 0;
  #variance = 0;
  /** How many calls the cost was learned from. */
  #calls = 0;

  get _isKnown(): boolean {
    return this.#calls > 0;
  }

  /** Whether it rests on too few calls to be trusted. */
  get _isRough(): boolean {
    return this.#calls < this._windowSize;
  }

  /** How many calls a window needs. Noisy latency needs more. */
  get _windowSize(): number {
    return Math.max(MIN_CALLS, Math.min(MAX_CALLS, this.#variance / PRECISION ** 2));
  }

  /** The same, but smaller at first, so that a rough baseline is soon improved. */
  get _learningSize(): number {
    return Math.min(this._windowSize, Math.max(MIN_CALLS, this.#calls));
  }

  /** Whether recent latency is within the target. Its noise is allowed for. */
  get _isRecentlyTimely(): boolean {
    return this.#recentRise <= TARGET + 2 * this._error(RECENT_CALLS);
  }

  get _isRecentlySlow(): boolean {
    return this._isSlow(this.#recentRise, RECENT_CALLS, this.#calls);
  }

  /** The standard error of the mean cost of so many calls. */
  _error(calls: number): number {
    return Math.sqrt(this.#variance / calls);
  }

  /**
   * Whether a rise in cost exceeds `SLOW` by more than chance explains. It was measured on `calls`,
   * against a mean of `otherCalls`.
   */
  _isSlow(rise: number, calls: number, otherCalls = Infinity): boolean {
    return rise > SLOW + SIGNIFICANT * Math.sqrt(this.#variance * (1 / calls + 1 / otherCalls));
  }

  /** Until the baseline is known, a latency is compared with those of the current window. */
  _onLatency(latency: number, window: SampleWindow): void {
    const rise = latency - (this._isKnown ? this._cost : window._latency._mean);
    if (!Number.isNaN(rise)) this.#recentRise += (2 * (rise - this.#recentRise)) / RECENT_CALLS;
  }

  _learnVariance(window: SampleWindow): void {
    const rise = window._variance - this.#variance;
    this.#variance += rise * (this._isRough && rise > 0 ? 1 : WEIGHT);
  }

  /**
   * Moves towards a window's cost, unless the window is slow. Differences that chance explains count
   * alike in both directions, or noise would drag the baseline below what any limit can give. A rise
   * after a cut, or above a rough baseline, is no sign of a queue, so it counts in full.
   */
  _learn(window: SampleWindow, followsCut = false): void {
    if (!this._isKnown) {
      this._replace(window);
      return;
    }
    const rise = window._cost - this._cost;
    if (this._isSlow(rise, window._ended, this.#calls)) return;
    const chance = 2 * Math.hypot(this._error(window._ended), this._error(this.#calls));
    const mayBeQueue = rise > chance && !followsCut && !this._isRough;
    const share = mayBeQueue ? 0 : window._ended / (this.#calls + window._ended);
    this._cost += rise * Math.max(share, rise < -chance ? WEIGHT : RISING_WEIGHT);
    this.#calls += window._ended;
  }

  _replace(window: SampleWindow): void {
    this._cost = window._cost;
    this.#calls = window._ended;
    this.#recentRise = 0;
  }
}
