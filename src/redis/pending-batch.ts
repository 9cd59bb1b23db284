import { trackWait, waitFor, type CallContext } from '../engine/index.js';

/** A call that is about to be put to Redis, or waits for its answer. */
export interface PendingCall<Decision> {
  readonly _context: CallContext;
  readonly _cost: number;
  /** Under `observeOnly`: it runs already, and only the verdict is wanted. */
  readonly _observeOnly: boolean;
  /** Final, so that what the call was given cannot be lost to a cancellation on the way. */
  readonly _resolve: (decision: Promise<Decision>) => void;
}

export const priorityOf = ({ _context: context }: { _context: CallContext }): number =>
  context._call._priority;

export const isCancelled = <Decision>(call: PendingCall<Decision>): boolean =>
  !call._observeOnly && !!call._context._scope?.aborted;

/** The calls that have come since Redis was last asked. */
export class PendingBatch<Decision> {
  readonly #calls: PendingCall<Decision>[] = [];

  get _size(): number {
    return this.#calls.length;
  }

  /** Gives the call's verdict, or rejects when it is cancelled. */
  _add(context: CallContext, cost: number, observeOnly: boolean): Promise<Decision> {
    const add = (settle: PendingCall<Decision>['_resolve']): void => {
      this.#calls.push({
        _context: context,
        _cost: cost,
        _observeOnly: observeOnly,
        _resolve: settle,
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
    // A promise that is resolved with another becomes it.
    return waiting as Promise<unknown> as Promise<Decision>;
  }

  /** Takes those that still wait: the highest priority first, and equals as they came. */
  _take(maxCount = Infinity): PendingCall<Decision>[] {
    const taken = this.#calls.splice(0, maxCount).filter((call) => !isCancelled(call));
    return taken.sort((a, b) => priorityOf(b) - priorityOf(a));
  }
}
