// A breaker lets a call in, and the call may then wait for so long that the circuit has changed.
import { getAttribute, setAttribute, type CallAttribute } from '../../engine/call-attributes.js';
import type { CallContext } from '../../engine/call.js';
import { runPolicy, type Next } from '../../engine/run.js';

/** A policy whose consent to a call can lapse. */
export interface Admitter<Ticket = unknown> {
  _honours(ticket: Ticket): boolean;
  _run(next: Next, context: CallContext): Promise<unknown>;
}

/**
 * A slot is freed before the breakers further out hear of the failure that freed it. That takes up
 * to three microtasks for each policy between them.
 */
const OUTCOME_MICROTASKS = 12;

export class Admission {
  constructor(
    readonly _policy: Admitter,
    readonly _ticket: unknown,
    /** Where it was given. Its policy unsets this when the run is over. */
    public _layer: CallContext | undefined,
    readonly _earlier: Admission | undefined,
  ) {}

  /** A method, so that a bundle without a breaker lacks it. */
  async _goOn(next: Next, context: CallContext): Promise<unknown> {
    for (let i = 0; i < OUTCOME_MICROTASKS; i++) await Promise.resolve();
    return this._askAgain(next, context, []);
  }

  /** `asked` have a later admission. */
  _askAgain(next: Next, context: CallContext, asked: Admitter[]): Promise<unknown> {
    const { _policy: policy, _layer: layer } = this;
    let run = next;
    if (layer && context._isWithin(layer) && !asked.includes(policy)) {
      asked.push(policy);
      if (!policy._honours(this._ticket)) {
        // Without its interceptors: telemetry has counted this call already.
        const again = { _run: policy._run.bind(policy), _intercepted: undefined };
        run = (admitted) => runPolicy(again, next, admitted);
      }
    }
    return this._earlier?._askAgain(run, context, asked) ?? run(context);
  }
}

/** The call's latest admission. */
const ADMISSION: CallAttribute<Admission> = 'admission';

export function noteAdmission(context: CallContext, policy: Admitter, ticket: unknown): Admission {
  let earlier = getAttribute(context, ADMISSION);
  while (earlier && !earlier._layer) earlier = earlier._earlier;
  return setAttribute(context, ADMISSION, new Admission(policy, ticket, context, earlier));
}

/**
 * Goes on with a call that has waited, in place of `next(context)`. Each breaker around it whose
 * circuit has changed meanwhile decides anew: it refuses the call, or counts it from here.
 */
export const afterWait = (next: Next, context: CallContext): Promise<unknown> =>
  getAttribute(context, ADMISSION)?._goOn(next, context) ?? next(context);
