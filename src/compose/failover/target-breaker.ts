import {
  holdPermit,
  isLocalRejection,
  isThenable,
  now,
  RateLimitRejectedError,
  type CallContext,
  type EventFields,
  type FailurePredicate,
  type Hook,
  type Listener,
  type Next,
  type Outcome,
  type PermitIssuer,
} from '../../engine/index.js';
import { causeChainOf } from '../../faults/cause-chain.js';
import { retryAfterOf } from '../../faults/retry-after.js';
import { BreakerPolicy, type CircuitBreakerOptions } from '../../policies/breaker/breaker.js';
import type { CircuitPermit, CircuitState } from '../../policies/breaker/circuit.js';
import {
  runAndRecord,
  type Classification,
  type RecordOutcome,
} from '../../policies/shared/outcome-recorder.js';

/** A wrong `Retry-After` must not take a target out for the life of the process. */
const MAX_RETRY_AFTER_MS = 86_400_000;

/** Whether one of our policies refused the call. If that is in an SDK's fetch, the SDK wraps it. */
export const endedInLocalRejection = (outcome: Outcome): boolean =>
  outcome.threw && causeChainOf(outcome.error).some(isLocalRejection);

/** What a target's breaker tells the failover around it. */
export interface TargetObserver {
  /** `_ejectedUntil()` may have changed. */
  _onChange(): void;
  /** The run in this layer ended in a handled fault, whether or not that is held against the target. */
  _onFault(context: CallContext, outcome: Outcome): void;
}

/** Never matches a local rejection, and remembers its matches, so that no one need ask it twice. */
function recordingFaults(predicate: FailurePredicate, faults: WeakSet<Outcome>): FailurePredicate {
  const record = (outcome: Outcome, fault: boolean): boolean => {
    if (fault) faults.add(outcome);
    return fault;
  };
  return {
    _checksResults: predicate._checksResults,
    matches(outcome) {
      const matched = !endedInLocalRejection(outcome) && predicate.matches(outcome);
      return isThenable(matched)
        ? matched.then((fault) => record(outcome, fault))
        : record(outcome, matched);
    },
  };
}

/** One target's circuit breaker. Beyond what any breaker does, it rests when the target asks. */
export class TargetBreaker extends BreakerPolicy {
  _targetName = '';
  /** When the wait that the target asked for ends; 0 if it asked for none. */
  _retryAfterUntil = 0;
  /** When the probe in flight stops holding its place; 0 if there is none. */
  #probeUntil = 0;
  #transitions = 0;
  readonly #faults: WeakSet<Outcome>;
  readonly #observer: TargetObserver;
  /** Asked again about a call that came as a last resort, and has since waited in a queue. */
  readonly #lastResortIssuer: PermitIssuer = {
    _announced: this._announced,
    _isPermitValid: () => this._canBeLastResort(now()),
    _run: (_next, context) => this._rejectCall(context),
  };

  constructor(
    settings: Pick<CircuitBreakerOptions, 'trip' | 'breakMs'>,
    predicate: FailurePredicate,
    observer: TargetObserver,
  ) {
    const faults = new WeakSet<Outcome>();
    const handle = recordingFaults(predicate, faults) as CircuitBreakerOptions['handle'];
    super('circuitBreaker', { trip: settings.trip, breakMs: settings.breakMs, handle });
    this.#faults = faults;
    this.#observer = observer;
  }

  /** The time from which it will admit a call. */
  _ejectedUntil(): number {
    const { _storedState: phase, _openUntil: openUntil } = this._circuit;
    if (phase === 'closed') return 0;
    if (phase === 'isolated') return Infinity;
    return phase === 'open' ? openUntil : this.#probeUntil;
  }

  /** Whether it may get a call at this time although it is out. */
  _canBeLastResort(at: number): boolean {
    return this._retryAfterUntil <= at && this._circuit._storedState !== 'isolated';
  }

  /** A retry gives up on a broken circuit, but a rest is a wait that was asked for, and ends. */
  override _rejectCall(context: CallContext): Promise<unknown> {
    const retryAfterMs = Math.ceil(this._retryAfterUntil - now());
    if (retryAfterMs <= 0) return super._rejectCall(context);
    return this._reject(context, {
      _errorClass: RateLimitRejectedError,
      _reason: `the target has asked for a wait, for another ${retryAfterMs} ms`,
      _details: { retryAfterMs },
    });
  }

  override _runAdmitted(next: Next, context: CallContext, permit: CircuitPermit): Promise<unknown> {
    if (permit._overdueAt !== undefined) this.#setProbeUntil(permit._overdueAt);
    return super._runAdmitted(next, context, permit);
  }

  /** Runs a call that has nowhere else to go. A failure is no news; a success closes the circuit. */
  _runAsLastResort(next: Next, context: CallContext): Promise<unknown> {
    const transitions = this.#transitions;
    const held = holdPermit(context, this.#lastResortIssuer, undefined);
    const recordOutcome: RecordOutcome = (classification, outcome) => {
      held._release();
      if (outcome && this.#faults.has(outcome)) {
        this.#applyRetryAfter(outcome, context);
        this.#observer._onFault(context, outcome);
      } else if (
        classification === 'success' &&
        transitions === this.#transitions &&
        this._retryAfterUntil <= now()
      ) {
        this._transitionTo('closed', context);
      }
    };
    return runAndRecord(this, next, context, recordOutcome, true);
  }

  override _record(
    permit: CircuitPermit,
    classification: Classification,
    outcome: Outcome,
    context: CallContext,
  ): void {
    if (permit._overdueAt === this.#probeUntil) this.#setProbeUntil(0);
    const fault = classification !== 'success' && this.#faults.has(outcome);
    // A rest disowns the ticket, so the target's own word on how long to wait is what counts.
    if (fault) this.#applyRetryAfter(outcome, context);
    super._record(permit, classification, outcome, context);
    if (fault) this.#observer._onFault(context, outcome);
  }

  override _transitionTo(
    state: CircuitState,
    context?: CallContext,
    breakMs?: number,
    outcome?: Outcome,
  ): void {
    this.#transitions++;
    if (state !== 'open') this._retryAfterUntil = 0;
    this.#setProbeUntil(0);
    super._transitionTo(state, context, breakMs, outcome);
  }

  override _emit(
    context: CallContext | undefined,
    fields: EventFields,
    hook?: Hook<never>,
    listeners?: readonly Listener[],
  ): void {
    super._emit(context, { ...fields, target: this._targetName } as EventFields, hook, listeners);
  }

  #setProbeUntil(until: number): void {
    this.#probeUntil = until;
    this.#observer._onChange();
  }

  #applyRetryAfter(outcome: Outcome, context: CallContext): void {
    const circuit = this._circuit;
    const waitMs = Math.min(retryAfterOf(outcome) ?? 0, MAX_RETRY_AFTER_MS);
    if (!waitMs || circuit._storedState === 'isolated') return;
    this._retryAfterUntil = Math.max(this._retryAfterUntil, now() + waitMs);
    if (circuit._state() !== 'open') this._transitionTo('open', context, waitMs, outcome);
    // The calls that were in flight beside the first are told the same, which is no new break.
    else circuit._openUntil = Math.max(circuit._openUntil, this._retryAfterUntil);
  }
}
