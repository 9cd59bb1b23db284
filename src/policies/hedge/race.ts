// Hedged requests: if an attempt has not finished after a delay, another is started in parallel,
// and the first good outcome wins. This trades some extra load for lower tail latency. With the
// delay at the 95th percentile, for example, only about 5% of calls are sent twice.
//
// A fault starts the next attempt at once. Each attempt has a cancel scope of its own, so that the
// losers can be aborted without touching the winner, whose body may still be streaming.
import {
  abortError,
  cancelAnnouncement,
  CancelScope,
  capture,
  closeScope,
  dependsOn,
  isThenable,
  recordGiveUp,
  startAttempt,
  startWaitLimit,
  thrown,
  trackBranch,
  unregister,
  unwrap,
  type AbortRegistration,
  type CallContext,
  type GiveUpEvent,
  type HedgeEvent,
  type Hook,
  type Next,
  type Outcome,
  type PolicyBase,
} from '../../engine/index.js';
import { retryAfterOf } from '../../faults/retry-after.js';
import type { SpendableBudget } from '../shared/budget.js';
import { outranks, wasRejectedLocally, type EndedAttempt } from './failure-ranking.js';
import { FirstAttemptSampler, type PercentileEstimator } from './percentile-estimator.js';

/** What a race needs from its policy's settings. */
export interface RaceRules {
  readonly _hedges: number;
  readonly _budget: SpendableBudget | undefined;
  readonly _onHedge: Hook<HedgeEvent> | undefined;
  readonly _estimator: PercentileEstimator | undefined;
  /** The `action` option, which runs for each hedge in place of `next`. */
  readonly _hedgeAction: Next | undefined;
  _delayMs(attempt: number, context: CallContext): number;
}

/** The attempts of one hedged call. */
export class HedgeRace {
  readonly _result: Promise<unknown>;
  #resolve!: (outcome: Outcome) => void;
  /** The call's outcome, once it has one. */
  #outcome: Outcome | undefined;
  /** The failure that the call ends with if no attempt wins. */
  #keptFailure: EndedAttempt | undefined;
  /** The attempts that are running, or whose outcome the `handle` predicate is still checking. */
  readonly #running = new Set<CancelScope>();
  /** How many hedges are waiting for `onHedge` to finish before they start. */
  #awaitingHook = 0;
  /** How many attempts have started or are waiting for `onHedge`. */
  #attempts = 1;
  #mayHedge = true;
  #giveUpReason: GiveUpEvent['reason'] | undefined;
  #stopTimer: (() => void) | undefined;
  readonly #abortRegistration: AbortRegistration | undefined;
  /** Times the first attempt, if the delay is a percentile. */
  readonly #sampler: FirstAttemptSampler | undefined;

  constructor(
    private readonly _policy: PolicyBase,
    private readonly _rules: RaceRules,
    private readonly _next: Next,
    private readonly _context: CallContext,
  ) {
    this._result = new Promise<Outcome>((resolve) => (this.#resolve = resolve)).then(unwrap);
    this.#sampler = _rules._estimator && new FirstAttemptSampler(_rules._estimator);
    this.#abortRegistration = _context._scope?._register(() => this.#stopHedging());
    void this.#runAttempt(_next, 1);
  }

  /** Whether no attempt is running or about to. */
  get #isIdle(): boolean {
    return !this.#running.size && !this.#awaitingHook;
  }

  async #runAttempt(run: Next, attempt: number): Promise<void> {
    const scope = new CancelScope(this._context._scope);
    const context = this._context._deriveAttempt(attempt, scope);
    if (attempt > 1) startAttempt(context);
    this.#running.add(scope);
    trackBranch(this._context, 1);
    const running = capture(run(context));
    if (attempt === this.#attempts) this.#scheduleHedge();
    const outcome = await running;
    trackBranch(this._context, -1);

    // The predicate is not asked about a loser or about a cancelled attempt's error. Neither can
    // win.
    let isFault = !!this.#outcome || (outcome.threw && scope.aborted);
    try {
      const matched = isFault || this._policy._failurePredicate?.matches(outcome);
      isFault = !!(isThenable(matched) ? await matched : matched);
    } catch (error) {
      this.#finish(thrown(error));
    }
    const canWin = !isFault && !wasRejectedLocally(outcome);
    if (attempt === 1) this.#sampler?._stop(canWin);
    this.#running.delete(scope);
    closeScope(scope, context, outcome.threw ? undefined : outcome.value);

    const ended = { _context: context, _outcome: outcome };
    if (this.#outcome) this.#discard(ended);
    else if (canWin) this.#finish(outcome);
    else await this.#onFailure(ended, isFault);
  }

  /**
   * Handles an attempt that cannot win. `isFault` is false for a local rejection that `handle` does
   * not match, which starts no hedge.
   */
  async #onFailure(failure: EndedAttempt, isFault: boolean): Promise<void> {
    let unwanted: EndedAttempt | undefined = failure;
    try {
      if (!this.#keptFailure || outranks(failure, this.#keptFailure, this.#isIdle)) {
        unwanted = this.#keptFailure;
        this.#keptFailure = failure;
      }
    } catch (error) {
      this.#finish(thrown(error));
    }
    if (isFault) await this.#hedge(failure._outcome);
    // This comes after the hedge, so that `onHedge` can still read the body of a failed response.
    if (unwanted) this.#discard(unwanted);
    if (!this.#isIdle) cancelAnnouncement(failure._context);
    this.#failIfIdle();
  }

  #failIfIdle(): void {
    if (!this.#isIdle || !this.#keptFailure) return;
    const outcome = this.#keptFailure._outcome;
    const scope = this._context._scope;
    const reason = !this.#outcome && this.#giveUpReason;
    if (reason) recordGiveUp(this._context, reason, this._policy.name, outcome);
    // A cancelled call must reject, even if the kept failure is a returned value such as a 503.
    this.#finish(scope?.aborted && !outcome.threw ? thrown(scope.reason) : outcome);
  }

  #scheduleHedge(): void {
    if (!this.#mayHedge || this.#attempts > this._rules._hedges) return;
    const onDue = (): void => {
      this.#sampler?._markOverdue();
      void this.#hedge(undefined);
    };
    try {
      const ms = this._rules._delayMs(this.#attempts + 1, this._context);
      // An estimate of 0 comes from a coarse clock, and does not mean that all calls are slow.
      if (ms === 0 && !this._rules._estimator) onDue();
      else this.#stopTimer = startWaitLimit(ms, onDue);
    } catch (error) {
      this.#finish(thrown(error));
    }
  }

  /** Starts a hedge if one is allowed: after `fault`, or else because the others are slow. */
  async #hedge(fault: Outcome | undefined): Promise<void> {
    if (!this.#mayHedge) return;
    this.#stopTimer?.();
    try {
      // A fault that asks for a wait rules out all further hedges. This is checked before the other
      // reasons, because it must also stop a hedge that is already waiting for `onHedge`.
      if (fault && this.#hasRetryAfter(fault)) this.#mayHedge = false;
      const reason = this.#reasonNotToHedge(fault);
      if (reason) {
        this.#giveUp(reason, fault);
        return;
      }

      const attempt = ++this.#attempts;
      const event = { type: 'hedge', attempt, outcome: fault } as const;
      const hookResult = this._policy._emitAndRunHook(this._context, event, this._rules._onHedge);
      if (isThenable(hookResult)) {
        this.#awaitingHook++;
        await hookResult;
        this.#awaitingHook--;
      }
      if (this.#mayHedge) void this.#runAttempt(this._rules._hedgeAction ?? this._next, attempt);
      else this.#failIfIdle();
    } catch (error) {
      this.#finish(thrown(error));
    }
  }

  #hasRetryAfter(fault: Outcome): boolean {
    // The wait in an inner policy's rejection applies to that policy alone, and a hedge that runs
    // the `action` option does not go through it.
    if (this._rules._hedgeAction && wasRejectedLocally(fault)) return false;
    return retryAfterOf(fault) !== undefined;
  }

  /** The budget is checked last, because a successful check withdraws from it. */
  #reasonNotToHedge(fault: Outcome | undefined): GiveUpEvent['reason'] | undefined {
    if (this.#attempts > this._rules._hedges) return 'exhausted';
    if (!this.#mayHedge) return 'retry-after';
    if (!this._context.canRepeat(this.#isIdle ? fault : undefined)) return 'not-repeatable';
    if (this._rules._budget && !this._rules._budget._withdraw()) return 'budget';
    return undefined;
  }

  #giveUp(reason: GiveUpEvent['reason'], outcome: Outcome | undefined): void {
    this.#giveUpReason = reason;
    // Running out of hedges is not reported while an attempt may still succeed.
    if (reason === 'exhausted' && !this.#isIdle) return;
    const attempt = this.#attempts;
    this._policy._emit(this._context, { type: 'give-up', attempt, reason, outcome });
  }

  #stopHedging(): void {
    this.#mayHedge = false;
    this.#stopTimer?.();
    this.#sampler?._stop(false);
  }

  /**
   * Discards an attempt's outcome, unless the outcome that the call keeps depends on it. Two
   * attempts may return the very same object, which must then not be disposed of.
   */
  #discard({ _context: context, _outcome: outcome }: EndedAttempt): void {
    const kept = this.#outcome ?? this.#keptFailure?._outcome;
    if (!kept || !dependsOn(kept, outcome)) this._policy._discard(context, outcome);
  }

  #finish(outcome: Outcome): void {
    if (this.#outcome) return;
    this.#outcome = outcome;
    this.#stopHedging();
    unregister(this.#abortRegistration);
    this.#resolve(outcome);
    if (this.#running.size) {
      const reason = abortError('Another attempt ended the call');
      for (const loser of this.#running) loser._abort(reason);
    }
    if (this.#keptFailure) this.#discard(this.#keptFailure);
  }
}
