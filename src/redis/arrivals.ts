import { trackWait, waitFor, type CallContext } from '../engine/index.js';

/** A call that is about to be put to Redis, or waits for its answer. */
export interface Arrival<Verdict> {
  readonly _context: CallContext;
  readonly _cost: number;
  /** Under `observeOnly`: it runs already, and only the verdict is wanted. */
  readonly _observed: boolean;
  /** Final, so that what the call was given cannot be lost to a cancellation on the way. */
  readonly _settle: (verdict: Promise<Verdict>) => void;
}

export const priorityOf = ({ _context: context }: { _context: CallContext }): number =>
  context._call._priority;

export const isCancelled = <Verdict>(arrival: Arrival<Verdict>): boolean =>
  !arrival._observed && !!arrival._context._scope?.aborted;

/** The calls that have come since Redis was last asked. */
export class Arrivals<Verdict> {
  readonly #list: Arrival<Verdict>[] = [];

  get _size(): number {
    return this.#list.length;
  }

  /** Gives the call's verdict, or rejects when it is cancelled. */
  _add(context: CallContext, cost: number, observed: boolean): Promise<Verdict> {
    const add = (settle: Arrival<Verdict>['_settle']): void => {
      this.#list.push({ _context: context, _cost: cost, _observed: observed, _settle: settle });
    };
    if (observed) return new Promise(add);
    const waiting = waitFor<Promise<Verdict>>(context._scope, (resolve) => {
      const endWait = (): void => trackWait(context, -1);
      trackWait(context, 1);
      add((verdict) => {
        endWait();
        resolve(verdict);
      });
      return endWait;
    });
    // A promise that is resolved with another becomes it.
    return waiting as Promise<unknown> as Promise<Verdict>;
  }

  /** Takes those that still wait: the highest priority first, and equals as they came. */
  _take(most = Infinity): Arrival<Verdict>[] {
    const taken = this.#list.splice(0, most).filter((arrival) => !isCancelled(arrival));
    return taken.sort((a, b) => priorityOf(b) - priorityOf(a));
  }
}
