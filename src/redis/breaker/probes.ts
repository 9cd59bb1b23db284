import { resumeAfterWait, type CallContext, type Next } from '../../engine/index.js';
import type { BreakerPolicy } from '../../policies/breaker/breaker.js';
import type { CircuitPermit } from '../../policies/breaker/circuit.js';
import { waitForRedis } from '../connection.js';
import type { SharedCircuitState } from './shared-state.js';

/** What the probes need of their breaker. */
export interface ProbingBreaker extends BreakerPolicy {
  /**
   * Admits or rejects a call by what this instance knows, without waiting for an exchange first.
   */
  _admit(next: Next, context: CallContext): Promise<unknown>;
  /** Reports that an observed call, which has started already, would have been rejected. */
  _reportLateRejection(context: CallContext): void;
}

/**
 * One instance's probes. The `probes` option limits the whole fleet, so each probe needs a lease
 * from Redis. A lease expires after the length of the break, so a probe that hangs or dies does not
 * keep the circuit half-open for ever.
 */
export class SharedProbes {
  /** The lease that each running probe holds, and the epoch in which it was granted. */
  readonly #leases = new WeakMap<CircuitPermit, { _id: string; _epoch: string }>();
  /** Observed calls that started before Redis replied, and whether each will count as a probe. */
  readonly _unconfirmed = new WeakMap<CircuitPermit, Promise<boolean>>();

  constructor(
    readonly _breaker: ProbingBreaker,
    readonly _shared: SharedCircuitState,
  ) {}

  /** Runs a call as one of the fleet's probes, if Redis grants it a lease. */
  async _run(next: Next, context: CallContext, permit: CircuitPermit): Promise<unknown> {
    const { _breaker: breaker, _shared: shared } = this;
    const epoch = shared._epoch;
    const [id, claim] = shared._claimProbe();
    const resume: Next = (inner) => resumeAfterWait(next, inner);
    let granted;
    try {
      granted = await waitForRedis(context, claim);
    } catch (reason) {
      breaker._circuit._record(permit, 'ignored');
      shared._endProbe(id, false);
      throw reason;
    }
    if (granted && epoch === shared._epoch) {
      this.#leases.set(permit, { _id: id, _epoch: epoch });
      return breaker._runAdmitted(resume, context, permit);
    }
    breaker._circuit._record(permit, 'ignored');
    // If the circuit changed or Redis went down meanwhile, the call may not need a lease any more.
    const mustDecideAgain = epoch !== shared._epoch || shared._connection._outage;
    return mustDecideAgain ? breaker._admit(resume, context) : breaker._rejectCall(context, resume);
  }

  /** Runs the call at once. It counts as a probe only if Redis then grants a lease, or is down. */
  _observe(next: Next, context: CallContext, permit: CircuitPermit): Promise<unknown> {
    const { _breaker: breaker, _shared: shared } = this;
    const epoch = shared._epoch;
    const [id, claim] = shared._claimProbe();
    const confirm = (granted: boolean): boolean => {
      if (granted) this.#leases.set(permit, { _id: id, _epoch: epoch });
      if (granted || shared._connection._outage) return true;
      breaker._circuit._record(permit, 'ignored');
      if (breaker.state !== 'closed') breaker._reportLateRejection(context);
      return false;
    };
    this._unconfirmed.set(permit, claim.then(confirm));
    return breaker._runAdmitted(next, context, permit);
  }

  /** Returns a call's lease, if it has one from the current epoch. */
  _end(permit: CircuitPermit, passed: boolean): void {
    const lease = this.#leases.get(permit);
    if (lease?._epoch === this._shared._epoch) this._shared._endProbe(lease._id, passed);
  }
}
