import { resumeAfterWait, type CallContext, type Next } from '../../engine/index.js';
import type { BreakerPolicy } from '../../policies/breaker/breaker.js';
import type { CircuitPermit } from '../../policies/breaker/circuit.js';
import { waitForRedis } from '../connection.js';
import type { SharedCircuitState } from './shared-state.js';

/** What the probes need of their breaker. */
export interface ProbingBreaker extends BreakerPolicy {
  /** Decides a call by what is known now. */
  _admit(next: Next, context: CallContext): Promise<unknown>;
  /** Says that an observed call, which has started already, would have been refused. */
  _reportLateRejection(context: CallContext): void;
}

/** One instance's probes. The fleet has only so many places for them, which Redis hands out. */
export class SharedProbes {
  /** The places that probes hold, and the epochs they hold them in. */
  readonly #leases = new WeakMap<CircuitPermit, { _id: string; _epoch: string }>();
  /** Observed calls that run as probes, and whether they turn out to count. */
  readonly _unconfirmed = new WeakMap<CircuitPermit, Promise<boolean>>();

  constructor(
    readonly _breaker: ProbingBreaker,
    readonly _shared: SharedCircuitState,
  ) {}

  /** Runs a call as one of the fleet's probes, if Redis has a place for it. */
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
    const mustDecideAgain = epoch !== shared._epoch || shared._connection._outage;
    return mustDecideAgain ? breaker._admit(resume, context) : breaker._rejectCall(context, resume);
  }

  /** Runs the call at once. It counts as a probe only if Redis then has a place for it. */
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

  /** Gives back the place that a call held, if it held one. */
  _end(permit: CircuitPermit, passed: boolean): void {
    const lease = this.#leases.get(permit);
    if (lease?._epoch === this._shared._epoch) this._shared._endProbe(lease._id, passed);
  }
}
