import type { CallContext } from '../../engine/index.js';
import type { ShadowCall, ShadowQueue } from '../../policies/rate-limit/shadow-queue.js';
import { aheadOf, type WaitQueue } from '../../policies/shared/wait-queue.js';
import { priorityOf } from '../pending-batch.js';
import type { QuotaRequest, QuotaRequestEntry } from './decide.js';

/** The most arrivals, and the most waiters, that one command asks for. */
export const MAX_BATCH = 500;

interface WeightedCall {
  readonly _context: CallContext;
  readonly _cost: number;
}

/**
 * The calls at the head of a queue that are worth listing: as many as a full quota could admit, and
 * the one that would then be first.
 */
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

const entryFor = (
  kind: QuotaRequestEntry['_kind'],
  cost: number,
  calls = 1,
): QuotaRequestEntry => ({
  _kind: kind,
  _cost: cost,
  _calls: calls,
});

/**
 * Merges the arrivals, which are sorted by priority, with the `waiters` at the head of the queue.
 * Any other waiters that are ahead of an arrival go before it as one `'others'` entry.
 */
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

/**
 * The part of a request that stands for a shadow queue, and goes ahead of the arrivals. The calls
 * at its `head` are listed one by one, so that they can be charged, and the rest as one entry.
 */
export function buildShadowRequest<Charge>(
  queue: ShadowQueue<Charge>,
  head: ShadowCall<Charge>[],
  capacity: number,
): QuotaRequest {
  const request = head.map((call) => entryFor('waiter', Math.min(call._cost, capacity)));
  const others = queue._size - head.length;
  const othersCost = head.reduce((rest, call) => rest - call._cost, queue._cost);
  return others ? [...request, entryFor('others', othersCost, others)] : request;
}
