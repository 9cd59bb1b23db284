import { SIGNIFICANT, type SampleWindow } from './sample-window.js';

/** A cost that is this far above the baseline is a symptom of overload: 1.5 times the latency. */
export const SLOW = /* @__PURE__ */ Math.log(1.5);
/** A cost that is up to this far above the baseline is accepted, and is the aim under overload. */
export const TARGET = /* @__PURE__ */ Math.log(1.3);
/** A change of cost that is smaller than this is ignored, however exactly it was measured. */
const MIN_CHANGE = 0.15;
/** A window has enough calls for its cost to have this standard error, within the bounds below. */
const PRECISION = 0.13;
/** So few calls say little, and a client with fewer in flight is too quiet to cause trouble. */
export const MIN_CALLS = 10;
export const MAX_CALLS = 80;
/** The weight in the baseline of a window that is clearly better, or that follows a cut. */
const WEIGHT = 0.25;
/** The same for one that is clearly worse, which may be the start of a queue. */
const RISING_WEIGHT = 0.02;
/**
 * A baseline is provisional for this many calm windows, in which the whole demand is served in time.
 * Under overload, a provisional one is checked after as many.
 */
export const PROVISIONAL_WINDOWS = 6;
/** The moving average of recent latency is as steady as the mean of this many calls. */
const RECENT_CALLS = 16;

/** The standard error of the difference between the means of so many calls. */
const errorOf = (variance: number, calls: number, otherCalls = Infinity): number =>
  Math.sqrt(variance * (1 / calls + 1 / otherCalls));

/** The dependency's cost when it is not overloaded, its noise, and how the latest calls compare. */
export class Baseline {
  /** It is `NaN` until a window has been learned. */
  _cost = NaN;
  /** Whether calm windows or a check have shown that the cost includes no queue. */
  _isProven = false;
  /** While the cost is provisional, the one to go back to. */
  #earlierCost = Infinity;
  #calmWindows = 0;
  /** A moving average of how far the latest calls' latencies were above the baseline. */
  #recentRise = 0;
  /** The variance of one call's cost, and the part of it that is not due to faults. */
  #variance = 0;
  #latencyVariance = 0;
  /** How many calls the cost was learned from. */
  #calls = 0;

  get _isKnown(): boolean {
    return this.#calls > 0;
  }

  /** Whether it rests on too few calls to be trusted. */
  get #isRough(): boolean {
    return this.#calls < this._windowSize;
  }

  /** How many calls a window needs. Noisy latency needs more. */
  get _windowSize(): number {
    return Math.max(MIN_CALLS, Math.min(MAX_CALLS, this.#variance / PRECISION ** 2));
  }

  /** Whether recent latency is within the target. Its noise is allowed for, roughly at first. */
  get _isRecentlyTimely(): boolean {
    const allowed = this._isKnown ? TARGET : SLOW;
    return this.#recentRise <= allowed + 2 * errorOf(this.#latencyVariance, RECENT_CALLS);
  }

  get _isRecentlySlow(): boolean {
    const error = errorOf(this.#latencyVariance, RECENT_CALLS, this.#calls);
    return this.#recentRise > SLOW + SIGNIFICANT * error;
  }

  /** The same as `_windowSize`, but smaller at first, so that a rough baseline is soon improved. */
  get _learningSize(): number {
    return Math.min(this._windowSize, Math.max(MIN_CALLS, this.#calls));
  }

  _isOnTarget(window: SampleWindow): boolean {
    return window._cost < this._cost + TARGET;
  }

  /** Whether a window's cost exceeds `usual` by `SLOW`, and by more than chance explains. */
  _isSlow(window: SampleWindow, usual = this._cost): boolean {
    const error = errorOf(this.#variance, window._ended, this.#calls);
    return window._cost - usual > SLOW + SIGNIFICANT * error;
  }

  /** Whether a difference between the costs of so many calls is more than so many standard errors. */
  _isRealChange(change: number, calls: number, otherCalls = Infinity, errors = 2): boolean {
    return change > MIN_CHANGE + errors * errorOf(this.#variance, calls, otherCalls);
  }

  /** Until the baseline is known, a latency is compared with those of the current window. */
  _onLatency(latency: number, window: SampleWindow): void {
    const rise = latency - (this._isKnown ? this._cost : window._latency._mean);
    if (!Number.isNaN(rise)) this.#recentRise += (2 * (rise - this.#recentRise)) / RECENT_CALLS;
  }

  _learnVariance(window: SampleWindow): void {
    const weight = this.#isRough && window._variance > this.#variance ? 1 : WEIGHT;
    this.#variance += weight * (window._variance - this.#variance);
    this.#latencyVariance += weight * (window._latency._variance - this.#latencyVariance);
  }

  /**
   * Moves towards a window's cost, unless the window is slow. Differences that chance explains count
   * alike in both directions, or noise would drag the baseline below what any limit can give. A rise
   * after a cut or a long decline of the limit, or above a rough baseline, is no sign of a queue, so it counts in full.
   */
  _learn(window: SampleWindow, after?: 'cut' | 'decline'): void {
    if (!this._isKnown) {
      this._replace(window);
      return;
    }
    if (this._isSlow(window)) return;
    const rise = window._cost - this._cost;
    const chance = 2 * errorOf(this.#variance, window._ended, this.#calls);
    const mayBeQueue = rise > chance && !after && !this.#isRough;
    const share = mayBeQueue ? 0 : window._ended / (this.#calls + window._ended);
    this._cost +=
      rise * Math.max(share, rise < -chance || after === 'cut' ? WEIGHT : RISING_WEIGHT);
    this.#calls += window._ended;
  }

  /** Learns from a window that is known to include no queue, however slow it is. */
  _accept(window: SampleWindow): void {
    if (this._isSlow(window)) this._replace(window);
    else this._learn(window, 'cut');
  }

  /** Accepts a slower window, but only until the next test, unless calm windows confirm it first. */
  _acceptForNow(window: SampleWindow): void {
    this.#earlierCost = Math.min(this.#earlierCost, this._cost);
    this.#calmWindows = 0;
    this._isProven = false;
    this._replace(window);
  }

  _onCalmWindow(): void {
    if (++this.#calmWindows < PROVISIONAL_WINDOWS) return;
    this._isProven = true;
    this.#earlierCost = Infinity;
  }

  /** Takes back a cost that has not been confirmed, and returns whether there was one. */
  _revert(): boolean {
    const wasProvisional = this.#earlierCost < this._cost;
    if (wasProvisional) this._cost = this.#earlierCost;
    this.#earlierCost = Infinity;
    return wasProvisional;
  }

  _replace(window: SampleWindow): void {
    this._cost = window._cost;
    this.#calls = window._ended;
    this.#recentRise = 0;
  }
}
