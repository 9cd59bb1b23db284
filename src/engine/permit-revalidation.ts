// A breaker lets a call in, and the call may then wait for so long that the circuit has changed.
import { getAttribute, setAttribute, type CallAttribute } from './call-attributes.js';
import type { CallContext } from './call.js';
import { runPolicy, type Next } from './run.js';

/** A policy whose consent to a call can lapse. */
export interface PermitIssuer<Permit = unknown> {
  _isPermitValid(permit: Permit): boolean;
  _run(next: Next, context: CallContext): Promise<unknown>;
}

/**
 * A slot is freed before the breakers further out hear of the failure that freed it. That takes up
 * to three microtasks for each policy between them.
 */
const OUTCOME_MICROTASKS = 12;

export class HeldPermit {
  constructor(
    readonly _policy: PermitIssuer,
    readonly _permit: unknown,
    /** Where it was given. Its policy unsets this when the run is over. */
    public _context: CallContext | undefined,
    readonly _earlier: HeldPermit | undefined,
  ) {}

  /** A method, so that a bundle without a breaker lacks it. */
  async _goOn(next: Next, context: CallContext): Promise<unknown> {
    for (let i = 0; i < OUTCOME_MICROTASKS; i++) await Promise.resolve();
    return this._askAgain(next, context, []);
  }

  /** `asked` have a later admission. */
  _askAgain(next: Next, context: CallContext, asked: PermitIssuer[]): Promise<unknown> {
    const { _policy: policy, _context: issuedAt } = this;
    let run = next;
    if (issuedAt && context._isWithin(issuedAt) && !asked.includes(policy)) {
      asked.push(policy);
      if (!policy._isPermitValid(this._permit)) {
        // Without its interceptors: telemetry has counted this call already.
        const again = { _run: policy._run.bind(policy), _intercepted: undefined };
        run = (admitted) => runPolicy(again, next, admitted);
      }
    }
    return this._earlier?._askAgain(run, context, asked) ?? run(context);
  }
}

/** The call's latest admission. */
const LATEST_PERMIT: CallAttribute<HeldPermit> = 'admission';

export function holdPermit(
  context: CallContext,
  policy: PermitIssuer,
  permit: unknown,
): HeldPermit {
  let earlier = getAttribute(context, LATEST_PERMIT);
  while (earlier && !earlier._context) earlier = earlier._earlier;
  return setAttribute(context, LATEST_PERMIT, new HeldPermit(policy, permit, context, earlier));
}

/**
 * Goes on with a call that has waited, in place of `next(context)`. Each breaker around it whose
 * circuit has changed meanwhile decides anew: it refuses the call, or counts it from here.
 */
export const resumeAfterWait = (next: Next, context: CallContext): Promise<unknown> =>
  getAttribute(context, LATEST_PERMIT)?._goOn(next, context) ?? next(context);
