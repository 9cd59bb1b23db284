import { LinkedList, type Linked } from '../../engine/index.js';
import type { Quota } from './quota.js';

/** Real callers would be slowed by an endless queue. These are not, so it needs an end. */
const MOST_TURNS = 100_000;

interface Turn extends Linked<Turn> {
  _cost: number;
  _spentAt: number | undefined;
}

/**
 * The queue that `observeOnly` imagines. Its calls have already run, and each is charged at the
 * time that it would have started. Nothing waits on it, so it has no timer.
 */
export class Rehearsal {
  _size = 0;
  _cost = 0;
  readonly #turns = new LinkedList<Turn>();
  #asOf = 0;

  /** Must follow `_catchUp` for the same time. */
  _join(cost: number, at: number): Turn {
    const turn: Turn = { _cost: cost, _spentAt: undefined, _previous: undefined, _next: undefined };
    this.#asOf = at;
    if (this._size < MOST_TURNS) {
      this.#turns._push(turn);
      this._size++;
      this._cost += cost;
    } else turn._spentAt = -Infinity;
    return turn;
  }

  /** Corrects the cost of a call whose turn is still to come. */
  _amend(turn: Turn, change: number): void {
    turn._cost += change;
    this._cost += change;
  }

  /** Charges the calls whose turn has come by `at`. Must precede any other use of the quota. */
  _catchUp(quota: Quota, at: number): void {
    for (let turn; (turn = this.#turns._first);) {
      const startsAt =
        this.#asOf + quota._waitMs(Math.min(turn._cost, quota._capacity), this.#asOf);
      this.#asOf = Math.min(startsAt, at);
      if (startsAt > at) return;
      quota._spend(turn._cost, startsAt);
      this.#remove(turn, startsAt);
    }
  }

  _clear(): void {
    while (this.#turns._first) this.#remove(this.#turns._first, -Infinity);
  }

  #remove(turn: Turn, spentAt: number): void {
    turn._spentAt = spentAt;
    this.#turns._remove(turn);
    this._size--;
    this._cost -= turn._cost;
  }
}
