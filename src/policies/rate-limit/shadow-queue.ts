import { LinkedList, type Linked } from '../../engine/index.js';
import type { Quota } from './quota.js';

/** Real callers would be slowed by an endless queue. These are not, so it needs an end. */
const MAX_SIZE = 100_000;

interface ShadowCall extends Linked<ShadowCall> {
  _cost: number;
  _spentAt: number | undefined;
}

/**
 * The queue that `observeOnly` imagines. Its calls have already run, and each is charged at the
 * time that it would have started. Nothing waits on it, so it has no timer.
 */
export class ShadowQueue {
  _size = 0;
  _cost = 0;
  readonly #calls = new LinkedList<ShadowCall>();
  #asOf = 0;

  /** Must follow `_catchUp` for the same time. */
  _add(cost: number, at: number): ShadowCall {
    const call: ShadowCall = {
      _cost: cost,
      _spentAt: undefined,
      _previous: undefined,
      _next: undefined,
    };
    this.#asOf = at;
    if (this._size < MAX_SIZE) {
      this.#calls._push(call);
      this._size++;
      this._cost += cost;
    } else call._spentAt = -Infinity;
    return call;
  }

  /** Corrects the cost of a call whose turn is still to come. */
  _correctCost(call: ShadowCall, change: number): void {
    call._cost += change;
    this._cost += change;
  }

  /** Charges the calls whose turn has come by `at`. Must precede any other use of the quota. */
  _catchUp(quota: Quota, at: number): void {
    for (let call; (call = this.#calls._first);) {
      const startsAt =
        this.#asOf + quota._waitMs(Math.min(call._cost, quota._capacity), this.#asOf);
      this.#asOf = Math.min(startsAt, at);
      if (startsAt > at) return;
      quota._spend(call._cost, startsAt);
      this.#remove(call, startsAt);
    }
  }

  _clear(): void {
    while (this.#calls._first) this.#remove(this.#calls._first, -Infinity);
  }

  #remove(call: ShadowCall, spentAt: number): void {
    call._spentAt = spentAt;
    this.#calls._remove(call);
    this._size--;
    this._cost -= call._cost;
  }
}
