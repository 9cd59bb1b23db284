import { MIN_LATENCY_CHANGE, type Baseline } from './baseline.js';
import type { SampleWindow } from './sample-window.js';

/** To what share the concurrency must have fallen, for a round to tell whether cutting helps. */
export const CONCLUSIVE_SHARE = 0.6;
/** How many misses end it: more once cuts have helped, as other clients may yet make theirs. */
const MAX_MISSES = 3;
const MAX_MISSES_AFTER_GAIN = 8;

export type CutDecision = 'cut' | 'wait' | 'futile';

/** A run of cuts, as an experiment: if load is the trouble, half the calls must fare better. */
export class CutExperiment {
  /** What the cuts should improve on. */
  #reference: SampleWindow;
  #misses = 0;

  constructor(
    private readonly _baseline: Baseline,
    first: SampleWindow,
    private _cutsHaveHelped: boolean,
  ) {
    this.#reference = first;
  }

  /** Few, as it sheds calls while it lasts; but enough that luck will not pass for an end of faults. */
  get _callsNeeded(): number {
    const faultRate = this.#reference._faultRate;
    if (faultRate > 0.1) return Math.max(20, 8 / faultRate);
    return this._cutsHaveHelped ? 20 : 10;
  }

  /** Takes in a round that is still slow or failing. */
  _evaluate(window: SampleWindow, slow: boolean, limit: number, atMin: boolean): CutDecision {
    const reference = this.#reference;
    const share = window._concurrency._mean / reference._concurrency._mean;
    // If the limit was not reached, calls were fewer for some other reason, such as quick refusals.
    const untested = !atMin && (share > 1 || !window._reached(limit));
    if (window._isDown || untested) return this.#restart(window);
    if (share > CONCLUSIVE_SHARE && !atMin) return 'cut';

    const fall = window._latency._count && reference._latency._mean - window._latency._mean;
    if (
      (slow && fall > MIN_LATENCY_CHANGE + this._baseline._standardError(window)) ||
      this.#hasFewerFaults(window)
    ) {
      this._cutsHaveHelped = true;
      return this.#restart(window);
    }
    if (!this.#misses++ && slow) {
      // The reference may have caught only the onset of the slowness, and look too good.
      this.#reference = window;
      return 'cut';
    }
    // Latency that stands still says more than latency that others' load is moving.
    if (Math.abs(fall) < MIN_LATENCY_CHANGE) this.#misses++;
    return this.#misses < (this._cutsHaveHelped ? MAX_MISSES_AFTER_GAIN : MAX_MISSES)
      ? 'wait'
      : 'futile';
  }

  /** It takes a wide margin, since the reference was picked for its many faults. */
  #hasFewerFaults(window: SampleWindow): boolean {
    const reference = this.#reference;
    const maxError = Math.sqrt((1 / reference._started + 1 / window._started) / 4);
    return reference._faultRate - window._faultRate > 3 * maxError;
  }

  #restart(window: SampleWindow): CutDecision {
    this.#reference = window;
    this.#misses = 0;
    return 'cut';
  }
}
