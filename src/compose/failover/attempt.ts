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
import type { Member } from './member.js';

/** One run of a call on one target. It is the holder that the run's layer entered. */
export class Attempt implements PolicyContainer {
  /** The target as it was when the attempt began, whatever `setTargets` does meanwhile. */
  readonly _target: unknown;
  /** Telemetry looks for this, to say which target an event is about. */
  readonly _targetName: string;
  /** The latest outcome inside it that the matcher took for a fault. */
  _fault: Outcome | undefined = undefined;
  /** Unset once it has ended, or has been cancelled and so may never end. */
  _running = true;
  /** Set from its start until it settles, commits or is cancelled. */
  _awaited = false;
  _watch: AbortRegistration | undefined = undefined;
  /** Set if it is being timed. */
  _startedAt: number | undefined = undefined;

  constructor(
    readonly _failover: PolicyContainer,
    readonly _member: Member,
  ) {
    this._target = _member._target;
    this._targetName = _member._name;
  }

  /** Whether this outcome is that fault. A policy further in may have made it good since. */
  _failedWith(outcome: Outcome): boolean {
    const fault = this._fault;
    return fault?.threw === outcome.threw && Object.is(errorOrValue(fault), errorOrValue(outcome));
  }

  _begin(): void {
    this._awaited = true;
    this._member._awaited++;
    this._member._active++;
  }

  _settle(): void {
    this._awaited = false;
    this._member._awaited--;
    unregister(this._watch);
  }

  _end(): void {
    this._running = false;
    this._member._active--;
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
): Attempt | undefined {
  let layer: CallContext | undefined = context;
  while (layer && (layer._container as Partial<Attempt> | undefined)?._failover !== failover) {
    layer = enclosingContext(layer);
  }
  return layer?._container as Attempt | undefined;
}
