import {
  checkOptions,
  FINITE,
  getAttribute,
  now,
  setAttribute,
  type CallAttribute,
  type CallContext,
} from '../../engine/index.js';
import type { RetryBudget, SpendableBudget } from '../shared/budget.js';
import { RollingWindow } from '../shared/rolling-window.js';

export interface RetryBudgetOptions {
  /**
   * How many retries or hedges each call earns. For example, 0.1 allows one for every ten calls.
   * Default: 0.1.
   */
  ratio?: number;
  /**
   * How many retries or hedges are allowed each second on top of `ratio`, so that a client with few
   * calls can still retry. Default: 5.
   */
  minPerSecond?: number;
}

/** Caps the extra load of the retries and hedges that share it. Pass it as their `budget`. */
export function retryBudget(options: RetryBudgetOptions = {}): RetryBudget {
  checkOptions('retryBudget', options, { ratio: FINITE, minPerSecond: FINITE });
  const { ratio = 0.1, minPerSecond = 5 } = options;
  return new CreditBudget({ ratio, minPerSecond });
}

/** The budgets that have credited a call. */
const CREDITED: CallAttribute<SpendableBudget[]> = 'creditedBudgets';

/** How long unspent credit is kept. */
const CREDIT_TTL_MS = 10_000;

/** Rounds down, allowing for floating point, in which ten additions of 0.1 give just under 1. */
const wholeCredits = (credit: number): number => Math.floor(credit + 1e-9);

/**
 * A retry budget in the style of Finagle's. A retry or a hedge costs one credit, which comes from
 * one of two sources:
 *
 * - Each call earns `ratio` credits, which expire after ten seconds. These are spent first.
 * - The reserve is a token bucket that gains `minPerSecond` credits a second. It holds ten seconds'
 *   worth, or one credit if that is more.
 *
 * A limit on the attempts of each call still multiplies the load on a dependency that is down. A
 * budget bounds the extra load as a share of all calls, and has no effect while faults are rare.
 */
class CreditBudget implements SpendableBudget {
  /** The recent calls, with a mark for each retry or hedge that was paid from their credit. */
  readonly #recent = new RollingWindow(CREDIT_TTL_MS);
  /** The unspent credit that calls have earned. */
  #earned = 0;
  /**
   * The credit in the reserve. It starts full, since the first update clamps it to its capacity.
   */
  #reserve = Infinity;
  #updatedAt: number | undefined;

  constructor(readonly _settings: Required<RetryBudgetOptions>) {}

  get available(): number {
    this.#update();
    return wholeCredits(this.#earned) + wholeCredits(this.#reserve);
  }

  _deposit(context: CallContext): void {
    // A call earns credit only once. It may get here again through another policy that shares the
    // budget, or through an inner policy on each retry.
    const credited = getAttribute(context, CREDITED);
    if (credited?.includes(this)) return;
    setAttribute(context, CREDITED, credited ? [...credited, this] : [this]);
    this.#recent._add(now(), 1, 0);
    this.#earned += this._settings.ratio;
  }

  _withdraw(): boolean {
    const at = this.#update();
    if (wholeCredits(this.#earned) > 0) {
      this.#earned--;
      this.#recent._add(at, 0, 1);
    } else if (wholeCredits(this.#reserve) > 0) this.#reserve--;
    else return false;
    return true;
  }

  /** Expires old credit and refills the reserve. Returns the current time. */
  #update(): number {
    const { ratio, minPerSecond } = this._settings;
    const recent = this.#recent;
    const at = now();
    recent._expire(at);
    // The window only caps the earned credit. If the credit were computed from the window alone, a
    // burst of retries would be refunded all at once when it left the window, and a long outage
    // would get that burst again every ten seconds.
    this.#earned = Math.max(0, Math.min(this.#earned, ratio * recent._total - recent._marked));
    const maxReserve = minPerSecond && Math.max(1, (minPerSecond * CREDIT_TTL_MS) / 1000);
    const elapsedMs = Math.max(0, at - (this.#updatedAt ?? at));
    this.#reserve = Math.min(maxReserve, this.#reserve + (minPerSecond * elapsedMs) / 1000);
    return (this.#updatedAt = at);
  }
}
