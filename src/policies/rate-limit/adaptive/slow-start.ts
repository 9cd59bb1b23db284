/**
 * For how long slow start may delay calls, in total. The documented bound is one second, and the
 * rest is a margin for late timers.
 */
const BUDGET_MS = 900;

const INITIAL_IN_FLIGHT = 2;

/** The limit grows to at least this over the budget, so that a small batch is hardly delayed. */
const MIN_TARGET_IN_FLIGHT = 32;

/**
 * Limits the calls in flight while nothing is known about the server, so that a large first batch
 * is not sent whole into a small quota. The limit starts at two and grows exponentially, at the
 * speed that would admit every waiting call by the end of the time budget.
 *
 * TCP's slow start grows with each acknowledgement. This grows with the time for which calls are
 * kept waiting, so a slow server delays them no longer than a fast one. It runs only once, and ends
 * when the budget is spent or a pause begins.
 */
export class SlowStart {
  /** How much of the budget is spent, from 0 to 1. */
  #progress = 0;
  /** How long the whole budget lasts at the current speed. `_endWithin` shortens it. */
  #budgetMs = BUDGET_MS;
  #allowed = INITIAL_IN_FLIGHT;
  /**
   * The value that `#allowed` is growing towards, or 0 while no call waits and the clock is
   * stopped.
   */
  #target = 0;
  #updatedAt = 0;

  /** Must be called whenever the number of calls that wait for slow start may have changed. */
  _update(waiting: number, inFlight: number, at: number): void {
    this.#advanceTo(at);
    this.#target = waiting && Math.max(waiting + inFlight, MIN_TARGET_IN_FLIGHT, this.#allowed);
  }

  _isFull(inFlight: number): boolean {
    return this.#progress < 1 && inFlight + 1 > this.#allowed + 1e-9;
  }

  /** How long after the last update one more call may join those in flight. */
  _waitMs(inFlight: number): number {
    if (!this.#target || !this._isFull(inFlight)) return 0;
    const share = Math.log((inFlight + 1) / this.#allowed) / Math.log(this.#target / this.#allowed);
    return Math.max(1, share * (1 - this.#progress) * this.#budgetMs);
  }

  /** Speeds up the growth, so that calls are delayed for at most `ms` more. */
  _endWithin(ms: number, at: number): void {
    this.#advanceTo(at);
    if (!ms) this.#progress = 1;
    else this.#budgetMs = Math.min(this.#budgetMs, ms / (1 - this.#progress));
  }

  #advanceTo(at: number): void {
    if (this.#target && this.#progress < 1) {
      const done = this.#progress;
      this.#progress = Math.min(1, this.#progress + (at - this.#updatedAt) / this.#budgetMs);
      // The calls that are sent while the first refusal is on its way back are refused too. With
      // exponential growth, their number is proportional to the quota, whatever its size.
      this.#allowed *= (this.#target / this.#allowed) ** ((this.#progress - done) / (1 - done));
    }
    this.#updatedAt = at;
  }
}
