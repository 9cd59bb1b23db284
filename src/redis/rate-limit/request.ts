import type { CallContext } from '../../engine/index.js';
import { aheadOf, type WaitQueue } from '../../policies/shared/wait-queue.js';
import { priorityOf } from '../pending-batch.js';
import type { Entry, Request } from './decide.js';

/** The most arrivals, and the most waiters, that one command asks for. */
export const BATCH = 500;

interface Call {
  readonly _context: CallContext;
  readonly _cost: number;
}

/** The first of a queue, and those after it that a full quota could also admit. */
export function firstOf<Item extends { readonly _cost: number; _next?: Item | undefined }>(
  first: Item | undefined,
  capacity: number,
): Item[] {
  const items: Item[] = [];
  let cost = 0;
  for (let item = first; item && cost <= capacity && items.length < BATCH; item = item._next) {
    cost += item._cost;
    items.push(item);
  }
  return items;
}

export const entryFor = (kind: Entry['_kind'], cost: number, calls = 1): Entry => ({
  _kind: kind,
  _cost: cost,
  _calls: calls,
});

/** Puts arrivals, which are in order of priority, in their places among a queue's first `waiters`. */
export function requestFor(queue: WaitQueue, waiters: Call[], arrivals: Call[]): Request {
  const request: Entry[] = [];
  const listed = { _calls: 0, _cost: 0 };
  const list = (entry: Entry): void => {
    request.push(entry);
    listed._calls += entry._calls;
    listed._cost += entry._cost;
  };
  let next = 0;
  const listWaitersDownTo = (priority: number): void => {
    for (let waiter; (waiter = waiters[next]) && priorityOf(waiter) >= priority; next++) {
      list(entryFor('waiter', waiter._cost));
    }
  };
  for (const arrival of arrivals) {
    listWaitersDownTo(priorityOf(arrival));
    const ahead = aheadOf(queue, arrival._context);
    if (ahead._size > listed._calls) {
      list(entryFor('others', ahead._cost - listed._cost, ahead._size - listed._calls));
    }
    request.push(entryFor('arrival', arrival._cost));
  }
  listWaitersDownTo(-Infinity);
  return request;
}
