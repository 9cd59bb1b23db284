import type { AdvertisedQuota } from '../../../faults/rate-limit-headers.js';
import { believable } from './reading.js';
import type { SendLog, Ticket } from './send-log.js';

/** A call is taken to reach the server within this time, or within its latency if that is less. */
const LONGEST_TRIP_MS = 250;

/** What one answer said of one quota, placed among our calls. */
export interface Sighting {
  readonly _told: AdvertisedQuota;
  readonly _ticket: Ticket;
  readonly _isRefusal: boolean;
  /** The reset to act on. */
  readonly _resetMs: number;
  readonly _tripMs: number;
  /** Calls arrive in any order: the server had counted from so few to so many of ours. */
  readonly _fewest: number;
  readonly _most: number;
}

/** `refusals` is 0 for a call that was not refused, and else how many there have been in a row. */
export function sight(
  told: AdvertisedQuota,
  ticket: Ticket,
  refusals: number,
  log: SendLog,
  at: number,
): Sighting {
  const { _number: number, _sentAt: sentAt } = ticket;
  const tripMs = Math.min(at - sentAt, LONGEST_TRIP_MS);
  // A quick trip says nothing of earlier calls, which may have had to open a connection.
  const arrivedBefore = Math.min(number - 1, log._surelySentBy(sentAt - LONGEST_TRIP_MS));
  return {
    _told: told,
    _ticket: ticket,
    _isRefusal: refusals > 0,
    _resetMs: believable(told.resetMs ?? 1000, refusals),
    _tripMs: tripMs,
    _fewest: Math.max(number - ticket._beside, arrivedBefore + 1),
    _most: Math.max(number, log._sentBy(sentAt + tripMs)),
  };
}
