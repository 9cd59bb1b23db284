import { MIN_LATENCY_CHANGE, type Baseline } from './baseline.js';
import type { SampleWindow } from './sample-window.js';
import type { TrafficMonitor } from './traffic-monitor.js';

/** How many standard errors it takes to begin cutting. Healthy rounds are many, and cuts hurt. */
const STANDARD_ERRORS_TO_CUT = 4;
/** A client with fewer calls in flight is quiet, unless that is half its limit. */
const QUIET_CONCURRENCY = 10;
/** How many rounds in a row may be put down to a pause. */
const MAX_STALLS = 3;
/** For how many rounds a latency stays excused, once cuts have failed to lower it. */
const TOLERATED_WINDOWS = 500;

/** What is wrong with a round, if anything. */
export interface OverloadSymptoms {
  readonly _slow: boolean;
  readonly _failing: boolean;
}

/** Tells trouble that our load may have caused from chance, and from trouble that it cannot have. */
export class OverloadDetector {
  #previousPeak = 0;
  #stalls = 0;
  #toleratedLatency = 0;
  #toleratedWindowsLeft = 0;

  constructor(
    private readonly _baseline: Baseline,
    private readonly _traffic: TrafficMonitor,
  ) {}

  /** Whether the calls of a round that have ended, though they are its fastest, prove strain. */
  _isClearlyOverloaded(window: SampleWindow): boolean {
    if (window._ended < 10) return false;
    return (
      this.#isSlow(window, STANDARD_ERRORS_TO_CUT) ||
      this._baseline._isFailing(window, STANDARD_ERRORS_TO_CUT)
    );
  }

  /**
   * What is wrong with a round, or `undefined` if something is that no limit would mend. Less
   * evidence will do while the limit is being held down already.
   */
  _diagnose(
    window: SampleWindow,
    limit: number,
    inAvoidance: boolean,
  ): OverloadSymptoms | undefined {
    const baseline = this._baseline;
    const failing = baseline._isFailing(window, inAvoidance ? 2 : STANDARD_ERRORS_TO_CUT);
    const slow = inAvoidance
      ? this.#isSlow(window, window._reached(limit) ? 1 : 3)
      : this.#isSlow(window, STANDARD_ERRORS_TO_CUT) && this.#isWorthCutting(window, limit);
    const onlySlow = slow && !failing && 2 * window._responses >= window._ended;
    const stalled = this.#wasStalled(window, onlySlow && !inAvoidance);
    // A server that refuses calls at once has few in flight, so the round before counts too.
    const quiet =
      Math.max(window._peakConcurrency, this.#previousPeak) <
      Math.min(limit / 2, QUIET_CONCURRENCY);
    this.#previousPeak = window._peakConcurrency;
    this.#toleratedWindowsLeft--;

    // So few calls are not the cause of any trouble, and to cut them would only hurt the next burst.
    if (quiet && slow && !failing) baseline._learn(window, Infinity);
    if (quiet && (slow || failing)) return undefined;
    // After a lone burst that was answered, no queue is building up.
    if (stalled || (onlySlow && this._traffic._burst)) return undefined;
    return { _slow: slow, _failing: failing };
  }

  /** What comes and goes, as a server's cold starts do, is not to be tested anew each time. */
  _tolerate(latency: number): void {
    this.#toleratedLatency = latency;
    this.#toleratedWindowsLeft = TOLERATED_WINDOWS;
  }

  #isSlow(window: SampleWindow, standardErrors: number): boolean {
    const excess = this._baseline._excess(window);
    return excess > 0 && excess > standardErrors * this._baseline._riseStandardError(window);
  }

  /** An overload soon fills the limit or gets worse. Slowness that does neither harms nobody. */
  #isWorthCutting(window: SampleWindow, limit: number): boolean {
    if (this.#toleratedWindowsLeft > 0 && window._latency._mean < this.#toleratedLatency)
      return false;
    const full = window._reached(limit) || this._traffic._running + 1 >= Math.floor(limit);
    return full || this._baseline._excess(window) > MIN_LATENCY_CHANGE;
  }

  /** A busy server keeps answering. One long silence is a pause, of our event loop or of theirs. */
  #wasStalled(window: SampleWindow, slow: boolean): boolean {
    const silenceMs = this._traffic._takeSilenceMs();
    const extraMs = Math.exp(window._latency._mean) - Math.exp(this._baseline._latency._mean);
    const stalled = slow && silenceMs > extraMs / 2 && this.#stalls < MAX_STALLS;
    this.#stalls = stalled ? this.#stalls + 1 : 0;
    return stalled;
  }
}
