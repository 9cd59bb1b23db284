import { BaselineProbe } from './baseline-probe.js';
import { MIN_LATENCY_CHANGE, type Baseline } from './baseline.js';
import { CONCLUSIVE_SHARE, CutExperiment } from './cut-experiment.js';
import type { OverloadSymptoms } from './overload-detector.js';
import type { SampleWindow } from './sample-window.js';

/**
 * How many windows with a queue pass between baseline probes. The interval starts short if the
 * baseline is not trusted, and doubles with each probe up to the maximum.
 */
const MIN_PROBE_INTERVAL = 3;
const TRUSTED_PROBE_INTERVAL = 20;
const MAX_PROBE_INTERVAL = 40;
/**
 * The largest first increase after a cut, as a share of the limit. It is small after faults,
 * because they do not show how far the limit is from the dependency's capacity, as latency does.
 */
const STEP_AFTER_FAULTS = 0.05;
const STEP_AFTER_SLOWNESS = 0.5;

/**
 * The most that is added to the tolerance. It is small, because load from other clients looks just
 * like a dependency that has become slower. It is twice `MIN_LATENCY_CHANGE`, written out because a
 * bundler keeps a computed constant even where it is unused.
 */
const MAX_EXTRA_TOLERANCE = 0.4;

/** The next limit, or the reason to leave congestion avoidance. */
export type LimitDecision = number | 'recovered' | 'futile';

/** How things stood when congestion avoidance began. */
export interface OverloadOnset {
  readonly _limit: number;
  /** Whether the baseline was learned from enough windows that stayed below the limit. */
  readonly _isBaselineTrusted: boolean;
  /** Whether an earlier overload had only just ended. */
  readonly _isRelapse: boolean;
}

/**
 * Sets the limit after each sample window, from the first cut until the overload is over. It aims
 * for the concurrency at which latency is just at the baseline's tolerance. A window is one of:
 *
 * - Overloaded: it is too slow or has too many faults. The limit is cut by a factor, and a
 *   `CutExperiment` checks that the cuts help.
 * - Busy: it is neither overloaded nor calm. The limit grows towards the target, by at least half a
 *   call if it was reached. Now and then a `BaselineProbe` checks the baseline.
 * - Calm: its faults are usual and its rise is under half the tolerance. The limit grows by steps
 *   that double, and once the step exceeds the whole limit, the dependency has recovered.
 *
 * Near the target this is additive increase and multiplicative decrease (AIMD), as in TCP, which
 * moves clients that share a dependency towards equal shares. Unlike in TCP, the size of a cut is
 * calculated from the measured latency or fault rate.
 */
export class CongestionAvoidance {
  /** Whether nearly all calls fail, and nothing suggests that load is why. */
  _isOutage = false;
  _cutExperiment: CutExperiment | undefined;
  _probe: BaselineProbe | undefined;
  /** The largest share by which the limit may grow next. It doubles with each calm window. */
  #step = STEP_AFTER_SLOWNESS;
  /** Whether any window since the first cut has been free of overload. */
  #hasEased = false;
  /** Added to the tolerance while lowering our concurrency does not lower the latency. */
  #extraTolerance = 0;
  #isBaselineTrusted: boolean;
  #probeInterval: number;
  #windowsUntilProbe: number;
  /** The highest limit since the last probe. */
  #highestLimit = 0;

  constructor(
    private readonly _baseline: Baseline,
    private readonly _bounds: { readonly min: number },
    readonly _onset: OverloadOnset,
  ) {
    this.#isBaselineTrusted = _onset._isBaselineTrusted;
    this.#windowsUntilProbe = this.#probeInterval = this.#isBaselineTrusted
      ? TRUSTED_PROBE_INTERVAL
      : MIN_PROBE_INTERVAL;
  }

  _nextLimit(window: SampleWindow, symptoms: OverloadSymptoms, limit: number): LimitDecision {
    if (this._probe) return this.#afterProbe(this._probe, window, symptoms, limit);
    const slow = symptoms._slow && this.#excessOf(window) > 0;
    if (slow || symptoms._failing) return this.#decrease(window, symptoms, limit);
    this._cutExperiment = undefined;
    this.#hasEased = true;
    const baseline = this._baseline;
    baseline._learn(window, MIN_LATENCY_CHANGE);
    const calm =
      baseline._isUsualFaultRate(window._faultRate) &&
      baseline._rise(window) < baseline._tolerance / 2;
    return calm ? this.#increaseFast(window, limit) : this.#increaseSlowly(window, limit);
  }

  /** Handles an overloaded window. The cut starts from the concurrency that was really in use. */
  #decrease(window: SampleWindow, symptoms: OverloadSymptoms, limit: number): LimitDecision {
    const atMin = Math.floor(limit) <= this._bounds.min;
    if (window._isDown && (atMin || !(this._onset._isRelapse || this.#hasEased))) {
      this._isOutage = true;
    }
    const decision = this._cutExperiment?._evaluate(window, symptoms._slow, limit, atMin);
    if (decision === 'futile') return this.#onFutileCuts(window, symptoms, limit);
    if (decision === 'wait') return limit;
    // If faults return while the limit is creeping up, it is only just too high, and a cut of a
    // tenth is enough.
    const overshot = this.#hasEased && !this._cutExperiment;
    this._cutExperiment ??= new CutExperiment(this._baseline, window, this.#hasEased);
    this.#step = symptoms._failing ? STEP_AFTER_FAULTS : STEP_AFTER_SLOWNESS;

    const inUse = Math.min(limit, window._peakConcurrency);
    // A cut is by about half at most, so that the next window can show whether cutting helps.
    const forLatency = symptoms._slow ? Math.max(0.45 * inUse, this.#targetLimit(window)) : inUse;
    if (!symptoms._failing) return Math.min(0.95 * inUse, forLatency);
    const share = overshot ? 0.9 : Math.min(0.9, Math.max(0.5, 1 - window._faultRate));
    return Math.min(share * inUse, forLatency);
  }

  /**
   * Handles cuts that did not help. Other clients that run this algorithm would keep the latency
   * just past the tolerance, whatever we do. So a mild excess widens the tolerance at first, and is
   * not yet accepted as the new baseline.
   */
  #onFutileCuts(window: SampleWindow, symptoms: OverloadSymptoms, limit: number): LimitDecision {
    const mild =
      this.#hasEased && !symptoms._failing && this.#excessOf(window) < MIN_LATENCY_CHANGE;
    if (!mild || this.#extraTolerance >= MAX_EXTRA_TOLERANCE) return 'futile';
    this.#extraTolerance += MIN_LATENCY_CHANGE;
    this._cutExperiment = undefined;
    return limit;
  }

  /** Handles a calm window. */
  #increaseFast(window: SampleWindow, limit: number): LimitDecision {
    if (this._isOutage || this.#step > 1) return 'recovered';
    this.#windowsUntilProbe = Math.max(this.#windowsUntilProbe, MIN_PROBE_INTERVAL);
    const grown = this.#grow(window, limit, 1);
    this.#step *= 2;
    return grown;
  }

  /** Handles a busy window. */
  #increaseSlowly(window: SampleWindow, limit: number): LimitDecision {
    this._isOutage = false;
    this.#step = Math.min(this.#step, STEP_AFTER_SLOWNESS);
    this.#highestLimit = Math.max(this.#highestLimit, limit);
    // Demand is well below the limit and latency is still raised, so the limit serves no purpose.
    if (this.#extraTolerance && window._peakConcurrency < CONCLUSIVE_SHARE * limit) {
      return 'recovered';
    }
    const queueing = window._reached(limit) && this._baseline._rise(window) > MIN_LATENCY_CHANGE;
    // A limit that has fallen far since the last probe brings the next probe forward.
    const sliding = limit < CONCLUSIVE_SHARE * this.#highestLimit;
    if (queueing && (--this.#windowsUntilProbe <= 0 || sliding)) {
      return this.#beginProbe(window, limit);
    }
    return this.#grow(window, limit, 0.5);
  }

  /**
   * Raises the limit. If it was not reached, it grows only as far as the window's peak supports.
   */
  #grow(window: SampleWindow, limit: number, minStep: number): number {
    const factor = Math.min(1 + this.#step, Math.max(1, this.#factorFor(window)));
    if (window._reached(limit)) return Math.max(limit * factor, limit + minStep);
    return Math.max(limit, window._peakConcurrency * factor + 1);
  }

  #beginProbe(window: SampleWindow, limit: number): number {
    this.#windowsUntilProbe = this.#probeInterval = Math.min(
      MAX_PROBE_INTERVAL,
      this.#probeInterval * 2,
    );
    this.#highestLimit = 0;
    this._probe = new BaselineProbe(this._baseline, window, this.#isBaselineTrusted);
    return Math.min(limit, window._concurrency._mean + 1) / 2;
  }

  /**
   * Handles a window of a probe. Either it halves the limit again, or it ends the probe and sets
   * the limit from the window before the probe, measured against the updated baseline.
   */
  #afterProbe(
    probe: BaselineProbe,
    window: SampleWindow,
    symptoms: OverloadSymptoms,
    limit: number,
  ): number {
    const finding =
      symptoms._failing || !window._latency._count ? undefined : probe._evaluate(window);
    if (finding === 'deeper' && Math.floor(limit) > this._bounds.min) return limit / 2;
    this._probe = undefined;
    if (finding === 'bottom' || finding === 'deeper') {
      this.#isBaselineTrusted = true;
      this.#windowsUntilProbe = this.#probeInterval = TRUSTED_PROBE_INTERVAL;
    } else if (probe._loweredBaseline) {
      this.#windowsUntilProbe = this.#probeInterval = MIN_PROBE_INTERVAL;
    }
    // If the probe did not move the latency, the tolerance widens. Otherwise, latency that sits at
    // the tolerance for some other reason would keep the limit down for ever.
    const extraTolerance = Math.min(
      MAX_EXTRA_TOLERANCE,
      this.#extraTolerance + MIN_LATENCY_CHANGE / 2,
    );
    this.#extraTolerance = finding === 'unmoved' ? extraTolerance : 0;
    return Math.min(
      probe._windowBefore._peakConcurrency + 1,
      this.#targetLimit(probe._windowBefore),
    );
  }

  #excessOf(window: SampleWindow): number {
    return this._baseline._excess(window) - this.#extraTolerance;
  }

  /**
   * The factor by which concurrency must change to bring the latency to the tolerance. By Little's
   * law, the latency of a saturated dependency is proportional to the calls in flight. A rise of
   * one tolerance is taken to mean 1.5 times the calls that it can serve without a queue. One
   * standard error is taken off the excess, so that noise leaves the limit too high rather than too
   * low.
   */
  #factorFor(window: SampleWindow): number {
    const excess = this.#excessOf(window) - this._baseline._standardError(window);
    return 1.5 ** (-excess / this._baseline._tolerance);
  }

  /** The limit at which this window's latency would have been at the tolerance. */
  #targetLimit(window: SampleWindow): number {
    return window._concurrency._mean * this.#factorFor(window) + 0.5;
  }
}
