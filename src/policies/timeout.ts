import {
  CancelScope,
  capture,
  checkOptions,
  closeScope,
  DURATION,
  either,
  FUNCTION,
  isQueued,
  now,
  oneOf,
  PolicyBase,
  queuedMs,
  resolveOption,
  shorthand,
  stallGraceMs,
  startStallTolerantTimer,
  startTimer,
  STRING,
  TimeoutRejectedError,
  type AbortListener,
  type CallContext,
  type Context,
  type Hook,
  type Next,
  type Policy,
  type PolicyOptions,
  type TimeoutEvent,
} from '../engine/index.js';
import type { Expiry } from './shared/timeout-attribution.js';

export interface TimeoutOptions extends PolicyOptions {
  /** How long what is inside may take. */
  ms: number | ((context: Context) => number);
  /**
   * Both abort the action's signal. `'pessimistic'` rejects on time whatever the action does;
   * `'optimistic'` waits for it, and returns a late success. Default: `'pessimistic'`.
   */
  strategy?: 'pessimistic' | 'optimistic';
  /** Called when the time is up. */
  onTimeout?: Hook<TimeoutEvent>;
}

/** Limits how long what is inside may take, and then rejects with a `TimeoutRejectedError`. */
export function timeout(options: number | TimeoutOptions): Policy;
export function timeout(options: number | TimeoutOptions, ...extra: unknown[]): Policy {
  return new TimeoutPolicy(shorthand('timeout', 'ms', options, extra));
}

class TimeoutPolicy extends PolicyBase {
  declare readonly _settings: Required<Pick<TimeoutOptions, 'ms' | 'strategy'>>;
  /** Set on an attempt's timeout, whose clock stands still during a wait for a client's pool. */
  declare _sparesWaits?: true;
  readonly _onTimeout: TimeoutOptions['onTimeout'];

  constructor(options: TimeoutOptions) {
    checkOptions(
      'timeout',
      options,
      {
        name: STRING,
        ms: either(DURATION, FUNCTION),
        strategy: oneOf('pessimistic', 'optimistic'),
        onTimeout: FUNCTION,
      },
      'ms',
    );
    const { ms, strategy = 'pessimistic' } = options;
    super('timeout', options.name, { ms, strategy });
    this._onTimeout = options.onTimeout;
  }

  _run(next: Next, context: CallContext): Promise<unknown> {
    const ms = resolveOption('timeout', 'ms', this._settings.ms, context, DURATION);
    return new TimedRun(this, context, ms)._start(next);
  }
}

/** One run of what is inside a timeout. */
class TimedRun {
  private readonly _pessimistic: boolean;
  private readonly _scope: CancelScope;
  private readonly _innerContext: CallContext;
  private _running: Promise<unknown> | undefined = undefined;
  private _stopTimer: (() => void) | undefined = undefined;
  /** Rejects a pessimistic timeout's result, whatever the action does. */
  private _walkAway: AbortListener | undefined = undefined;
  private _expiry: Expiry | undefined = undefined;
  /** The time that has been given back for waits in a client's pool. */
  private _sparedMs = 0;

  constructor(
    private readonly _policy: TimeoutPolicy,
    private readonly _context: CallContext,
    private readonly _ms: number,
  ) {
    this._pessimistic = _policy._settings.strategy === 'pessimistic';
    const due = now() + _ms;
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
        this._walkAway = reject;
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
    if (!this._expiry || this._pessimistic || error === this._scope.reason) throw error;
    throw this._error({ cause: error });
  }

  private _onAbort(reason: unknown): void {
    this._stopTimer?.();
    this._walkAway?.(reason);
  }

  private _end(result?: unknown): void {
    this._stopTimer?.();
    if (this._expiry) this._expiry._stillRunning = false;
    closeScope(this._scope, this._context, result);
    if (this._pessimistic && this._scope.aborted) this._discardLateOutcome();
  }

  /** Behind any handler that `onTimeout` has put on the run, which sees a late result first. */
  private _discardLateOutcome(): void {
    const running = this._running as Promise<unknown>;
    void capture(running).then((late) => this._policy._discard(this._context, late));
  }

  private _onTimer(due: number): void {
    const graceMs = stallGraceMs(this._ms, due);
    if (graceMs) this._stopTimer = startTimer(graceMs, () => this._expire());
    else this._expire();
  }

  private _expire(): void {
    const { _policy: policy, _innerContext: inner, _ms: ms } = this;
    const lostMs = Math.max(0, queuedMs(inner) - this._sparedMs);
    const waiting = isQueued(inner);
    if (policy._sparesWaits && inner._queueTime?._forPool && (waiting || lostMs)) {
      // The floor keeps a wait that began at the last moment from being polled.
      this._extend(waiting ? Math.max(lostMs, ms / 10) : lostMs);
      return;
    }
    this._expiry = { _ms: ms, _queuedMs: lostMs, _wasQueued: waiting, _stillRunning: true };
    this._scope._abort(this._error(), this._context._call);
    const abandoned = this._pessimistic ? this._running : undefined;
    policy._emit(this._context, { type: 'timeout', timeoutMs: ms, abandoned }, policy._onTimeout);
  }

  private _extend(moreMs: number): void {
    this._sparedMs = Math.max(this._sparedMs + moreMs, queuedMs(this._innerContext));
    this._scope._deadline = Math.min(now() + moreMs, this._context._scope?._deadline ?? Infinity);
    this._stopTimer = startStallTolerantTimer(moreMs, () => this._expire());
  }

  private _error(details?: ErrorOptions): TimeoutRejectedError {
    const { name } = this._policy;
    const message = `${name}: timed out after ${this._ms} ms`;
    const error = new TimeoutRejectedError(message, { ...details, policy: name });
    return Object.defineProperty(error, '_expiry', { value: this._expiry });
  }
}
