import { now } from '../../engine/index.js';
import type { Quota } from '../../policies/rate-limit/quota.js';
import type { RateLimitSettings } from '../../policies/rate-limit/rate-limit.js';

/** A call that asks for quota, or several waiters that only stand in the way of those behind. */
export interface Entry {
  readonly _kind: 'arrival' | 'waiter' | 'others';
  readonly _cost: number;
  readonly _calls: number;
}

/** What one instance asks of the quota in one step, in the order in which it is to be served. */
export type Request = readonly Entry[];

export interface Answer {
  readonly _available: number;
  /** How many of the waiters may start. */
  readonly _admitted: number;
  /** How long until the call that is then first in the queue may. */
  readonly _nextMs: number;
  /** For each arrival: `START`, `QUEUE` less the wait it can expect, or its `retryAfterMs`. */
  readonly _verdicts: readonly number[];
}

export const START = -1;
export const QUEUE = -2;

/** Answers a request from a quota in this process. A cost beyond its capacity takes all of it. */
export function decide(
  quota: Quota,
  { queue, maxWaitMs }: RateLimitSettings,
  request: Request,
): Answer {
  const at = now();
  const verdicts: number[] = [];
  let admitted = 0;
  let nextMs = 0;
  let waiting = 0;
  let ahead = 0;
  for (const { _kind: kind, _cost: cost, _calls: calls } of request) {
    const fitted = Math.min(cost, quota._capacity);
    const asks = kind === 'arrival' || (kind === 'waiter' && !waiting);
    const waitMs = asks ? Math.ceil(quota._waitMs(ahead + fitted, at)) : 0;
    if (asks && !waitMs && !waiting) {
      quota._spend(fitted, at);
      if (kind === 'arrival') verdicts.push(START);
      else admitted++;
    } else if (kind === 'arrival' && (waiting >= queue || waitMs > maxWaitMs)) {
      verdicts.push(waitMs);
    } else {
      if (kind === 'arrival') verdicts.push(QUEUE - waitMs);
      if (!waiting) nextMs = waitMs;
      waiting += calls;
      ahead += cost;
    }
  }
  const available = Math.max(0, quota._available(at));
  return { _available: available, _admitted: admitted, _nextMs: nextMs, _verdicts: verdicts };
}

export const entriesOf = (request: Request, kind: Entry['_kind']): Entry[] =>
  request.filter((entry) => entry._kind === kind);

/** Lets every call go on. */
export const startAll = (request: Request): Answer => ({
  _available: 0,
  _admitted: entriesOf(request, 'waiter').length,
  _nextMs: 0,
  _verdicts: entriesOf(request, 'arrival').map(() => START),
});
