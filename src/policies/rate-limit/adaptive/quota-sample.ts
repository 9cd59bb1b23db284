import type { AdvertisedQuota } from '../../../faults/rate-limit-headers.js';
import { trustedWaitMs } from './response-signals.js';
import type { SendLog, SentCall } from './send-log.js';

/** A call is taken to reach the server within this time, or within its latency if that is less. */
const MAX_TRANSIT_MS = 250;

/** What one answer said of one quota, placed among our calls. */
export interface QuotaSample {
  readonly _advertised: AdvertisedQuota;
  readonly _sentCall: SentCall;
  readonly _isRefusal: boolean;
  /** The reset to act on. */
  readonly _resetMs: number;
  readonly _transitMs: number;
  /** Calls arrive in any order: the server had counted from so few to so many of ours. */
  readonly _minCounted: number;
  readonly _maxCounted: number;
}

/** `refusals` is 0 for a call that was not refused, and else how many there have been in a row. */
export function toQuotaSample(
  advertised: AdvertisedQuota,
  call: SentCall,
  refusals: number,
  log: SendLog,
  at: number,
): QuotaSample {
  const { _number: number, _sentAt: sentAt } = call;
  const transitMs = Math.min(at - sentAt, MAX_TRANSIT_MS);
  // A quick trip says nothing of earlier calls, which may have had to open a connection.
  const arrivedBefore = Math.min(number - 1, log._surelySentBy(sentAt - MAX_TRANSIT_MS));
  return {
    _advertised: advertised,
    _sentCall: call,
    _isRefusal: refusals > 0,
    _resetMs: trustedWaitMs(advertised.resetMs ?? 1000, refusals),
    _transitMs: transitMs,
    _minCounted: Math.max(number - call._inFlightAtSend, arrivedBefore + 1),
    _maxCounted: Math.max(number, log._sentBy(sentAt + transitMs)),
  };
}
