import { LinkedList, now, type Linked } from '../../engine/index.js';
import type { QuotaRequest } from './decide.js';
import { entryFor } from './request.js';
import type { QuotaCharge } from './shared-quota.js';

/** Real callers would be slowed by an endless queue. Observed ones are not, so it needs an end. */
const MOST_TURNS = 100_000;

export interface Turn extends Linked<Turn> {
  _cost: number;
  /** When it was expected to come. */
  readonly _dueAt: number;
  /** Unset while it is still to come. */
  _charge?: QuotaCharge;
}

/**
 * The queue that `observeOnly` imagines. Its calls have run already, and nothing waits on it, so it
 * has no timer: a turn that has come is charged with the next command.
 */
export class ImaginedQueue {
  readonly _turns = new LinkedList<Turn>();
  #size = 0;
  #cost = 0;

  _join(cost: number, waitMs: number): Turn {
    const turn: Turn = { _cost: cost, _dueAt: now() + waitMs };
    this._turns._push(turn);
    this.#size++;
    this.#cost += cost;
    if (this.#size > MOST_TURNS) this._end(turn, { _at: -Infinity });
    return turn;
  }

  /** Corrects the cost of a call whose turn is still to come. */
  _amend(turn: Turn, change: number): void {
    turn._cost += change;
    this.#cost += change;
  }

  _end(turn: Turn, charge: QuotaCharge): void {
    if (turn._charge) return;
    turn._charge = charge;
    this._turns._remove(turn);
    this.#size--;
    this.#cost -= turn._cost;
  }

  /** Drops the turns that were due before this time, uncharged. */
  _forgetUpTo(at: number): void {
    for (let turn; (turn = this._turns._first) && turn._dueAt < at;) {
      this._end(turn, { _at: -Infinity });
    }
  }

  /** What goes ahead of the arrivals: the `first` turns, and then the rest as one. */
  _request(first: Turn[], capacity: number): QuotaRequest {
    const request = first.map((turn) => entryFor('waiter', Math.min(turn._cost, capacity)));
    const others = this.#size - first.length;
    const othersCost = first.reduce((rest, turn) => rest - turn._cost, this.#cost);
    return others ? [...request, entryFor('others', othersCost, others)] : request;
  }
}
