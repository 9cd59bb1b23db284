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
const LONGEST_REST_MS = 86_400_000;

/** Whether one of our policies refused the call. If that is in an SDK's fetch, the SDK wraps it. */
export const isRefused = (outcome: Outcome): boolean =>
  outcome.threw && causeChainOf(outcome.error).some(isLocalRejection);

/** What a target's breaker tells the failover around it. */
export interface Observer {
  /** `_outUntil()` may have changed. */
  _onChange(): void;
  /** The run in this layer ended in a handled fault, whether or not that is held against the target. */
  _onFault(context: CallContext, outcome: Outcome): void;
}

/** Never matches a local rejection, and remembers its matches, so that no one need ask it twice. */
function remembering(judge: FailurePredicate, faults: WeakSet<Outcome>): FailurePredicate {
  const note = (outcome: Outcome, fault: boolean): boolean => {
    if (fault) faults.add(outcome);
    return fault;
  };
  return {
    _checksResults: judge._checksResults,
    matches(outcome) {
      const verdict = !isRefused(outcome) && judge.matches(outcome);
      return isThenable(verdict)
        ? verdict.then((fault) => note(outcome, fault))
        : note(outcome, verdict);
    },
  };
}

/** One target's circuit breaker. Beyond what any breaker does, it rests when the target asks. */
export class Health extends BreakerPolicy {
  _targetName = '';
  /** When the wait that the target asked for ends; 0 if it asked for none. */
  _restUntil = 0;
  /** When the probe in flight stops holding its place; 0 if there is none. */
  #probeUntil = 0;
  #changes = 0;
  readonly #faults: WeakSet<Outcome>;
  readonly #observer: Observer;
  /** Asked again about a call that came as a last resort, and has since waited in a queue. */
  readonly #lastResort: PermitIssuer = {
    _announced: this._announced,
    _isPermitValid: () => this._canBeLastResort(now()),
    _run: (_next, context) => this._rejectCall(context),
  };

  constructor(
    settings: Pick<CircuitBreakerOptions, 'trip' | 'breakMs'>,
    judge: FailurePredicate,
    observer: Observer,
  ) {
    const faults = new WeakSet<Outcome>();
    const handle = remembering(judge, faults) as CircuitBreakerOptions['handle'];
    super('circuitBreaker', { trip: settings.trip, breakMs: settings.breakMs, handle });
    this.#faults = faults;
    this.#observer = observer;
  }

  /** The time from which it will admit a call. */
  _outUntil(): number {
    const { _storedState: phase, _openUntil: openUntil } = this._circuit;
    if (phase === 'closed') return 0;
    if (phase === 'isolated') return Infinity;
    return phase === 'open' ? openUntil : this.#probeUntil;
  }

  /** Whether it may get a call at this time although it is out. */
  _canBeLastResort(at: number): boolean {
    return this._restUntil <= at && this._circuit._storedState !== 'isolated';
  }

  /** A retry gives up on a broken circuit, but a rest is a wait that was asked for, and ends. */
  override _rejectCall(context: CallContext): Promise<unknown> {
    const retryAfterMs = Math.ceil(this._restUntil - now());
    if (retryAfterMs <= 0) return super._rejectCall(context);
    return this._reject(context, {
      _errorClass: RateLimitRejectedError,
      _reason: `the target has asked for a wait, for another ${retryAfterMs} ms`,
      _details: { retryAfterMs },
    });
  }

  override _runAdmitted(next: Next, context: CallContext, ticket: CircuitPermit): Promise<unknown> {
    if (ticket._overdueAt !== undefined) this.#holdForProbe(ticket._overdueAt);
    return super._runAdmitted(next, context, ticket);
  }

  /** Runs a call that has nowhere else to go. A failure is no news; a success closes the circuit. */
  _runWhileOut(next: Next, context: CallContext): Promise<unknown> {
    const changes = this.#changes;
    const admission = holdPermit(context, this.#lastResort, undefined);
    const report: RecordOutcome = (classification, outcome) => {
      admission._release();
      if (outcome && this.#faults.has(outcome)) {
        this.#restIfAsked(outcome, context);
        this.#observer._onFault(context, outcome);
      } else if (
        classification === 'success' &&
        changes === this.#changes &&
        this._restUntil <= now()
      ) {
        this._transitionTo('closed', context);
      }
    };
    return runAndRecord(this, next, context, report, true);
  }

  override _record(
    ticket: CircuitPermit,
    classification: Classification,
    outcome: Outcome,
    context: CallContext,
  ): void {
    if (ticket._overdueAt === this.#probeUntil) this.#holdForProbe(0);
    const fault = classification !== 'success' && this.#faults.has(outcome);
    // A rest disowns the ticket, so the target's own word on how long to wait is what counts.
    if (fault) this.#restIfAsked(outcome, context);
    super._record(ticket, classification, outcome, context);
    if (fault) this.#observer._onFault(context, outcome);
  }

  override _transitionTo(
    state: CircuitState,
    context?: CallContext,
    breakMs?: number,
    outcome?: Outcome,
  ): void {
    this.#changes++;
    if (state !== 'open') this._restUntil = 0;
    this.#holdForProbe(0);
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

  #holdForProbe(until: number): void {
    this.#probeUntil = until;
    this.#observer._onChange();
  }

  #restIfAsked(outcome: Outcome, context: CallContext): void {
    const circuit = this._circuit;
    const restMs = Math.min(retryAfterOf(outcome) ?? 0, LONGEST_REST_MS);
    if (!restMs || circuit._storedState === 'isolated') return;
    this._restUntil = Math.max(this._restUntil, now() + restMs);
    if (circuit._state() !== 'open') this._transitionTo('open', context, restMs, outcome);
    // The calls that were in flight beside the first are told the same, which is no new break.
    else circuit._openUntil = Math.max(circuit._openUntil, this._restUntil);
  }
}
