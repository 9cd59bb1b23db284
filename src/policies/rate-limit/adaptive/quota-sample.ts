import type { AdvertisedQuota } from '../../../faults/rate-limit-headers.js';
import { trustedWaitMs } from './response-signals.js';
import type { SendLog, SentCall } from './send-log.js';

/**
 * A call is assumed to reach the server within this time, or within its latency if that is less.
 */
const MAX_TRANSIT_MS = 250;

/**
 * What one response said about one quota, and which of our calls the server had counted by then.
 * The headers are out of date when they arrive, and calls can overtake each other, so `remaining`
 * is only useful together with those bounds.
 */
export interface QuotaSample {
  readonly _advertised: AdvertisedQuota;
  readonly _sentCall: SentCall;
  readonly _isRefusal: boolean;
  /** The advertised reset as limited by `trustedWaitMs`, or one second if there was none. */
  readonly _resetMs: number;
  /** The longest that the call is assumed to have taken to reach the server. */
  readonly _transitMs: number;
  /** Bounds on how many of all our calls the server had counted, including this one. */
  readonly _minCounted: number;
  readonly _maxCounted: number;
}

/** `refusals` is 0 if the call was not refused, and otherwise the number of refusals in a row. */
export function toQuotaSample(
  advertised: AdvertisedQuota,
  call: SentCall,
  refusals: number,
  log: SendLog,
  at: number,
): QuotaSample {
  const { _number: number, _sentAt: sentAt } = call;
  const transitMs = Math.min(at - sentAt, MAX_TRANSIT_MS);
  // Earlier calls may have had to open a connection, so they are allowed the maximum transit time
  // even if this call was fast.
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
