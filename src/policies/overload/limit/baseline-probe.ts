import { MIN_LATENCY_CHANGE, type Baseline } from './baseline.js';
import type { SampleWindow } from './sample-window.js';

/**
 * What a window at a halved limit showed.
 *
 * - `'deeper'`: latency fell in step with the limit, so the calls were queueing and may still be.
 *   The limit should be halved again.
 * - `'bottom'`: latency fell at first, but little at this halving. The queue has drained, so the
 *   baseline can be trusted.
 * - `'confirmed'`: the first halving lowered the latency, and there is no need to go further.
 * - `'unmoved'`: the first halving hardly lowered the latency, so our calls are not what raises it.
 */
export type ProbeFinding = 'deeper' | 'bottom' | 'confirmed' | 'unmoved';

/**
 * Checks whether the baseline is too high, by running windows at half the limit or less.
 *
 * A baseline that was measured under load includes some queueing, and the only way to see the
 * unloaded latency is to drain the queue. BBR's ProbeRTT and Envoy's minRTT measurement do the same
 * by dropping to a small fixed concurrency. This halves the limit, and halves it again only while
 * the baseline is in doubt and latency keeps falling, so it rejects fewer calls.
 */
export class BaselineProbe {
  _loweredBaseline = false;
  #latest: SampleWindow;

  constructor(
    private readonly _baseline: Baseline,
    /** The last window before the limit was halved. */
    readonly _windowBefore: SampleWindow,
    private readonly _isBaselineTrusted: boolean,
  ) {
    this.#latest = _windowBefore;
  }

  /** Compares a window with the one before it, and corrects the baseline if it was too high. */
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
