/** The longest window that the log can answer for. */
export const MAX_WINDOW_MS = 60_000;

const KEPT_MS = MAX_WINDOW_MS + 2000;

/** Calls this close together share an entry, which bounds the log. */
const BUCKET_MS = 5;

/** The index of the first of these ascending numbers that is above `value`. */
function firstAbove(sorted: readonly number[], value: number): number {
  let low = 0;
  for (let high = sorted.length; low < high;) {
    const middle = (low + high) >>> 1;
    if ((sorted[middle] as number) > value) high = middle;
    else low = middle + 1;
  }
  return low;
}

/** When the last minute's calls left. They are numbered from 1. */
export class SendLog {
  /** How many calls have ever left. */
  _total = 0;
  /** When each slot began, and the number of its last call. */
  readonly #times: number[] = [];
  readonly #totals: number[] = [];
  #forgotten = 0;

  _add(at: number): void {
    this._total++;
    if (at - (this.#times.at(-1) ?? -Infinity) < BUCKET_MS) {
      this.#totals[this.#totals.length - 1] = this._total;
      return;
    }
    this.#times.push(at);
    this.#totals.push(this._total);
    // A second's worth goes at a time, which keeps the cost per call constant.
    if (at - (this.#times[0] as number) < KEPT_MS + 1000) return;
    const old = firstAbove(this.#times, at - KEPT_MS);
    this.#times.splice(0, old);
    this.#forgotten = this.#totals.splice(0, old).at(-1) as number;
  }

  /** How many calls had left by the time `at`, or a slot later. */
  _sentBy(at: number): number {
    return this.#totals[firstAbove(this.#times, at) - 1] ?? this.#forgotten;
  }

  _surelySentBy(at: number): number {
    return this._sentBy(at - BUCKET_MS);
  }

  /** The time by which the call with this number had left. */
  _timeOf(number: number): number {
    if (number <= this.#forgotten) return -Infinity;
    return (this.#times[firstAbove(this.#totals, number - 1)] ?? Infinity) + BUCKET_MS;
  }

  /** Visits the slots that began from `from` to `to`, with how many calls had left before each. */
  _forEachBucket(from: number, to: number, visit: (at: number, sentBefore: number) => void): void {
    for (let i = firstAbove(this.#times, from); (this.#times[i] ?? Infinity) <= to; i++) {
      visit(this.#times[i] as number, this.#totals[i - 1] ?? this.#forgotten);
    }
  }
}

/** A call that has left. */
export interface SentCall {
  readonly _number: number;
  readonly _sentAt: number;
  /** How many calls were in flight when it left. */
  readonly _inFlightAtSend: number;
  _isInFlight: boolean;
}
