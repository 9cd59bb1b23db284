import { LinkedList, type Linked } from '../../engine/index.js';

/**
 * A real queue slows its callers down, even if it has no limit. A shadow queue does not, so it
 * could grow for ever. A call that finds this many ahead of it is not kept, and is never charged.
 */
const MAX_SIZE = 100_000;

/** A call that ran at once under `observeOnly`, but would otherwise have waited. */
export interface ShadowCall<Charge> extends Linked<ShadowCall<Charge>> {
  _cost: number;
  /** When it was expected to leave the queue, if the limit gave a time. */
  readonly _dueAt: number;
  /** When it was charged, which a refund needs to know. Unset while it is in the queue. */
  _charge: Charge | undefined;
}

/**
 * The queue that a rate limit simulates under `observeOnly`. Every call runs at once then, but to
 * report which calls it would reject, the limit must know how long its queue would have been.
 *
 * Nothing waits on this queue, so it has no timer, and it ignores priorities. The limit charges the
 * calls at the front when it next uses its quota, and takes them out with `_remove`. `Charge` is
 * that limit's record of a charge.
 */
export class ShadowQueue<Charge> {
  _size = 0;
  /** The sum of the calls' costs. */
  _cost = 0;
  readonly #calls = new LinkedList<ShadowCall<Charge>>();

  /** `_noCharge` is recorded for a call that leaves the queue without being charged. */
  constructor(private readonly _noCharge: Charge) {}

  get _first(): ShadowCall<Charge> | undefined {
    return this.#calls._first;
  }

  _add(cost: number, dueAt = Infinity): ShadowCall<Charge> {
    const call: ShadowCall<Charge> = {
      _cost: cost,
      _dueAt: dueAt,
      _charge: undefined,
      _previous: undefined,
      _next: undefined,
    };
    if (this._size < MAX_SIZE) {
      this.#calls._push(call);
      this._size++;
      this._cost += cost;
    } else call._charge = this._noCharge;
    return call;
  }

  /** Corrects the cost of a call that is still in the queue. */
  _correctCost(call: ShadowCall<Charge>, change: number): void {
    call._cost += change;
    this._cost += change;
  }

  /** Takes a call out of the queue, if it is still there, and records how it was charged. */
  _remove(call: ShadowCall<Charge>, charge = this._noCharge): void {
    if (call._charge !== undefined) return;
    call._charge = charge;
    this.#calls._remove(call);
    this._size--;
    this._cost -= call._cost;
  }

  /** Drops every call without charging it. */
  _clear(): void {
    while (this._first) this._remove(this._first);
  }
}
