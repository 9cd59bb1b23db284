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
  /** How many retries or hedges each call earns: 0.1 is one for ten calls. Default: 0.1. */
  ratio?: number;
  /** How many more are allowed each second however few the calls are. Default: 5. */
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

/** Ten times 0.1 adds up to just under 1. */
const wholeCredits = (credit: number): number => Math.floor(credit + 1e-9);

class CreditBudget implements SpendableBudget {
  /** Recent calls; the marks are the retries that they paid for. */
  readonly #recent = new RollingWindow(CREDIT_TTL_MS);
  /** Credit from calls. */
  #earned = 0;
  /** Credit from time. It starts full. */
  #reserve = Infinity;
  #updatedAt: number | undefined;

  constructor(readonly _settings: Required<RetryBudgetOptions>) {}

  get available(): number {
    this.#update();
    return wholeCredits(this.#earned) + wholeCredits(this.#reserve);
  }

  _deposit(context: CallContext): void {
    // A call may come by again: through another policy, or through an inner one on each retry.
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

  #update(): number {
    const { ratio, minPerSecond } = this._settings;
    const recent = this.#recent;
    const at = now();
    recent._expire(at);
    // The window alone would hand back a burst of retries all at once when it expired, and a long
    // outage would get that burst every ten seconds. So it only caps what has been earned.
    this.#earned = Math.max(0, Math.min(this.#earned, ratio * recent._total - recent._marked));
    const maxReserve = minPerSecond && Math.max(1, (minPerSecond * CREDIT_TTL_MS) / 1000);
    const elapsedMs = Math.max(0, at - (this.#updatedAt ?? at));
    this.#reserve = Math.min(maxReserve, this.#reserve + (minPerSecond * elapsedMs) / 1000);
    return (this.#updatedAt = at);
  }
}
