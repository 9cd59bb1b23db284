import { RunningStats } from './running-stats.js';
import type { SampleWindow } from './sample-window.js';

/** The smallest difference of latencies that matters. As a ratio, it is about 1.2. */
export const MIN_LATENCY_CHANGE = 0.2;
/** However noisy the calls are, a sample window does not wait for more than this many. */
const MAX_WINDOW_CALLS = 200;
/** How far the fault rate may rise above the baseline's before it is a sign of overload. */
const FAULT_TOLERANCE = 0.1;
/** The fault rate that is assumed for the first window, when none has been measured yet. */
const MAX_INITIAL_FAULT_RATE = 0.4;
/**
 * The baseline averages over about this many windows. With a short memory, a slowly growing queue
 * would be accepted as normal.
 */
const MEMORY_WINDOWS = 500;

/**
 * The rise in latency at which the limit should settle. It allows a wait of half the mean latency,
 * which is enough of a queue to keep the dependency busy.
 *
 * Rises are measured on the geometric mean. For log-normal latency, the arithmetic mean is
 * `exp(variance / 2)` times that. So the tolerance is a ratio of 1.5 if latency is constant, and up
 * to 3 if it is noisy.
 */
const toleranceFor = (variance: number): number =>
  Math.log1p(0.5 * Math.min(4, Math.exp(variance / 2)));

/**
 * The latency and the fault rate of the dependency when our calls do not overload it.
 *
 * It plays the part of the base round-trip time in TCP Vegas. Vegas takes the minimum, but a
 * service's calls differ so much that the fastest says little about the rest. So this keeps a
 * slowly moving mean, with its variance. Windows are compared with it in standard errors, as in a
 * z-test, so that chance is not mistaken for overload.
 */
export class Baseline {
  /** Logarithms of latencies, as in a `SampleWindow`. */
  _latency = new RunningStats();
  /** How far a window's latency may rise above the baseline before it is too slow. */
  _tolerance = toleranceFor(0);
  /** The share of calls that fail at any load, and the number of calls behind that estimate. */
  #faultRate = 0;
  #calls = 0;
  /** The windows that the latency was learned from. Their slowest calls may still be running. */
  #sourceWindows = new WeakSet<SampleWindow>();

  get _isKnown(): boolean {
    return this._latency._count > 0;
  }

  /**
   * How many calls a window needs, for the standard error of its latency to be a fifth of the
   * tolerance, and that of its fault rate to be half of `FAULT_TOLERANCE`.
   */
  get _callsNeeded(): number {
    if (!this._isKnown) return 30;
    const forLatency = this._latency._variance / (this._tolerance / 5) ** 2;
    const forFaults = (this.#faultRate * (1 - this.#faultRate)) / (FAULT_TOLERANCE / 2) ** 2;
    return Math.min(MAX_WINDOW_CALLS, Math.max(forLatency, forFaults));
  }

  /** How far a window's latency is above the baseline, or 0 if either is unknown. */
  _rise(window: SampleWindow): number {
    return this._isKnown && window._latency._count
      ? window._latency._mean - this._latency._mean
      : 0;
  }

  /** How far a window's rise is above the tolerance. */
  _excess(window: SampleWindow): number {
    return this._rise(window) - this._tolerance;
  }

  /**
   * The standard error of a window's mean latency. A short window may have missed the outliers, so
   * the baseline's variance is used if it is larger.
   */
  _standardError(window: SampleWindow): number {
    const variance = Math.max(this._latency._variance, window._latency._variance);
    return Math.sqrt(variance / Math.max(1, window._latency._count));
  }

  /** The standard error of a window's rise, which includes the error of the baseline itself. */
  _riseStandardError(window: SampleWindow): number {
    const share = window._latency._count / Math.max(1, this._latency._count);
    return this._standardError(window) * Math.sqrt(1 + share);
  }

  /** Whether a window's fault rate is above the tolerance by more than `standardErrors`. */
  _isFailing(window: SampleWindow, standardErrors: number): boolean {
    if (!window._faultConcurrency._count) return false;
    const isFirst = !this.#calls;
    const usual = isFirst && !window._faultsFollowLoad ? MAX_INITIAL_FAULT_RATE : this.#faultRate;
    const allowed = usual + FAULT_TOLERANCE;
    const weight = 1 / window._started + (isFirst ? 0 : 1 / this.#calls);
    const error = Math.sqrt(allowed * (1 - allowed) * weight);
    return window._faultRate > allowed + standardErrors * error;
  }

  /** Whether a fault rate is close enough to the baseline's to count as healthy. */
  _isUsualFaultRate(faultRate: number): boolean {
    return faultRate <= 1.5 * this.#faultRate + FAULT_TOLERANCE / 2;
  }

  /** Whether a window has more faults than usual, but too few calls to prove that it is failing. */
  _isFaultRateUnclear(window: SampleWindow): boolean {
    if (!this.#calls || window._started >= MAX_WINDOW_CALLS) return false;
    return !this._isUsualFaultRate(window._faultRate) && !this._isFailing(window, 3);
  }

  /**
   * Learns from a window that gave no reason for a cut. A window that is much faster replaces the
   * baseline's latency. Any other is averaged in, unless its rise is `maxRise` or more.
   */
  _learn(window: SampleWindow, maxRise: number): void {
    const rise = this._rise(window);
    if (rise < -this._tolerance - 3 * this._riseStandardError(window)) this._replaceLatency(window);
    else if (rise < maxRise) this.#blend(window);
  }

  /**
   * Adds a call that ended after its window did. These are the slowest calls, so the baseline would
   * be too low without them.
   */
  _addStraggler(window: SampleWindow, latency: number): void {
    if (!this.#sourceWindows.has(window)) return;
    this._latency._add(latency);
    this._tolerance = toleranceFor(this._latency._variance);
  }

  /** Replaces the latency with that of a window which proved it wrong. */
  _replaceLatency(window: SampleWindow): void {
    const error = this._standardError(window);
    this._latency = new RunningStats();
    this._latency._merge(window._latency);
    // The window was chosen for being extreme, so its mean may be off. One standard error is added,
    // because a baseline that is too low rejects calls, which is worse than a longer queue.
    this._latency._mean += error;
    this._tolerance = toleranceFor(this._latency._variance);
    this.#sourceWindows = new WeakSet([window]);
  }

  /** Replaces the fault rate with that of a window whose faults were not caused by our load. */
  _replaceFaults(window: SampleWindow): void {
    this.#faultRate = window._faultRate;
    this.#calls = window._started;
  }

  #blend(window: SampleWindow): void {
    const memory = MEMORY_WINDOWS * window._started;
    this._latency._capWeight(memory);
    this._latency._merge(window._latency);
    this._tolerance = toleranceFor(this._latency._variance);
    this.#sourceWindows.add(window);
    this.#calls = Math.min(this.#calls, memory) + window._started;
    // Faults that our load caused must not be learned as usual.
    if (window._faultsFollowLoad) return;
    this.#faultRate += ((window._faultRate - this.#faultRate) * window._started) / this.#calls;
  }
}
