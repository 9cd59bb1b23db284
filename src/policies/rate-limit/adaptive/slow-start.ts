/** How long calls may be held in all. It leaves late timers a tenth of the promised second. */
const BUDGET_MS = 900;

const INITIAL_IN_FLIGHT = 2;

/** The number in flight grows at least to this over the budget, so that a few calls wait little. */
const MIN_TARGET_IN_FLIGHT = 32;

/**
 * Lets few calls be in flight while nothing is known of the server. Their number grows with the
 * time that calls are held, not with answers, so that slow answers hold nobody longer.
 */
export class SlowStart {
  /** From 0 to 1, and how long the whole way takes at the present speed. */
  #progress = 0;
  #budgetMs = BUDGET_MS;
  #allowed = INITIAL_IN_FLIGHT;
  /** What `#allowed` is heading for, or 0 while no call is held. */
  #target = 0;
  #updatedAt = 0;

  /** Must be told whenever the number of calls that it holds may have changed. */
  _update(waiting: number, inFlight: number, at: number): void {
    this.#advanceTo(at);
    this.#target = waiting && Math.max(waiting + inFlight, MIN_TARGET_IN_FLIGHT, this.#allowed);
  }

  _isFull(inFlight: number): boolean {
    return this.#progress < 1 && inFlight + 1 > this.#allowed + 1e-9;
  }

  /** How long after the last update a call that it holds may join those in flight. */
  _waitMs(inFlight: number): number {
    if (!this.#target || !this._isFull(inFlight)) return 0;
    const share = Math.log((inFlight + 1) / this.#allowed) / Math.log(this.#target / this.#allowed);
    return Math.max(1, share * (1 - this.#progress) * this.#budgetMs);
  }

  /** Holds calls for no longer than `ms` more. */
  _endWithin(ms: number, at: number): void {
    this.#advanceTo(at);
    if (!ms) this.#progress = 1;
    else this.#budgetMs = Math.min(this.#budgetMs, ms / (1 - this.#progress));
  }

  #advanceTo(at: number): void {
    if (this.#target && this.#progress < 1) {
      const done = this.#progress;
      this.#progress = Math.min(1, this.#progress + (at - this.#updatedAt) / this.#budgetMs);
      // By the same factor in each moment. Those that leave while the first refusal is on its way
      // are refused too, and are then in proportion to the quota, whatever that is.
      this.#allowed *= (this.#target / this.#allowed) ** ((this.#progress - done) / (1 - done));
    }
    this.#updatedAt = at;
  }
}
