import { resumeAfterWait, type CallContext, type Next } from '../../engine/index.js';
import type { BreakerPolicy } from '../../policies/breaker/breaker.js';
import type { CircuitPermit } from '../../policies/breaker/circuit.js';
import { waitForRedis } from '../connection.js';
import type { Fleet } from './fleet.js';

/** What the probes need of their breaker. */
export interface Prober extends BreakerPolicy {
  /** Decides a call by what is known now. */
  _admit(next: Next, context: CallContext): Promise<unknown>;
  /** Says that an observed call, which has started already, would have been refused. */
  _reportLate(context: CallContext): void;
}

/** One instance's probes. The fleet has only so many places for them, which Redis hands out. */
export class Probes {
  /** The places that probes hold, and the epochs they hold them in. */
  readonly #places = new WeakMap<CircuitPermit, { _id: string; _epoch: string }>();
  /** Observed calls that run as probes, and whether they turn out to count. */
  readonly _unconfirmed = new WeakMap<CircuitPermit, Promise<boolean>>();

  constructor(
    readonly _breaker: Prober,
    readonly _fleet: Fleet,
  ) {}

  /** Runs a call as one of the fleet's probes, if Redis has a place for it. */
  async _run(next: Next, context: CallContext, ticket: CircuitPermit): Promise<unknown> {
    const { _breaker: breaker, _fleet: fleet } = this;
    const epoch = fleet._epoch;
    const [id, claim] = fleet._claim();
    const goOn: Next = (inner) => resumeAfterWait(next, inner);
    let granted;
    try {
      granted = await waitForRedis(context, claim);
    } catch (reason) {
      breaker._circuit._record(ticket, 'ignored');
      fleet._endProbe(id, false);
      throw reason;
    }
    if (granted && epoch === fleet._epoch) {
      this.#places.set(ticket, { _id: id, _epoch: epoch });
      return breaker._runAdmitted(goOn, context, ticket);
    }
    breaker._circuit._record(ticket, 'ignored');
    const overtaken = epoch !== fleet._epoch || fleet._connection._outage;
    return overtaken ? breaker._admit(goOn, context) : breaker._rejectCall(context, goOn);
  }

  /** Runs the call at once. It counts as a probe only if Redis then has a place for it. */
  _observe(next: Next, context: CallContext, ticket: CircuitPermit): Promise<unknown> {
    const { _breaker: breaker, _fleet: fleet } = this;
    const epoch = fleet._epoch;
    const [id, claim] = fleet._claim();
    const confirm = (granted: boolean): boolean => {
      if (granted) this.#places.set(ticket, { _id: id, _epoch: epoch });
      if (granted || fleet._connection._outage) return true;
      breaker._circuit._record(ticket, 'ignored');
      if (breaker.state !== 'closed') breaker._reportLate(context);
      return false;
    };
    this._unconfirmed.set(ticket, claim.then(confirm));
    return breaker._runAdmitted(next, context, ticket);
  }

  /** Gives back the place that a call held, if it held one. */
  _end(ticket: CircuitPermit, passed: boolean): void {
    const place = this.#places.get(ticket);
    if (place?._epoch === this._fleet._epoch) this._fleet._endProbe(place._id, passed);
  }
}
