import { trackWait, waitFor, type CallContext } from '../engine/index.js';

/** A call that waits to be sent to Redis in a batch, or for the reply to that batch. */
export interface PendingCall<Decision> {
  readonly _context: CallContext;
  readonly _cost: number;
  /** Set under `observeOnly`: the call is running already, and the decision is only reported. */
  readonly _observeOnly: boolean;
  /**
   * Hands the call the promise of its decision, which may involve a wait in a queue. From then on
   * that promise alone settles the wait, so a cancellation cannot lose a slot or quota that has
   * been granted.
   */
  readonly _resolve: (decision: Promise<Decision>) => void;
}

export const priorityOf = ({ _context: context }: { _context: CallContext }): number =>
  context._call._priority;

/** An observed call never counts as cancelled, since it did not wait for its decision. */
export const isCancelled = <Decision>(call: PendingCall<Decision>): boolean =>
  !call._observeOnly && !!call._context._scope?.aborted;

/**
 * The calls that have arrived since the last command. Sending them together costs one round trip
 * for all of them.
 */
export class PendingBatch<Decision> {
  readonly #calls: PendingCall<Decision>[] = [];

  get _size(): number {
    return this.#calls.length;
  }

  /**
   * Resolves to the call's decision, or rejects if it is cancelled first. The wait is queue time.
   */
  _add(context: CallContext, cost: number, observeOnly: boolean): Promise<Decision> {
    const add = (resolve: PendingCall<Decision>['_resolve']): void => {
      this.#calls.push({
        _context: context,
        _cost: cost,
        _observeOnly: observeOnly,
        _resolve: resolve,
      });
    };
    if (observeOnly) return new Promise(add);
    const waiting = waitFor<Promise<Decision>>(context._scope, (resolve) => {
      const endWait = (): void => trackWait(context, -1);
      trackWait(context, 1);
      add((decision) => {
        endWait();
        resolve(decision);
      });
      return endWait;
    });
    // A promise that is resolved with another promise takes on its outcome, which the type hides.
    return waiting as Promise<unknown> as Promise<Decision>;
  }

  /**
   * Takes the oldest `maxCount` calls, and returns those that are not cancelled. The highest
   * priority comes first, and equal priorities keep their order of arrival.
   */
  _take(maxCount = Infinity): PendingCall<Decision>[] {
    const taken = this.#calls.splice(0, maxCount).filter((call) => !isCancelled(call));
    return taken.sort((a, b) => priorityOf(b) - priorityOf(a));
  }
}
