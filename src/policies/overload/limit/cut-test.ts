import { TARGET, type Baseline } from './baseline.js';
import { latenciesOf, type TimedCall } from './latest-calls.js';
import { SIGNIFICANT, type SampleWindow } from './sample-window.js';

/** The share of the calls in flight that a cut leaves. */
const CUT = 0.47;
/** A cost that is slow even with this taken off, over six times the latency, may be a collapse. */
const COLLAPSE = 1.4;

/** How the dependency did at one limit. */
export interface CutStep {
  readonly _limit: number;
  readonly _cost: number;
  /** Whether that was really better than at a higher limit. */
  readonly _helped?: boolean;
}

/**
 * Cuts the limit for one window, and again for as long as each cut lowers the cost. It ends once the
 * cost is back at the baseline. If the cost falls and then levels off anywhere else, that level is
 * the new baseline.
 */
export class CutTest {
  /** The limit for the next window or, after the last, the highest limit that did well. */
  _limit: number;
  /** Whether the last window's calls failed without being slow, as they do in an outage. */
  _isOutage = false;
  readonly #steps: CutStep[] = [];
  /** With no step before it, the first cut is compared with these calls. */
  readonly #lastCalls: readonly TimedCall[] = [];
  /** Whether the dependency was only lately taken for healthy, so that it gets a second cut. */
  readonly #isRelapse: boolean;

  constructor(
    private readonly _baseline: Baseline,
    concurrency: number,
    before: CutStep | TimedCall[],
    /** If this is only a check of the baseline, the limit to go back to if that proves right. */
    private _usualLimit = 0,
  ) {
    this._limit = CUT * concurrency;
    this.#isRelapse = _baseline._revert();
    if (Array.isArray(before)) this.#lastCalls = before;
    else this.#steps.push(before);
  }

  /** A window that is slow against this cost need not be completed. */
  get _expectedCost(): number {
    return this.#steps.length ? Infinity : this._baseline._cost + COLLAPSE;
  }

  /** Returns the result once there is one. `'unclear'` calls for a `RaiseTest`. */
  _onWindow(
    window: SampleWindow,
    limit: number,
    isLowest: boolean,
  ): 'overloaded' | 'unclear' | 'recovered' | undefined {
    const baseline = this._baseline;
    const last = this.#steps.at(-1);
    if (window._isDown) {
      this._isOutage = window._latency._count < window._ended / 2;
      // An outage is one step, however long it lasts.
      if (last?._cost !== Infinity) this.#steps.push({ _limit: limit, _cost: Infinity });
      this._limit = CUT * window._concurrency._mean;
      return undefined;
    }
    if (this._isOutage && isLowest) return 'recovered';
    this._isOutage = false;

    const isReal = (change: number): boolean => baseline._isRealChange(change, window._ended);
    const rise = window._cost - baseline._cost;
    const isBack = rise < TARGET || !isReal(rise);
    const isCollapse = baseline._isSlow(window, baseline._cost + COLLAPSE);
    let helped = last ? isReal(last._cost - window._cost) : this.#beatsLastCalls(window);
    let goesOn: boolean;
    if (isReal(-rise)) {
      // The baseline included a queue, and may still do so.
      baseline._replace(window);
      this._usualLimit = 0;
      goesOn = helped = true;
    } else if (isBack) {
      baseline._learn(window, 'cut');
      goesOn = !last && !baseline._isProven;
    } else {
      if (last?._helped && !isReal(Math.abs(last._cost - window._cost))) baseline._accept(window);
      else if (this._usualLimit) baseline._learn(window, 'cut');
      goesOn = helped || (!last && (isCollapse || this.#isRelapse));
    }
    this.#steps.push({ _limit: limit, _cost: window._cost, _helped: helped });
    if (goesOn && !isLowest) {
      this._limit = CUT * (isCollapse ? CUT : 1) * window._concurrency._mean;
      return undefined;
    }
    // One cut is no proof, since trouble may pass by itself, and nor is the end of an outage.
    const isProof = last && !(last._cost === Infinity && isBack);
    const isSuspect =
      this.#isRelapse || this._usualLimit || this.#steps.some((step) => step._helped);
    const isOverloaded = isProof && isSuspect;
    const usual = isOverloaded ? baseline._cost : window._cost;
    const good = this.#steps.filter((step) => step._cost < usual + TARGET);
    this._limit = Math.max(limit, this._usualLimit, ...good.map((step) => step._limit));
    return isOverloaded ? 'overloaded' : 'unclear';
  }

  /** Those calls started the test by being slow, perhaps by chance, so more evidence is needed. */
  #beatsLastCalls(window: SampleWindow): boolean {
    const { _mean: mean, _count: count } = latenciesOf(this.#lastCalls, window._now);
    const fall = mean - window._latency._mean;
    return this._baseline._isRealChange(fall, window._ended, count, SIGNIFICANT);
  }
}
