import { now } from '../../engine/index.js';

/** The weight of a new sample in the moving average. */
const SMOOTHING_FACTOR = 0.25;

/** A coarse clock can measure 0 ms, and latencies are compared by their ratio. */
const MIN_SAMPLE_MS = 0.1;

/**
 * A target that keeps losing picks is probed after this many losses, multiplied by how many times
 * slower it is (at most `MAX_TIMES_SLOWER`). For example, if one of three targets is ten times
 * slower than the others, it is probed every 250 losses, and gets about 0.3% of the calls.
 */
const LOSSES_PER_PROBE = 25;
const MAX_TIMES_SLOWER = 16;

/**
 * With little traffic, that many losses would take too long. So once the recheck time of the last
 * sample has passed, this fraction of them is enough.
 */
const EARLY_PROBE_CREDIT = 0.4;

/**
 * A target's recent latency, as an exponentially weighted moving average (EWMA).
 *
 * A slow target loses its picks, so it gets no new samples and would look slow for ever. To prevent
 * that, each loss earns it some credit, and with enough credit it gets a call as a probe. The
 * probe's sample replaces the average, so a target that has recovered is back after one call.
 */
export class LatencyEstimate {
  /** The average. It is 0 until the first sample. */
  _ms = 0;
  /** Whether the average is missing or too old to use, so that the next sample replaces it. */
  _outdated = true;
  /** Grows with each lost pick. At 1, the target is due a probe. */
  #probeCredit = 0;
  /** From this time on, `EARLY_PROBE_CREDIT` is enough. */
  #earlyProbeAt = Infinity;

  /** Adds a sample. From `recheckAt` on, less credit is needed for a probe. */
  _add(ms: number, recheckAt = Infinity): void {
    const sample = Math.max(ms, MIN_SAMPLE_MS);
    this._ms = this._outdated ? sample : this._ms + (sample - this._ms) * SMOOTHING_FACTOR;
    this._outdated = false;
    this.#earlyProbeAt = recheckAt;
  }

  /**
   * Adds the sample of a failure, which never lowers the average. It grants enough credit for a
   * probe at `recheckAt`, however little traffic there is.
   */
  _addFailure(ms: number, recheckAt: number): void {
    this._add(Math.max(ms, this._ms), recheckAt);
    this.#probeCredit = EARLY_PROBE_CREDIT;
  }

  _onPicked(): void {
    this._outdated ||= this.#isProbeDue();
    this.#probeCredit = 0;
  }

  /**
   * Counts a pick lost to a target that is `timesSlower` times as fast. Returns whether a probe is
   * due.
   */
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
