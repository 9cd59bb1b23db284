import {
  dependsOn,
  errorOrValue,
  forgetNestedFallbacks,
  getProperty,
  isThenable,
  now,
  openStreamOf,
  returned,
  runPolicy,
  setAttribute,
  thrown,
  unwrap,
  withdrawOutcome,
  type CallContext,
  type GiveUpEvent,
  type Next,
  type Outcome,
  type PolicyBase,
} from '../../engine/index.js';
import { retryAfterOf } from '../../faults/retry-after.js';
import type { SpendableBudget } from '../../policies/shared/budget.js';
import { NEXT_TARGET_AVAILABLE } from '../../policies/shared/failover-hint.js';
import { Attempt } from './attempt.js';
import { isRefused } from './health.js';
import type { Member } from './member.js';
import type { FailoverOptions } from './options.js';
import type { Roster } from './roster.js';
import { nextStop, noteAttempt } from './route.js';
import type { Stopwatch } from './stopwatch.js';

/** What a journey needs of its failover. */
export interface Host extends PolicyBase {
  readonly _settings: Required<Pick<FailoverOptions, 'pick' | 'trip' | 'breakMs'>> & {
    budget: SpendableBudget | undefined;
  };
  readonly _options: Pick<FailoverOptions, 'onFailover'>;
  readonly _roster: Roster;
  readonly _stopwatch: Stopwatch;
}

/** Whether the caller should hear of `later`: the last that ran, or else the shortest refusal. */
function supersedes(later: Outcome, earlier: Outcome): boolean {
  if (!isRefused(later)) return true;
  if (!isRefused(earlier)) return false;
  const isIsolated = getProperty(errorOrValue(later), 'code') === 'LORIKEET_CIRCUIT_ISOLATED';
  return !isIsolated && (retryAfterOf(later) ?? 0) <= (retryAfterOf(earlier) ?? Infinity);
}

/** One pass of a call through a failover: from target to target, until one answers. */
export class Journey {
  /** What the caller gets if no further target runs the call. */
  private _kept: Outcome | undefined = undefined;
  private _visits = 0;

  constructor(
    private readonly _host: Host,
    private readonly _next: Next,
    private readonly _context: CallContext,
  ) {}

  _visit(member: Member): Promise<unknown> {
    return this._start(this._plan(member));
  }

  /** From here on a hedge's other attempts keep away from the target. */
  private _plan(member: Member): Attempt {
    const attempt = new Attempt(this._host, member);
    noteAttempt(this._context, attempt);
    return attempt;
  }

  private _start(attempt: Attempt, isLastResort = attempt._member._isOut()): Promise<unknown> {
    const { _health: health, _policy: policy } = attempt._member;
    const layer = this._context._deriveInside(attempt);
    const inside: Next = policy ? (context) => runPolicy(policy, this._next, context) : this._next;
    if (this._host._settings.pick === 'fastest') this._host._stopwatch._start(attempt, layer);
    this._visits++;
    attempt._begin();
    const running = isLastResort
      ? health._runWhileOut(inside, layer)
      : runPolicy(health, inside, layer);
    // A cancelled action may never end, and must not make its target look busy for good.
    attempt._watch = layer._scope?._register((reason) =>
      this._settle(attempt, layer, thrown(reason)),
    );
    return running.then(
      (value) => this._onOutcome(attempt, layer, returned(value)),
      (error: unknown) => this._onOutcome(attempt, layer, thrown(error)),
    );
  }

  private _settle(attempt: Attempt, layer: CallContext, outcome: Outcome): void {
    if (!attempt._awaited) return;
    attempt._settle();
    const { _settings: settings, _stopwatch: stopwatch } = this._host;
    if (settings.pick === 'fastest') stopwatch._stop(attempt, layer, outcome);
    const stream = !outcome.threw && openStreamOf(layer, outcome.value);
    if (stream) stream._onEnd(() => attempt._end());
    else attempt._end();
  }

  private _onOutcome(attempt: Attempt, layer: CallContext, outcome: Outcome): unknown {
    this._settle(attempt, layer, outcome);
    this._keep(outcome);
    if (attempt._failedWith(outcome) || isRefused(outcome)) return this._moveOn(attempt, outcome);
    if (outcome.threw) throw outcome.error;
    attempt._member._served++;
    this._host._emit(this._context, { type: 'served', target: attempt._targetName });
    return outcome.value;
  }

  private _keep(outcome: Outcome): void {
    const earlier = this._kept;
    if (earlier && !supersedes(outcome, earlier)) return;
    this._kept = outcome;
    if (earlier && !dependsOn(outcome, earlier)) this._host._discard(this._context, earlier);
  }

  private async _moveOn(from: Attempt, outcome: Outcome): Promise<unknown> {
    const { _host: host, _context: context } = this;
    const kept = this._kept as Outcome;
    let to: Attempt | undefined;
    let wasOut = false;
    try {
      context._throwIfAborted();
      const stop = this._decide(outcome, kept);
      if (typeof stop === 'string') {
        host._emit(context, { type: 'give-up', attempt: this._visits, reason: stop, outcome });
      } else {
        withdrawOutcome(context);
        to = this._plan(stop);
        wasOut = stop._isOut();
        const step = { from: from._targetName, target: to._targetName, outcome };
        const { onFailover } = host._options;
        const preparing = host._emitAndRunHook(context, { type: 'failover', ...step }, onFailover);
        if (isThenable(preparing)) await preparing;
        context._throwIfAborted();
        forgetNestedFallbacks(context);
      }
    } catch (error) {
      if (to) to._running = false;
      host._discard(context, kept);
      throw error;
    }
    if (!to) return this._giveUp(kept);
    // While a hook ran, the target may have been isolated or have asked for a wait.
    const member = to._member;
    return this._start(to, wasOut && member._isOut() && member._health._canBeLastResort(now()));
  }

  private _giveUp(kept: Outcome): unknown {
    // A refusal's wait is that of a target's own limit, of which the roster knows nothing.
    if (!isRefused(kept)) {
      const inMs = this._host._roster._restMs();
      setAttribute(this._context, NEXT_TARGET_AVAILABLE, {
        _errorOrValue: errorOrValue(kept),
        _inMs: inMs,
      });
    }
    return unwrap(kept);
  }

  /** The budget is asked last, so that it pays only for a move that will be made. */
  private _decide(outcome: Outcome, kept: Outcome): Member | GiveUpEvent['reason'] {
    const { _roster: roster, _settings: settings } = this._host;
    if (!this._context.canRepeat(outcome)) return 'not-repeatable';
    const member = nextStop(this._context, roster, !isRefused(kept));
    if (!member) return 'exhausted';
    // A move after a refusal adds no load.
    return !isRefused(outcome) && settings.budget?._withdraw() === false ? 'budget' : member;
  }
}
