import { MIN_LATENCY_CHANGE, type Baseline } from './baseline.js';
import type { SampleWindow } from './sample-window.js';

/** Concurrency must fall to this share of the reference's before a window shows if cuts help. */
export const CONCLUSIVE_SHARE = 0.6;
/**
 * How many misses end the experiment. A miss is a conclusive window that is no better than the
 * reference. More are allowed once cuts have helped, because other clients may not have cut yet.
 */
const MAX_MISSES = 3;
const MAX_MISSES_AFTER_GAIN = 8;

/** Whether to cut again, to keep the limit for another window, or to give up on cutting. */
export type CutDecision = 'cut' | 'wait' | 'futile';

/**
 * Tests whether a series of cuts is helping. If our load causes the trouble, about half the
 * concurrency must give lower latency or fewer faults than a reference window had. If it does, that
 * window becomes the reference and the cuts go on. After several misses, they are futile.
 *
 * Without this test, a dependency that has become slower or less reliable for reasons of its own
 * would drive the limit to its minimum and keep it there.
 */
export class CutExperiment {
  /** The window that the cuts should improve on. */
  #reference: SampleWindow;
  #misses = 0;

  constructor(
    private readonly _baseline: Baseline,
    first: SampleWindow,
    private _cutsHaveHelped: boolean,
  ) {
    this.#reference = first;
  }

  /**
   * The minimum size of a window during the experiment. It is small, because calls are rejected
   * while the experiment lasts. With many faults, it is large enough to expect eight of them, so
   * that a lucky window is not mistaken for a recovery.
   */
  get _callsNeeded(): number {
    const faultRate = this.#reference._faultRate;
    if (faultRate > 0.1) return Math.max(20, 8 / faultRate);
    return this._cutsHaveHelped ? 20 : 10;
  }

  /** Decides what to do after a window that is still slow or failing. */
  _evaluate(window: SampleWindow, slow: boolean, limit: number, atMin: boolean): CutDecision {
    const reference = this.#reference;
    const share = window._concurrency._mean / reference._concurrency._mean;
    // The window does not test the cut if concurrency rose, or if the limit was not reached. In the
    // second case calls were fewer for another reason, such as fast refusals.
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
      // The reference may have caught only the start of the slowdown, and so look too good. The
      // first miss therefore replaces it, and the limit is cut once more.
      this.#reference = window;
      return 'cut';
    }
    // Unchanged latency counts as two misses. It is stronger evidence than latency that moves,
    // which may be following the load of other clients.
    if (Math.abs(fall) < MIN_LATENCY_CHANGE) this.#misses++;
    return this.#misses < (this._cutsHaveHelped ? MAX_MISSES_AFTER_GAIN : MAX_MISSES)
      ? 'wait'
      : 'futile';
  }

  /**
   * Whether the fault rate has fallen by three of the largest possible standard errors. The margin
   * is wide because the reference was chosen for its many faults, which may have been bad luck.
   */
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
