import { now } from '../../engine/index.js';

/** How far one answer moves the average. */
const SMOOTHING_FACTOR = 0.25;

/** A coarse clock reads 0, which no other latency could be compared with. */
const MIN_SAMPLE_MS = 0.1;

/**
 * A target that keeps losing is tried again after this many losses for each time that it is
 * slower, up to `MAX_TIMES_SLOWER`. One of three that is ten times slower so gets 0.3% of the calls.
 */
const LOSSES_PER_PROBE = 25;
const MAX_TIMES_SLOWER = 16;

/** Where calls are few, this part of those losses will do once a break has passed. */
const EARLY_PROBE_CREDIT = 0.4;

/** A target's recent latency, and when that figure is due to be checked by a trial call. */
export class LatencyEstimate {
  /** 0 until the first answer. */
  _ms = 0;
  /** Whether the next answer stands alone, since the figure is too old to average it with. */
  _outdated = true;
  /** Grows as it is passed over. At 1 it is owed a trial. */
  #probeCredit = 0;
  /** From this time on, `EARLY_PROBE_CREDIT` is enough. */
  #earlyProbeAt = Infinity;

  /** `recheckAt` is a break after the run ended. */
  _add(ms: number, recheckAt = Infinity): void {
    const sample = Math.max(ms, MIN_SAMPLE_MS);
    this._ms = this._outdated ? sample : this._ms + (sample - this._ms) * SMOOTHING_FACTOR;
    this._outdated = false;
    this.#earlyProbeAt = recheckAt;
  }

  /** A target that failed is tried again at `recheckAt`, however few the calls. */
  _addFailure(ms: number, recheckAt: number): void {
    this._add(Math.max(ms, this._ms), recheckAt);
    this.#probeCredit = EARLY_PROBE_CREDIT;
  }

  _onPicked(): void {
    this._outdated ||= this.#isProbeDue();
    this.#probeCredit = 0;
  }

  /** Counts a loss to a target that is so many times faster, and says whether a trial is due. */
  _onLoss(timesSlower: number): boolean {
    this.#probeCredit +=
      1 / (LOSSES_PER_PROBE * Math.min(Math.max(timesSlower, 1), MAX_TIMES_SLOWER));
    return this.#isProbeDue();
  }

  _forceProbe(): void {
    this.#probeCredit = 1;
  }

  #isProbeDue(): boolean {
    return (
      this.#probeCredit >= 1 ||
      (this.#probeCredit >= EARLY_PROBE_CREDIT && now() >= this.#earlyProbeAt)
    );
  }
}
