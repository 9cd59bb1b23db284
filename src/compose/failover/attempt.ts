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

/**
 * One run of a call on one target. It is the container of that run's context, which is how
 * `targetOf` and telemetry find the target from any context further in.
 */
export class FailoverAttempt implements PolicyContainer {
  /** The target as it was when the attempt began, whatever `setTargets` does meanwhile. */
  readonly _target: unknown;
  /** Telemetry looks for this, to say which target an event is about. */
  readonly _targetName: string;
  /** The latest outcome in this attempt that the target's breaker reported as a fault. */
  _fault: Outcome | undefined = undefined;
  /** Whether its fault showed that the target will not serve this call. See ruling-out.ts. */
  _ruledOutTarget = false;
  /** False once the attempt has ended or been cancelled. A stream runs until its end. */
  _running = true;
  /** True from its start until it settles, its stream commits, or it is cancelled. */
  _isPending = false;
  _abortRegistration: AbortRegistration | undefined = undefined;
  /** When it started, by the service clock. Set only if its latency is being sampled. */
  _startedAt: number | undefined = undefined;

  constructor(
    readonly _failover: PolicyContainer,
    readonly _targetState: TargetState,
  ) {
    this._target = _targetState._target;
    this._targetName = _targetState._name;
  }

  /**
   * Whether the attempt ended with the reported fault. It may not have, if a policy inside the
   * attempt has since recovered from it.
   */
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

/** Finds the attempt of `failover` that encloses a context, looking through parent calls too. */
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
