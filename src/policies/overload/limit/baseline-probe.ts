import { MIN_LATENCY_CHANGE, type Baseline } from './baseline.js';
import type { SampleWindow } from './sample-window.js';

/**
 * - `'deeper'`: latency fell with the limit, so it was all queue, and there may be more of it.
 * - `'bottom'`: it fell, and then much less. The baseline is sure now.
 * - `'confirmed'`: the baseline stands.
 * - `'unmoved'`: our own calls are not what raises the latency.
 */
export type ProbeFinding = 'deeper' | 'bottom' | 'confirmed' | 'unmoved';

/** Rounds at half the limit or less, to see if the baseline is too high. */
export class BaselineProbe {
  /** Whether it has lowered the baseline. */
  _loweredBaseline = false;
  #latest: SampleWindow;

  constructor(
    private readonly _baseline: Baseline,
    /** The last round at the whole limit. */
    readonly _windowBefore: SampleWindow,
    private readonly _isBaselineTrusted: boolean,
  ) {
    this.#latest = _windowBefore;
  }

  _evaluate(window: SampleWindow): ProbeFinding {
    const baseline = this._baseline;
    const error = baseline._riseStandardError(window);
    const fall = this.#latest._latency._mean - window._latency._mean;
    const isFirst = this.#latest === this._windowBefore;
    this.#latest = window;
    if (baseline._rise(window) < -MIN_LATENCY_CHANGE / 2 - 3 * error) {
      baseline._replaceLatency(window);
      this._loweredBaseline = true;
    } else baseline._learn(window, MIN_LATENCY_CHANGE);
    const inDoubt = this._loweredBaseline || !this._isBaselineTrusted;
    if (inDoubt && fall > baseline._tolerance + error) return 'deeper';
    if (!isFirst) return 'bottom';
    return fall > MIN_LATENCY_CHANGE / 2 ? 'confirmed' : 'unmoved';
  }
}
