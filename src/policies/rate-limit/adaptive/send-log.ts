/** The longest quota window that the log covers. */
export const MAX_WINDOW_MS = 60_000;

/** The log is kept this much longer, since its readers look a little further back than a window. */
const MARGIN_MS = 2000;

/** Calls that are sent within this time share a bucket, which bounds the size of the log. */
const BUCKET_MS = 5;

/** A binary search for the index of the first of these ascending numbers that is above `value`. */
function firstAbove(sorted: readonly number[], value: number): number {
  let low = 0;
  for (let high = sorted.length; low < high;) {
    const middle = (low + high) >>> 1;
    if ((sorted[middle] as number) > value) high = middle;
    else low = middle + 1;
  }
  return low;
}

/**
 * When the calls of the last minute were sent. Calls are numbered from 1. This is a sliding window
 * log that stores running totals, so a binary search gives either the number of calls sent by some
 * time, or the time of some call.
 */
export class SendLog {
  /** How many calls have ever been sent. */
  _total = 0;
  /** When each bucket began, and the number of its last call. */
  readonly #times: number[] = [];
  readonly #totals: number[] = [];
  /** The number of the last call whose bucket has been dropped. */
  #forgotten = 0;

  _add(at: number): void {
    this._total++;
    const previousAt = this.#times.at(-1) ?? -Infinity;
    if (at - previousAt < BUCKET_MS) {
      this.#totals[this.#totals.length - 1] = this._total;
      return;
    }
    this.#times.push(at);
    this.#totals.push(this._total);
    const keptMs = MAX_WINDOW_MS + MARGIN_MS;
    // Old buckets are dropped a second's worth at a time, which spreads the cost over many calls.
    // Their age is taken at the previous call, so that the probe after a long pause does not drop
    // the calls from which the next rate is estimated.
    if (previousAt - (this.#times[0] as number) < keptMs + 1000) return;
    const old = firstAbove(this.#times, previousAt - keptMs);
    this.#times.splice(0, old);
    this.#forgotten = this.#totals.splice(0, old).at(-1) as number;
  }

  /** How many calls had been sent by the time `at`. It may include calls up to one bucket later. */
  _sentBy(at: number): number {
    return this.#totals[firstAbove(this.#times, at) - 1] ?? this.#forgotten;
  }

  /** Like `_sentBy`, but it never includes a call that was sent after `at`. */
  _surelySentBy(at: number): number {
    return this._sentBy(at - BUCKET_MS);
  }

  /**
   * A time by which the call with this number had been sent. It is `-Infinity` if the call is older
   * than the log, and `Infinity` if it has not been sent yet.
   */
  _timeOf(number: number): number {
    if (number <= this.#forgotten) return -Infinity;
    return (this.#times[firstAbove(this.#totals, number - 1)] ?? Infinity) + BUCKET_MS;
  }

  /** Visits each bucket that began after `from` and by `to`, with the number of calls before it. */
  _forEachBucket(from: number, to: number, visit: (at: number, sentBefore: number) => void): void {
    for (let i = firstAbove(this.#times, from); (this.#times[i] ?? Infinity) <= to; i++) {
      visit(this.#times[i] as number, this.#totals[i - 1] ?? this.#forgotten);
    }
  }
}

/** The record of a call that has been sent. */
export interface SentCall {
  readonly _number: number;
  readonly _sentAt: number;
  /** How many other calls were in flight when it was sent. */
  readonly _inFlightAtSend: number;
  _isInFlight: boolean;
}
