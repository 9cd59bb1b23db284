// The request that an instance makes of a quota, the reply to it, and how that is decided while
// Redis is down. `DECIDE` in scripts.ts is the same procedure in Lua, so change both together.
import { now } from '../../engine/index.js';
import type { Quota } from '../../policies/rate-limit/quota.js';
import type { RateLimitSettings } from '../../policies/rate-limit/rate-limit.js';

/**
 * One item of a request. An `'arrival'` is a new call, and a `'waiter'` is one that is already in
 * the queue. `'others'` sums up several waiters that ask for nothing yet, but lengthen the wait of
 * the calls behind them.
 */
export interface QuotaRequestEntry {
  readonly _kind: 'arrival' | 'waiter' | 'others';
  readonly _cost: number;
  readonly _calls: number;
}

/** The calls that one command asks quota for, in the order in which they are to be served. */
export type QuotaRequest = readonly QuotaRequestEntry[];

export interface QuotaReply {
  readonly _available: number;
  /** How many of the waiters may start. */
  readonly _admitted: number;
  /** How long the call that is then first in the queue must wait. */
  readonly _nextWaitMs: number;
  /**
   * One number for each arrival. `START` admits it. `QUEUE - waitMs` queues it, with the wait that
   * it can expect. Any other number rejects it, and is its `retryAfterMs`.
   */
  readonly _decisionCodes: readonly number[];
}

export const START = -1;
export const QUEUE = -2;

/**
 * Decides a request by a quota in this process. Calls are admitted in order until one has to wait,
 * and none may pass that one. A cost above the quota's capacity, which `localLimit` may have
 * lowered, takes all of it.
 */
export function decideLocally(
  quota: Quota,
  { queue, maxWaitMs }: RateLimitSettings,
  request: QuotaRequest,
): QuotaReply {
  const at = now();
  const codes: number[] = [];
  let admitted = 0;
  let nextWaitMs = 0;
  let waiting = 0;
  let costAhead = 0;
  for (const { _kind: kind, _cost: cost, _calls: calls } of request) {
    const cappedCost = Math.min(cost, quota._capacity);
    const needsDecision = kind === 'arrival' || (kind === 'waiter' && !waiting);
    const waitMs = needsDecision ? Math.ceil(quota._waitMs(costAhead + cappedCost, at)) : 0;
    if (needsDecision && !waitMs && !waiting) {
      quota._spend(cappedCost, at);
      if (kind === 'arrival') codes.push(START);
      else admitted++;
    } else if (kind === 'arrival' && (waiting >= queue || waitMs > maxWaitMs)) {
      codes.push(waitMs);
    } else {
      if (kind === 'arrival') codes.push(QUEUE - waitMs);
      if (!waiting) nextWaitMs = waitMs;
      waiting += calls;
      costAhead += cost;
    }
  }
  const available = Math.max(0, quota._available(at));
  return {
    _available: available,
    _admitted: admitted,
    _nextWaitMs: nextWaitMs,
    _decisionCodes: codes,
  };
}

export const entriesOf = (
  request: QuotaRequest,
  kind: QuotaRequestEntry['_kind'],
): QuotaRequestEntry[] => request.filter((entry) => entry._kind === kind);

/** Admits every call in the request. */
export const admitAll = (request: QuotaRequest): QuotaReply => ({
  _available: 0,
  _admitted: entriesOf(request, 'waiter').length,
  _nextWaitMs: 0,
  _decisionCodes: entriesOf(request, 'arrival').map(() => START),
});
