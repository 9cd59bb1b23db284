import {
  allErrorsExcept,
  capture,
  checkOptions,
  COUNT,
  delay,
  failurePredicateOf,
  forgetNestedFallbacks,
  FUNCTION,
  ignore,
  isBrokenCircuit,
  isThenable,
  MATCHER,
  needsTimer,
  openStreamOf,
  PolicyBase,
  resumeAfterWait,
  shorthand,
  STRING,
  trackWait,
  untilAborted,
  unwrap,
  withdrawOutcome,
  type Awaitable,
  type CallContext,
  type Fixed,
  type GiveUpEvent,
  type Hook,
  type Matcher,
  type Next,
  type Outcome,
  type Policy,
  type PolicyOptions,
  type RetryEvent,
  type Rules,
  type SettingRules,
  type Settings,
} from '../../engine/index.js';
import {
  BUDGET,
  BUDGET_SETTING,
  type RetryBudget,
  type SpendableBudget,
} from '../shared/budget.js';
import type { BackoffInput } from './backoff.js';

export interface RetryOptions<T = unknown> extends PolicyOptions {
  /** How many times to try again: 3 is four calls at most. May be `Infinity`. Default: 3. */
  retries?: number;
  /** Which outcomes to retry. Default: every error but a `BrokenCircuitError`. */
  handle?: Matcher<T>;
  /** Awaited before each retry and its wait. If it throws, the call fails with that error. */
  onRetry?: Hook<RetryEvent<NoInfer<T>>>;
  /** Retries only while this budget lasts. Default: none. */
  budget?: RetryBudget;
}

export const RETRY_RULES: Rules<RetryOptions> = {
  name: STRING,
  retries: COUNT,
  handle: MATCHER,
  onRetry: FUNCTION,
  budget: BUDGET,
};

/** Tries again at once. When retries run out, the last error or result comes back as it is. */
export function retry<T = unknown>(options?: number | RetryOptions<T>): Policy<Fixed<T>>;
export function retry(options: number | RetryOptions = {}, ...extra: unknown[]): Policy {
  const given = shorthand('retry', 'retries', options, extra);
  checkOptions('retry', given, RETRY_RULES);
  return new RetryPolicy('retry', given);
}

/** The wait before the next attempt, or the reason to make none. */
export type RetryDecision = number | GiveUpEvent['reason'];

/** Waits, in time that is not held against the dependency. */
function backOff(ms: number, context: CallContext): Promise<void> {
  trackWait(context, 1);
  return delay(ms, context._scope).finally(() => trackWait(context, -1));
}

export class RetryPolicy extends PolicyBase {
  declare readonly _settings: { retries: number; budget: SpendableBudget | undefined };

  readonly #onRetry: RetryOptions['onRetry'];

  constructor(kind: string, options: RetryOptions, ownSettings?: object) {
    const { name, retries = 3, handle, budget } = options;
    super(
      kind,
      name,
      { retries, budget, ...ownSettings },
      failurePredicateOf(handle, allErrorsExcept(isBrokenCircuit)),
    );

    this.#onRetry = options.onRetry;
  }

  override _settingRules(): SettingRules {
    return { budget: BUDGET_SETTING };
  }

  override _configure(settings: Settings): () => void {
    retry(settings);
    return ignore;
  }

  /** How long to wait before the next attempt, or why to make none. Without it there is no wait. */
  protected _nextDelay?(input: BackoffInput): Awaitable<RetryDecision>;

  _run(next: Next, context: CallContext): Promise<unknown> {
    this._settings.budget?._deposit(context);
    const first = context.attempt === 1 ? context : context._derive(undefined, 1);
    const running = this._onPossibleFault(next(first), (outcome) =>
      this.#retryLoop(next, first, outcome),
    );
    return context._call._streaming ? this.#offerToResume(running, next, context) : running;
  }

  /** A fault after the commit is a first attempt's fault again, since there has been progress. */
  async #offerToResume(
    running: Promise<unknown>,
    next: Next,
    context: CallContext,
  ): Promise<unknown> {
    const result = await running;
    openStreamOf(context, result)?._onFault(context, (inner, fault) =>
      this.#retryLoop(next, inner, fault),
    );
    return result;
  }

  async #retryLoop(next: Next, first: CallContext, outcome: Outcome): Promise<unknown> {
    let context = first;
    let previousDelayMs = 0;
    while (await this._isFault(context, outcome)) {
      const { attempt } = context;
      let delayMs: RetryDecision | undefined;
      try {
        const decision = this.#decide({ attempt, previousDelayMs, outcome, context });
        delayMs = this.#checkDeadlineAndBudget(
          isThenable(decision) ? await untilAborted(context._scope, decision) : decision,
          context,
        );
        if (typeof delayMs === 'string') {
          this._emit(context, { type: 'give-up', attempt, reason: delayMs, outcome });
          break;
        }
        withdrawOutcome(context);
        await this._emitAndRunHook(
          context,
          { type: 'retry', attempt, delayMs, outcome },
          this.#onRetry,
        );
      } finally {
        if (typeof delayMs !== 'string') this._discard(context, outcome);
      }
      if (needsTimer(delayMs, attempt)) await backOff(delayMs, first);
      previousDelayMs = delayMs;
      forgetNestedFallbacks(context);
      context = first._derive(undefined, attempt + 1);
      // A circuit around this policy may have opened during the wait.
      outcome = await capture(delayMs ? resumeAfterWait(next, context) : next(context));
    }
    return unwrap(outcome);
  }

  #decide(input: BackoffInput): Awaitable<RetryDecision> {
    if (input.attempt > this._settings.retries) return 'exhausted';
    if (!input.context.canRepeat(input.outcome)) return 'not-repeatable';
    return this._nextDelay?.(input) ?? 0;
  }

  /** The budget is asked last, so that it pays only for a retry that will be made. */
  #checkDeadlineAndBudget(decision: RetryDecision, context: CallContext): RetryDecision {
    if (typeof decision === 'string') return decision;
    const delayMs = Math.ceil(decision);
    // An endless wait stands if there is no deadline.
    const { remainingMs } = context;
    if (remainingMs < Infinity && delayMs >= remainingMs) return 'deadline';
    return this._settings.budget?._withdraw() === false ? 'budget' : delayMs;
  }
}
