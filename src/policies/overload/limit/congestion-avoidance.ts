import { BaselineProbe } from './baseline-probe.js';
import { MIN_LATENCY_CHANGE, type Baseline } from './baseline.js';
import { CONCLUSIVE_SHARE, CutExperiment } from './cut-experiment.js';
import type { OverloadSymptoms } from './overload-detector.js';
import type { SampleWindow } from './sample-window.js';

/** Busy rounds between probes: few while the baseline is in doubt, then doubling. */
const MIN_PROBE_INTERVAL = 3;
const TRUSTED_PROBE_INTERVAL = 20;
const MAX_PROBE_INTERVAL = 40;
/** The first step up after a cut, as a share of the limit. Faults do not tell how far off it was. */
const STEP_AFTER_FAULTS = 0.05;
const STEP_AFTER_SLOWNESS = 0.5;

/**
 * Small, since other clients' load looks just like a dependency that has become slower. It is twice
 * `MIN_LATENCY_CHANGE`, written out because a bundler keeps a computed constant even where it is unused.
 */
const MAX_EXTRA_TOLERANCE = 0.4;

/** The next limit, or why the hold should end. */
export type LimitDecision = number | 'recovered' | 'futile';

/** How things stood when a hold began. */
export interface OverloadOnset {
  readonly _limit: number;
  /** Whether the baseline was learned while the limit held nothing back. */
  readonly _isBaselineTrusted: boolean;
  /** Whether another hold has only just ended. */
  readonly _isRelapse: boolean;
}

/** Steers the limit, a round at a time, from the first cut until the trouble is over. */
export class CongestionAvoidance {
  /** Whether nearly all calls fail, and nothing suggests that load is why. */
  _isOutage = false;
  _cutExperiment: CutExperiment | undefined;
  _probe: BaselineProbe | undefined;
  /** The largest share by which the limit may grow next. It doubles with each calm round. */
  #step = STEP_AFTER_SLOWNESS;
  /** Whether a round has gone without strain since the first cut. */
  #hasEased = false;
  /** Added to the tolerance, while latency does not answer to our own calls. */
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

  #decrease(window: SampleWindow, symptoms: OverloadSymptoms, limit: number): LimitDecision {
    const atMin = Math.floor(limit) <= this._bounds.min;
    if (window._isDown && (atMin || !(this._onset._isRelapse || this.#hasEased)))
      this._isOutage = true;
    const decision = this._cutExperiment?._evaluate(window, symptoms._slow, limit, atMin);
    if (decision === 'futile') return this.#onFutileCuts(window, symptoms, limit);
    if (decision === 'wait') return limit;
    // If faults come back as the limit creeps up, it was only just too high.
    const overshot = this.#hasEased && !this._cutExperiment;
    this._cutExperiment ??= new CutExperiment(this._baseline, window, this.#hasEased);
    this.#step = symptoms._failing ? STEP_AFTER_FAULTS : STEP_AFTER_SLOWNESS;

    const inUse = Math.min(limit, window._peakConcurrency);
    // By about half at most, so that the next round can show whether cutting helps.
    const forLatency = symptoms._slow ? Math.max(0.45 * inUse, this.#targetLimit(window)) : inUse;
    if (!symptoms._failing) return Math.min(0.95 * inUse, forLatency);
    const share = overshot ? 0.9 : Math.min(0.9, Math.max(0.5, 1 - window._faultRate));
    return Math.min(share * inUse, forLatency);
  }

  /** Latency just past the tolerance is where other clients like this one would hold it. */
  #onFutileCuts(window: SampleWindow, symptoms: OverloadSymptoms, limit: number): LimitDecision {
    const mild =
      this.#hasEased && !symptoms._failing && this.#excessOf(window) < MIN_LATENCY_CHANGE;
    if (!mild || this.#extraTolerance >= MAX_EXTRA_TOLERANCE) return 'futile';
    this.#extraTolerance += MIN_LATENCY_CHANGE;
    this._cutExperiment = undefined;
    return limit;
  }

  #increaseFast(window: SampleWindow, limit: number): LimitDecision {
    if (this._isOutage || this.#step > 1) return 'recovered';
    this.#windowsUntilProbe = Math.max(this.#windowsUntilProbe, MIN_PROBE_INTERVAL);
    const grown = this.#grow(window, limit, 1);
    this.#step *= 2;
    return grown;
  }

  /** The dependency is busy. Equal steps up and proportional ones down even out clients' shares. */
  #increaseSlowly(window: SampleWindow, limit: number): LimitDecision {
    this._isOutage = false;
    this.#step = Math.min(this.#step, STEP_AFTER_SLOWNESS);
    this.#highestLimit = Math.max(this.#highestLimit, limit);
    // Every call gets in, and the latency is as it was with fewer.
    if (this.#extraTolerance && window._peakConcurrency < CONCLUSIVE_SHARE * limit)
      return 'recovered';
    const queueing = window._reached(limit) && this._baseline._rise(window) > MIN_LATENCY_CHANGE;
    const sliding = limit < CONCLUSIVE_SHARE * this.#highestLimit;
    if (queueing && (--this.#windowsUntilProbe <= 0 || sliding))
      return this.#beginProbe(window, limit);
    return this.#grow(window, limit, 0.5);
  }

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
    } else if (probe._loweredBaseline)
      this.#windowsUntilProbe = this.#probeInterval = MIN_PROBE_INTERVAL;
    // Or else latency that sits at the tolerance for some other reason would hold the limit for good.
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
   * By what the concurrency must be multiplied for the excess to go, erring high. Once a dependency
   * is busy its latency is in proportion to the calls in flight (Little's law), and the tolerance
   * stands for half as many again.
   */
  #factorFor(window: SampleWindow): number {
    const excess = this.#excessOf(window) - this._baseline._standardError(window);
    return 1.5 ** (-excess / this._baseline._tolerance);
  }

  #targetLimit(window: SampleWindow): number {
    return window._concurrency._mean * this.#factorFor(window) + 0.5;
  }
}
