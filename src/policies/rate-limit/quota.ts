/** The arithmetic of a rate limit. It has no clock or timer: each method is given the time `at`. */
export interface Quota {
  /** The largest cost that can ever be met. */
  readonly _capacity: number;
  /** What could be spent at once at the time `at`. Below zero if it is overdrawn. */
  _available(at: number): number;
  /**
   * How long from `at` until `cost` could have been spent. A cost above the capacity stands for
   * several calls, and is assumed to be divisible at will.
   */
  _waitMs(cost: number, at: number): number;
  _spend(cost: number, at: number): void;
  /** Gives back part of what was spent at `spentAt`, unless that has expired or been refilled. */
  _refund(amount: number, spentAt: number, at: number): void;
}

export interface QuotaSettings {
  readonly limit: number;
  readonly perMs: number;
  readonly burst: number | undefined;
}

export type QuotaAlgorithm = SlidingWindow | TokenBucket;

export const quotaFor = ({ limit, perMs, burst }: QuotaSettings): QuotaAlgorithm =>
  burst ? new TokenBucket(burst, limit, perMs) : new SlidingWindow(limit, perMs);

/**
 * A sliding window log: it allows no more than `limit` in any period of `perMs`. It is exact,
 * whereas a fixed window lets twice the limit through around a boundary. The price is memory, since
 * it keeps each start, which is one spending of quota, for the length of a window.
 *
 * The log holds running totals (prefix sums) instead of costs. So the sum in the window is one
 * subtraction, and the wait for a cost is a binary search.
 */
export class SlidingWindow implements Quota {
  /** The time of each start, and the total spent up to and including it. */
  #times: number[] = [];
  #totals: number[] = [];
  /** The index of the first start that is still in the window. */
  #oldest = 0;
  /** The running total of all starts, and of those that have left the window. */
  #spent = 0;
  #expired = 0;
  /** The time of the latest start that is no longer in the log. */
  _forgottenAt = -Infinity;

  constructor(
    readonly _capacity: number,
    readonly _perMs: number,
  ) {}

  /** How long a start counts for. */
  get _spanMs(): number {
    return this._perMs;
  }

  _available(at: number): number {
    while (at - (this.#times[this.#oldest] ?? Infinity) >= this._perMs) {
      this._forgottenAt = this.#times[this.#oldest] as number;
      this.#expired = this.#totals[this.#oldest++] as number;
    }
    // The arrays are compacted only when half has expired, so the amortized cost is constant.
    if (this.#oldest > 32 && this.#oldest * 2 > this.#times.length) {
      this.#times = this.#times.slice(this.#oldest);
      // Restarting the totals from 0 keeps them exact. Costs in bytes would pass 2^53 within
      // months.
      this.#totals = this.#totals.slice(this.#oldest).map((total) => total - this.#expired);
      this.#spent -= this.#expired;
      this.#oldest = this.#expired = 0;
    }
    return this._capacity - (this.#spent - this.#expired);
  }

  _waitMs(cost: number, at: number): number {
    // Each full window's worth starts exactly one window after the one before it.
    const windows = Math.max(0, Math.ceil(cost / this._capacity) - 1);
    const shortfall = cost - windows * this._capacity - this._available(at);
    if (shortfall <= 0) return windows * this._perMs;
    // Finds the start whose expiry covers the shortfall.
    let low = this.#oldest;
    for (let high = this.#times.length - 1; low < high;) {
      const middle = (low + high) >>> 1;
      if ((this.#totals[middle] as number) - this.#expired >= shortfall) high = middle;
      else low = middle + 1;
    }
    return (windows + 1) * this._perMs - (at - (this.#times[low] as number));
  }

  /**
   * How long from `at` until the last of these calls could start, taken in order. A call cannot be
   * split to fill what is left of a window, so this may be longer than `_waitMs` of their sum.
   */
  _waitInOrderMs(costs: readonly number[], at: number): number {
    const planned: { total: number; waitMs: number }[] = [];
    let total = 0;
    let waitMs = 0;
    let expiring = 0;
    for (const cost of costs) {
      total += cost;
      if (total <= this._capacity) waitMs = this._waitMs(total, at);
      // Beyond one window's worth, a call waits for an earlier call in this list to expire.
      for (let call; (call = planned[expiring]); expiring++) {
        if (total > this._capacity) waitMs = Math.max(waitMs, call.waitMs + this._perMs);
        if (call.total >= total - this._capacity) break;
      }
      planned.push({ total, waitMs });
    }
    return waitMs;
  }

  _spend(cost: number, at: number): void {
    if (!cost) return;
    this.#times.push(at);
    this.#totals.push((this.#spent += cost));
  }

  /** Lowers every later total, so it takes time in proportion to the calls that started since. */
  _refund(amount: number, spentAt: number, at: number): void {
    this._available(at);
    const totals = this.#totals;
    let index = totals.length - 1;
    while (index >= this.#oldest && (this.#times[index] as number) > spentAt) index--;
    if (index < this.#oldest) return;
    const total = Math.max(this.#expired, (totals[index] as number) - amount);
    const refunded = (totals[index] as number) - total;
    for (let i = index + 1; i < totals.length; i++) (totals[i] as number) -= refunded;
    // Calls that started at the same time cannot be told apart, so the refund may span several.
    for (let i = index; i >= this.#oldest && (totals[i] as number) > total; i--) totals[i] = total;
    this.#spent -= refunded;
    // Drop starts at the end that cost nothing any more, or those of rejected calls would pile up.
    while (totals.length > this.#oldest && totals.at(-1) === (totals.at(-2) ?? this.#expired)) {
      totals.pop();
      this.#times.pop();
    }
  }

  /**
   * Takes over what `old` has spent. Returns the time until which starts that `old` has forgotten
   * would still count here.
   */
  _migrateFrom(old: QuotaAlgorithm, at: number): number {
    const spent = old._capacity - old._available(at);
    if (old instanceof SlidingWindow) {
      this.#times = old.#times.slice(old.#oldest);
      this.#totals = old.#totals.slice(old.#oldest).map((total) => total - old.#expired);
      this.#spent = spent;
    } else this._spend(spent, at);
    this._forgottenAt = old._forgottenAt;
    return old._forgottenAt + this._perMs;
  }
}

/**
 * A token bucket: it starts full with `burst` tokens, and refills evenly by `limit` in each
 * `perMs`. It takes constant memory and can space calls evenly, but one period may hold as much as
 * `burst + limit`. The refill is computed from the time that has passed, so it needs no timer.
 */
export class TokenBucket implements Quota {
  /**
   * The tokens missing from a full bucket at the time `#asOf`, multiplied by `perMs`. In that unit
   * a millisecond refills exactly `limit`, so whole milliseconds cause no rounding.
   */
  #debt = 0;
  #asOf = -Infinity;
  /** The last time that a call found it full. */
  #fullAt = -Infinity;

  constructor(
    readonly _capacity: number,
    readonly _limit: number,
    readonly _perMs: number,
  ) {}

  /** How long it takes to fill. */
  get _spanMs(): number {
    return (this._capacity * this._perMs) / this._limit;
  }

  /** A bucket keeps no log, so every start up to the latest counts as forgotten. */
  get _forgottenAt(): number {
    return this.#asOf;
  }

  #debtAt(at: number): number {
    return Math.max(0, this.#debt - (at - this.#asOf) * this._limit);
  }

  _available(at: number): number {
    return Math.floor(this._capacity - this.#debtAt(at) / this._perMs);
  }

  _waitMs(cost: number, at: number): number {
    return Math.max(0, this.#debtAt(at) + (cost - this._capacity) * this._perMs) / this._limit;
  }

  _spend(cost: number, at: number): void {
    const debt = this.#debtAt(at);
    if (!debt) this.#fullAt = at;
    this.#debt = debt + cost * this._perMs;
    this.#asOf = at;
  }

  _refund(amount: number, spentAt: number): void {
    if (spentAt >= this.#fullAt) this.#debt = Math.max(0, this.#debt - amount * this._perMs);
  }

  /**
   * Takes over what `old` has spent. Returns the time until which starts that `old` has forgotten
   * would still count here.
   */
  _migrateFrom(old: QuotaAlgorithm, at: number): number {
    if (old instanceof TokenBucket) {
      this.#debt = (old.#debtAt(at) / old._perMs) * this._perMs;
      if (old.#asOf > -Infinity) this.#asOf = at;
      this.#fullAt = old.#fullAt;
      // If the new rate is no lower, earlier calls would have left no more debt, so nothing is
      // lost.
      if (this._limit * old._perMs >= old._limit * this._perMs) return -Infinity;
    } else {
      const spent = old._capacity - old._available(at);
      if (spent || old._forgottenAt > -Infinity) this._spend(spent, at);
    }
    return old._forgottenAt + this._spanMs;
  }
}
