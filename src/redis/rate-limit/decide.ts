import { now } from '../../engine/index.js';
import type { Quota } from '../../policies/rate-limit/quota.js';
import type { RateLimitSettings } from '../../policies/rate-limit/rate-limit.js';

/** A call that asks for quota, or several waiters that only stand in the way of those behind. */
export interface QuotaRequestEntry {
  readonly _kind: 'arrival' | 'waiter' | 'others';
  readonly _cost: number;
  readonly _calls: number;
}

/** What one instance asks of the quota in one step, in the order in which it is to be served. */
export type QuotaRequest = readonly QuotaRequestEntry[];

export interface QuotaReply {
  readonly _available: number;
  /** How many of the waiters may start. */
  readonly _admitted: number;
  /** How long until the call that is then first in the queue may. */
  readonly _nextWaitMs: number;
  /** For each arrival: `START`, `QUEUE` less the wait it can expect, or its `retryAfterMs`. */
  readonly _decisionCodes: readonly number[];
}

export const START = -1;
export const QUEUE = -2;

/** Answers a request from a quota in this process. A cost beyond its capacity takes all of it. */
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

/** Lets every call go on. */
export const admitAll = (request: QuotaRequest): QuotaReply => ({
  _available: 0,
  _admitted: entriesOf(request, 'waiter').length,
  _nextWaitMs: 0,
  _decisionCodes: entriesOf(request, 'arrival').map(() => START),
});
