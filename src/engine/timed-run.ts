// How a time limit works, for `timeout` and for a custom policy's `next({ timeoutMs })`.
//
// A run gets a cancel scope of its own, whose deadline `remainingMs` shows, and one timer. When the
// timer fires, the scope is aborted with a `TimeoutRejectedError`, which aborts the action's
// signal. JavaScript cannot stop a running function, so there are two ways to go on, named as in
// Polly:
//
// - A pessimistic timeout rejects at once. It abandons the action, and discards whatever that gives
//   later. This is the default, because it also protects the caller of an action that ignores its
//   signal.
// - An optimistic timeout trusts the action to stop, and waits for it. A late result is returned,
//   and a late error becomes the `cause` of a `TimeoutRejectedError`.
//
// If the event loop was blocked when the timer was due, the abort comes a little later than that,
// so that a response which has already arrived is read first. See `stallGraceMs`.
import type { CallContext } from './call.js';
import { CancelScope, type AbortListener } from './cancellation.js';
import { TimeoutRejectedError } from './errors.js';
import type { Hook, TimeoutEvent } from './events.js';
import { capture, getProperty, thrown } from './outcome.js';
import type { PolicyBase } from './policy-base.js';
import { isQueued, queuedMs } from './queue-time.js';
import { closeScope, type Next } from './run.js';
import { now, stallGraceMs, startStallTolerantTimer, startTimer } from './time.js';
import { latestAttempt, recordDecision } from './timeline-attempts.js';
import { callDetails } from './call-details.js';
import { timelineOf } from './timeline.js';

/** How the time of an expired timeout was spent. Breakers read it to decide whose fault it was. */
export interface Expiry {
  /** The time limit. */
  readonly _ms: number;
  /** How much of it was queue time. */
  readonly _queuedMs: number;
  /** Whether the call was still queued when the time ran out. */
  readonly _wasQueued: boolean;
  /** True until the run that timed out has ended. */
  _stillRunning: boolean;
}

/** The expiry behind an error, if it is one of our timeouts. */
export const expiryOf = (error: unknown): Expiry | undefined =>
  getProperty(error, '_expiry') as Expiry | undefined;

/** The policy in whose name a run times out. */
type TimingPolicy = PolicyBase & { readonly _onTimeout?: Hook<TimeoutEvent> };

/**
 * One run under a time limit. Every call makes one, so it uses bound methods and plain fields,
 * which cost less than closures and `#private` ones.
 */
export class TimedRun {
  protected readonly _scope: CancelScope;
  /** The context of what runs inside the time limit. */
  protected readonly _innerContext: CallContext;
  protected _stopTimer: (() => void) | undefined = undefined;
  private _running: Promise<unknown> | undefined = undefined;
  /** Rejects a pessimistic timeout's promise without waiting for the action. */
  private _abandon: AbortListener | undefined = undefined;
  /** Set when the time has run out. */
  private _expiry: Expiry | undefined = undefined;

  constructor(
    private readonly _policy: TimingPolicy,
    protected readonly _context: CallContext,
    protected readonly _ms: number,
    private readonly _pessimistic: boolean,
  ) {
    const startedAt = now();
    const due = startedAt + _ms;
    _context._call._startedAt ??= startedAt;
    this._scope = new CancelScope(_context._scope, due);
    this._innerContext = _context._derive(this._scope);
    if (_ms < Infinity) this._stopTimer = startTimer(_ms, this._onTimer.bind(this, due));
  }

  _start(next: Next): Promise<unknown> {
    const running = next(this._innerContext).then(
      this._onValue.bind(this),
      this._onError.bind(this),
    );
    this._running = running;
    let result = running;
    if (this._pessimistic) {
      result = new Promise((resolve, reject) => {
        this._abandon = reject;
        // Passed as they are, so that V8 can follow the chain and show the caller in stack traces.
        running.then(resolve, reject);
      });
    }
    this._scope._onAbort = this._onAbort.bind(this);
    // The action may have cancelled its own call before it returned.
    if (this._scope.aborted) this._onAbort(this._scope.reason);
    return result;
  }

  private _onValue(value: unknown): unknown {
    this._end(value);
    return value;
  }

  private _onError(error: unknown): never {
    this._end();
    const isLateError = !!this._expiry && error !== this._scope.reason;
    throw isLateError && !this._pessimistic ? this._timeoutError({ cause: error }) : error;
  }

  /** The scope was aborted, either by this timeout or from further out. */
  private _onAbort(reason: unknown): void {
    this._stopTimer?.();
    this._abandon?.(reason);
  }

  private _end(result?: unknown): void {
    this._stopTimer?.();
    if (this._expiry) this._expiry._stillRunning = false;
    closeScope(this._scope, this._context, result);
    if (this._pessimistic && this._scope.aborted) this._discardLateOutcome();
  }

  /**
   * Discards what an abandoned run gives in the end. The `timeout` event handed the same promise to
   * `onTimeout`, and a handler that was added there runs before this one.
   */
  private _discardLateOutcome(): void {
    const running = this._running as Promise<unknown>;
    void capture(running).then((late) => this._policy._discard(this._context, late));
  }

  /**
   * If the timer is late because the event loop stalled, a response may be waiting to be read. The
   * run then gets a short grace period.
   */
  private _onTimer(due: number): void {
    const graceMs = stallGraceMs(this._ms, due);
    if (graceMs) this._stopTimer = startStallTolerantTimer(graceMs, () => this._onDeadline());
    else this._onDeadline();
  }

  /** The time is up. The standard HTTP policy's `TimedAttempt` overrides this to give more. */
  protected _onDeadline(): void {
    this._expire(queuedMs(this._innerContext));
  }

  /** Times the run out. `queuedForMs` is how much of the time limit went on queue time. */
  protected _expire(queuedForMs: number): void {
    const { _policy: policy, _context: context, _ms: ms } = this;
    this._expiry = {
      _ms: ms,
      _queuedMs: queuedForMs,
      _wasQueued: isQueued(this._innerContext),
      _stillRunning: true,
    };
    // Naming the call lets the breakers inside tell its own timeout from a cancellation.
    this._scope._abort(this._timeoutError(), context._call);
    const abandoned = this._pessimistic ? this._running : undefined;
    policy._emit(context, { type: 'timeout', timeoutMs: ms, abandoned }, policy._onTimeout);
  }

  private _timeoutError(details?: ErrorOptions): TimeoutRejectedError {
    const what = `timed out after ${this._ms} ms${this._timeInQueue()}`;
    const error = timeoutError(this._context, this._policy.name, what, details);
    return Object.defineProperty(error, '_expiry', { value: this._expiry });
  }

  /** Tells the reader of the error that the dependency did not have all of that time. */
  private _timeInQueue(): string {
    const expiry = this._expiry as Expiry;
    const timeline = timelineOf(this._context);
    // An expiry's queue time includes backoffs, which nobody would call a queue.
    if ([timeline, timeline._nested].some((each) => each?._isBackingOff)) return '';
    if (expiry._wasQueued) return ', while waiting in a queue';
    const attemptMs = latestAttempt(timeline, this._context)?._queuedMs ?? 0;
    const ms = Math.floor(Math.min(expiry._queuedMs, attemptMs));
    return ms ? `, ${ms} ms of it in a queue` : '';
  }
}

/** Makes the error of a time limit that has run out. The call's timeline knows that as `limit`. */
export function timeoutError(
  context: CallContext,
  policy: string,
  what: string,
  details?: ErrorOptions,
  limit = policy,
): TimeoutRejectedError {
  const message = `${policy}: ${what}${callDetails(context, policy)}`;
  const error = new TimeoutRejectedError(message, { ...details, policy });
  recordDecision(context, 'timeout', limit, thrown(error));
  return (timelineOf(context)._timeoutError = error);
}
