import {
  enclosingContext,
  errorOrValue,
  unregister,
  type AbortRegistration,
  type CallContext,
  type Listener,
  type Outcome,
  type PolicyContainer,
} from '../../engine/index.js';
import type { TargetState } from './target-state.js';

/** One run of a call on one target. It is the holder that the run's layer entered. */
export class FailoverAttempt implements PolicyContainer {
  /** The target as it was when the attempt began, whatever `setTargets` does meanwhile. */
  readonly _target: unknown;
  /** Telemetry looks for this, to say which target an event is about. */
  readonly _targetName: string;
  /** The latest outcome inside it that the matcher took for a fault. */
  _fault: Outcome | undefined = undefined;
  /** Unset once it has ended, or has been cancelled and so may never end. */
  _running = true;
  /** Set from its start until it settles, commits or is cancelled. */
  _isPending = false;
  _abortRegistration: AbortRegistration | undefined = undefined;
  /** Set if it is being timed. */
  _startedAt: number | undefined = undefined;

  constructor(
    readonly _failover: PolicyContainer,
    readonly _targetState: TargetState,
  ) {
    this._target = _targetState._target;
    this._targetName = _targetState._name;
  }

  /** Whether this outcome is that fault. A policy further in may have made it good since. */
  _failedWith(outcome: Outcome): boolean {
    const fault = this._fault;
    return fault?.threw === outcome.threw && Object.is(errorOrValue(fault), errorOrValue(outcome));
  }

  _begin(): void {
    this._isPending = true;
    this._targetState._pending++;
    this._targetState._active++;
  }

  _settle(): void {
    this._isPending = false;
    this._targetState._pending--;
    unregister(this._abortRegistration);
  }

  _end(): void {
    this._running = false;
    this._targetState._active--;
  }

  get name(): string {
    return this._failover.name;
  }

  get _listeners(): readonly Listener[] {
    return this._failover._listeners;
  }
}

/** The attempt of this failover in which a layer lies, or in which its call is nested. */
export function attemptAround(
  context: CallContext,
  failover: PolicyContainer,
): FailoverAttempt | undefined {
  let current: CallContext | undefined = context;
  while (
    current &&
    (current._container as Partial<FailoverAttempt> | undefined)?._failover !== failover
  ) {
    current = enclosingContext(current);
  }
  return current?._container as FailoverAttempt | undefined;
}
