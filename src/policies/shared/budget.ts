import { objectWithMethod, type CallContext, type SettingRule } from '../../engine/index.js';

/** Caps the extra load that the retries and hedges which share it may add. */
export interface RetryBudget {
  /** How many retries or hedges it would allow right now. */
  readonly available: number;
}

/** A budget as retries and hedges use it. */
export interface SpendableBudget extends RetryBudget {
  /** Credits a call that is about to make its first attempt. */
  _deposit(context: CallContext): void;
  /** Pays for one more attempt, if it can. */
  _withdraw(): boolean;
}

export const BUDGET = objectWithMethod(
  'a retryBudget()',
  (value: Partial<SpendableBudget>) => value._withdraw,
);

/** How `reconfigure` reads a policy's `budget`. */
export const BUDGET_SETTING: SettingRule = { _takes: 'budget', _optional: true };
