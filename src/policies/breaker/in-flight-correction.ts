import { now } from '../../engine/index.js';

/** Whether so many failures among so many calls open the circuit. */
export type ExceedsThreshold = (calls: number, failures: number) => boolean;

/** They may be hanging, so they hold a circuit closed for this long at most. */
const MAX_DELAY_MS = 10_000;

/** Fewer are ordinary traffic, and no sign of a burst. */
const MIN_OVERTAKEN = 20;

/**
 * The calls that are still running though a later one has ended. Errors come sooner than answers,
 * so the first calls of a burst to end may all be failures, however few fail. For a while, these
 * count as successes.
 */
export class InFlightCorrection {
  #started = 0;
  #ended = 0;
  /** The highest place among the calls that have ended. */
  #latestEnded = 0;
  /** Since when they alone have kept the circuit closed. */
  #delayingSince: number | undefined;
  readonly #exceedsThreshold: ExceedsThreshold;
  readonly #maxDelayMs: number;

  constructor(exceedsThreshold: ExceedsThreshold, windowMs = Infinity) {
    this.#exceedsThreshold = exceedsThreshold;
    this.#maxDelayMs = Math.min(MAX_DELAY_MS, windowMs);
  }

  /** Gives the call its place. */
  _onStart(): number {
    return ++this.#started;
  }

  _onEnd(sequence: number): void {
    this.#ended++;
    this.#latestEnded = Math.max(this.#latestEnded, sequence);
  }

  /** Whether the calls that have ended call for a break, and stragglers leave no doubt of it. */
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
