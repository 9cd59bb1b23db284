import { MIN_LATENCY_CHANGE, type Baseline } from './baseline.js';
import type { SampleWindow } from './sample-window.js';
import type { TrafficMonitor } from './traffic-monitor.js';

/**
 * By how many standard errors a window must exceed the tolerance to cause the first cut. It is high
 * because a healthy dependency is tested in every window, and each false alarm rejects calls.
 */
const STANDARD_ERRORS_TO_CUT = 4;
/** A client is quiet if its calls in flight stay below both this number and half its limit. */
const QUIET_CONCURRENCY = 10;
/** How many slow windows in a row may be blamed on a stall. */
const MAX_STALLS = 3;
/** For how many windows a latency is tolerated after cuts have failed to lower it. */
const TOLERATED_WINDOWS = 500;

/** The signs of overload in a sample window. Both are false for a healthy one. */
export interface OverloadSymptoms {
  readonly _slow: boolean;
  readonly _failing: boolean;
}

/**
 * Decides whether a sample window shows an overload that a lower limit could relieve. Its latency
 * or its fault rate must exceed the baseline's tolerance by several standard errors, which rules
 * out chance. Even then the window is ignored if our load is unlikely to be the cause:
 *
 * - The client is quiet.
 * - The window is only slow, and a stall explains that, such as a blocked event loop.
 * - The window is only slow, and belongs to a burst after an idle time.
 */
export class OverloadDetector {
  #previousPeak = 0;
  #stalls = 0;
  #toleratedLatency = 0;
  #toleratedWindowsLeft = 0;

  constructor(
    private readonly _baseline: Baseline,
    private readonly _traffic: TrafficMonitor,
  ) {}

  /**
   * Whether an incomplete window already proves an overload. The calls that have ended are its
   * fastest, so the rest can only make it slower.
   */
  _isClearlyOverloaded(window: SampleWindow): boolean {
    if (window._ended < 10) return false;
    return (
      this.#isSlow(window, STANDARD_ERRORS_TO_CUT) ||
      this._baseline._isFailing(window, STANDARD_ERRORS_TO_CUT)
    );
  }

  /**
   * Returns a window's symptoms, or `undefined` if it has some that no limit would cure. During
   * congestion avoidance an overload is already known, so less evidence is needed.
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
    // A server that refuses calls at once leaves few in flight, which would make a busy client look
    // quiet. So the previous window's peak counts too.
    const quiet =
      Math.max(window._peakConcurrency, this.#previousPeak) <
      Math.min(limit / 2, QUIET_CONCURRENCY);
    this.#previousPeak = window._peakConcurrency;
    this.#toleratedWindowsLeft--;

    // A quiet client is not the cause of the trouble, and a cut would only hurt its next burst. The
    // slowness that it sees is the dependency's own, so the baseline learns it.
    if (quiet && slow && !failing) baseline._learn(window, Infinity);
    if (quiet && (slow || failing)) return undefined;
    // A single burst that got its responses leaves no queue behind, however slow it was.
    if (stalled || (onlySlow && this._traffic._burst)) return undefined;
    return { _slow: slow, _failing: failing };
  }

  /**
   * For a while, latency below this level does not start congestion avoidance. A slowness that
   * comes and goes, such as a server's cold starts, would otherwise be tested with cuts each time.
   */
  _tolerate(latency: number): void {
    this.#toleratedLatency = latency;
    this.#toleratedWindowsLeft = TOLERATED_WINDOWS;
  }

  #isSlow(window: SampleWindow, standardErrors: number): boolean {
    const excess = this._baseline._excess(window);
    return excess > 0 && excess > standardErrors * this._baseline._riseStandardError(window);
  }

  /**
   * Whether a slow window justifies a first cut. A real overload soon fills the limit or gets
   * worse, and slowness that does neither is harmless.
   */
  #isWorthCutting(window: SampleWindow, limit: number): boolean {
    if (this.#toleratedWindowsLeft > 0 && window._latency._mean < this.#toleratedLatency) {
      return false;
    }
    const full = window._reached(limit) || this._traffic._running + 1 >= Math.floor(limit);
    return full || this._baseline._excess(window) > MIN_LATENCY_CHANGE;
  }

  /**
   * Whether a stall explains a slow window. An overloaded server keeps responding, whereas a stall
   * of our event loop, or of the server's, shows as one long silence. The silence must account for
   * over half of the added latency.
   */
  #wasStalled(window: SampleWindow, slow: boolean): boolean {
    const silenceMs = this._traffic._takeSilenceMs();
    const extraMs = Math.exp(window._latency._mean) - Math.exp(this._baseline._latency._mean);
    const stalled = slow && silenceMs > extraMs / 2 && this.#stalls < MAX_STALLS;
    this.#stalls = stalled ? this.#stalls + 1 : 0;
    return stalled;
  }
}
