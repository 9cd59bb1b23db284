import { now } from '../../engine/index.js';

/** Whether this many failures among this many calls are enough to open the circuit. */
export type ExceedsThreshold = (calls: number, failures: number) => boolean;

/** The running calls may be hanging, so they keep a circuit closed for at most this long. */
const MAX_DELAY_MS = 10_000;

/** Ordinary traffic overtakes a few calls too. Fewer than this are no sign of a burst. */
const MIN_OVERTAKEN = 20;

/**
 * Corrects a failure rate for the calls that have not ended yet, which statistics calls censored
 * observations.
 *
 * Failures usually return faster than successes, so the first results of a burst overstate the
 * failure rate. Of 1,000 calls started together, the first 20 to end may all fail, though only 2%
 * will. A call is overtaken if it is still running when a call that started later has ended. While
 * 20 or more calls are overtaken, the breaker assumes that they will succeed. Three counters are
 * enough to know how many there are, so nothing is kept for each call.
 */
export class InFlightCorrection {
  #started = 0;
  #ended = 0;
  /** The highest sequence number among the calls that have ended. */
  #latestEnded = 0;
  /** Since when only this correction has kept the circuit closed. */
  #delayingSince: number | undefined;
  readonly #exceedsThreshold: ExceedsThreshold;
  readonly #maxDelayMs: number;

  constructor(exceedsThreshold: ExceedsThreshold, windowMs = Infinity) {
    this.#exceedsThreshold = exceedsThreshold;
    this.#maxDelayMs = Math.min(MAX_DELAY_MS, windowMs);
  }

  /** Gives the call its sequence number. */
  _onStart(): number {
    return ++this.#started;
  }

  _onEnd(sequence: number): void {
    this.#ended++;
    this.#latestEnded = Math.max(this.#latestEnded, sequence);
  }

  /** Whether the circuit should open, given the counts of the calls that have ended. */
  _shouldOpen(calls: number, failures: number): boolean {
    if (!this.#exceedsThreshold(calls, failures)) {
      this.#delayingSince = undefined;
      return false;
    }
    const overtaken = this.#latestEnded - this.#ended;
    if (overtaken < MIN_OVERTAKEN || this.#exceedsThreshold(calls + overtaken, failures))
      return true;
    this.#delayingSince ??= now();
    return now() - this.#delayingSince >= this.#maxDelayMs;
  }
}
