import {
  isQueued,
  now,
  queuedMs,
  startStallTolerantTimer,
  TimedRun,
  type CallContext,
  type Settings,
} from '../../engine/index.js';
import { TimeoutPolicy } from '../../policies/timeout.js';
import { hasWaitedForPool } from '../pool-wait.js';
import { outgoingRequestOf } from '../request.js';

/** How long after a client's own timeout ours expires, so that the caller gets the client's error. */
const CLIENT_TIMEOUT_MARGIN_MS = 1_000;

/**
 * The standard policy's timeout for one attempt. It leaves out the time that the request waits for
 * a pooled connection. Otherwise a burst would time out requests that were never sent, and their
 * retries would make the pool's queue longer still.
 */
export class AttemptTimeout extends TimeoutPolicy {
  /** Called after `reconfigure` has changed it. Set by a total timeout that follows this one. */
  _onChange: (() => void) | undefined;
  /** Whether the user has not chosen `ms`. A request's own timeout may then lengthen it. */
  _isDefault = false;

  override _configure(settings: Settings, changes: Settings = {}): () => void {
    super._configure(settings);
    return () => {
      if ('ms' in changes) this._isDefault = false;
      this._onChange?.();
    };
  }

  /** The least time that an attempt of this call must get, or 0 if its request asks for none. */
  _minimumMs(context: CallContext): number {
    const ms = (this._isDefault && outgoingRequestOf(context)?._timeoutMs) as number;
    return ms > 0 ? ms + CLIENT_TIMEOUT_MARGIN_MS : 0;
  }

  protected override _newRun(context: CallContext, ms: number, pessimistic: boolean): TimedRun {
    return new TimedAttempt(this, context, Math.max(ms, this._minimumMs(context)), pessimistic);
  }
}

/**
 * Few attempts reach their deadline, so the timer is not paused during a pool wait. The time is
 * given back when the deadline comes.
 */
class TimedAttempt extends TimedRun {
  /** How much time has been given back so far. */
  private _extendedMs = 0;

  protected override _onDeadline(): void {
    const inner = this._innerContext;
    const lostMs = Math.max(0, queuedMs(inner) - this._extendedMs);
    const isStillQueued = isQueued(inner);
    if (!hasWaitedForPool(inner) || !(isStillQueued || lostMs)) this._expire(lostMs);
    // A wait that began at the last moment has lost almost nothing yet. Without a minimum, the
    // timer would fire again and again until that wait ended.
    else this._extend(isStillQueued ? Math.max(lostMs, this._ms / 10) : lostMs);
  }

  private _extend(moreMs: number): void {
    this._extendedMs = Math.max(this._extendedMs + moreMs, queuedMs(this._innerContext));
    this._scope._deadline = Math.min(now() + moreMs, this._context._scope?._deadline ?? Infinity);
    this._stopTimer = startStallTolerantTimer(moreMs, () => this._onDeadline());
  }
}
