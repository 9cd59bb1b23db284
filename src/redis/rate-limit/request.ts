import type { CallContext } from '../../engine/index.js';
import { aheadOf, type WaitQueue } from '../../policies/shared/wait-queue.js';
import { priorityOf } from '../pending-batch.js';
import type { QuotaRequest, QuotaRequestEntry } from './decide.js';

/** The most arrivals, and the most waiters, that one command asks for. */
export const MAX_BATCH = 500;

interface WeightedCall {
  readonly _context: CallContext;
  readonly _cost: number;
}

/** The first of a queue, and those after it that a full quota could also admit. */
export function headOfQueue<Item extends { readonly _cost: number; _next?: Item | undefined }>(
  first: Item | undefined,
  capacity: number,
): Item[] {
  const items: Item[] = [];
  let cost = 0;
  for (let item = first; item && cost <= capacity && items.length < MAX_BATCH; item = item._next) {
    cost += item._cost;
    items.push(item);
  }
  return items;
}

export const entryFor = (
  kind: QuotaRequestEntry['_kind'],
  cost: number,
  calls = 1,
): QuotaRequestEntry => ({
  _kind: kind,
  _cost: cost,
  _calls: calls,
});

/** Puts arrivals, which are in order of priority, in their places among a queue's first `waiters`. */
export function buildRequest(
  queue: WaitQueue,
  waiters: WeightedCall[],
  arrivals: WeightedCall[],
): QuotaRequest {
  const request: QuotaRequestEntry[] = [];
  const listed = { _calls: 0, _cost: 0 };
  const list = (entry: QuotaRequestEntry): void => {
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
