import type { CallContext } from './call.js';
import type { PolicyRejectedError, RejectionDetails } from './errors.js';
import type { EventFields, Hook, Listener } from './events.js';
import { PolicyBase } from './policy-base.js';

/** Why a policy refuses a call. */
export interface Rejection {
  readonly _errorClass: new (message: string, details: RejectionDetails) => PolicyRejectedError;
  /** The error's message, which gets the policy's name in front. */
  readonly _reason: string;
  readonly _details?: RejectionDetails;
  /** The policy's `onRejected`. */
  readonly _hook?: Hook<never>;
}

/** A policy whose state outlives a call, or that holds a changing set of such policies. */
export abstract class StatefulPolicy extends PolicyBase {
  /** The subscribers of this policy and of all that hold it, with the number of ways they do. */
  _stateListeners: Map<Listener, number> | undefined = undefined;

  override _countListener(listener: Listener, change: number): void {
    const count = (this._stateListeners?.get(listener) ?? 0) + change;
    if (count > 0) (this._stateListeners ??= new Map()).set(listener, count);
    else this._stateListeners?.delete(listener);
    super._countListener(listener, change);
  }

  /** Emits a change of state, which every wrap around this policy hears, whoever caused it. */
  _emitStateChange(
    context: CallContext | undefined,
    fields: EventFields,
    hook?: Hook<never>,
  ): void {
    this._emit(context, fields, hook, [...(this._stateListeners?.keys() ?? [])]);
  }

  /** Refuses a call. */
  async _reject(context: CallContext, rejection: Rejection): Promise<never> {
    // Made now, the error's stack would show ten frames of the engine, and take far longer. Two
    // microtasks on, the callers' promises are chained to this one, and the stack shows them.
    await Promise.resolve().then();
    const error = this.#errorFor(rejection);
    this._emit(context, { type: 'rejected', error }, rejection._hook);
    throw error;
  }

  /** Under `observeOnly`: says that a call would have been refused. The policy then runs it. */
  _reportRejection(context: CallContext, rejection: Rejection): void {
    const error = this.#errorFor(rejection);
    this._emit(context, { type: 'rejected', error, observeOnly: true }, rejection._hook);
  }

  #errorFor({
    _errorClass: ErrorClass,
    _reason: reason,
    _details: details,
  }: Rejection): PolicyRejectedError {
    return new ErrorClass(`${this.name}: ${reason}`, { policy: this.name, ...details });
  }
}
