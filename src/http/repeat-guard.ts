import { BOOLEAN, resolveOption, type ExecuteOptions, type Outcome } from '../engine/index.js';
import { readHeaders } from '../faults/headers.js';
import { wasNotProcessed } from '../faults/throttling.js';
import type { OutgoingRequest } from './request.js';
import type { SendOptions, TransportResponse } from './transport.js';

/** The methods that change nothing, by RFC 9110 and others. */
const SAFE_METHODS = ['GET', 'HEAD', 'OPTIONS', 'TRACE', 'QUERY', 'PROPFIND', 'REPORT', 'SEARCH'];

/** 52x are Cloudflare's. */
const GATEWAY_STATUSES = [502, 504, 520, 524];

/**
 * Whether a gateway may have given up on the server behind it, which is then still at work. Some,
 * such as Heroku's router, say that with a 503. One that names a wait is a deliberate refusal.
 */
function mayBeGatewayFailure(response: TransportResponse): boolean {
  if (response.status !== 503) return GATEWAY_STATUSES.includes(response.status);
  return !readHeaders(response.headers).header('retry-after');
}

const isConflict = (status: number): boolean => status === 409 || status === 412;

/** What the guard keeps about one send. */
export interface SendRecord {
  /** How many sends had been acted on and answered when this one began. */
  readonly _responsesBefore: number;
  _isInFlight: boolean;
}

/** Keeps track of one request's sends, and says whether another could do harm. */
export class RepeatGuard {
  _sendCount = 0;
  /** How the latest send to end did so. */
  _lastOutcome: Outcome | undefined;
  /** The same, among those that the server may have acted on. */
  _lastMaybeProcessed: Outcome | undefined;
  #inFlight = 0;
  /** How many sends the server may have acted on, those in flight included. */
  #maybeProcessed = 0;
  /** How many of those ended with no word from the server itself. */
  #lostResponses = 0;
  /** How many it answered, other than with a conflict. */
  #responses = 0;
  #succeeded = false;
  /** What the caller's function last told a policy, so that the send need not ask it again. */
  #lastDecision: boolean | undefined;
  readonly #request: OutgoingRequest;
  readonly #canRepeat: ExecuteOptions['canRepeat'];

  constructor(request: OutgoingRequest, canRepeat: ExecuteOptions['canRepeat']) {
    this.#request = request;
    this.#canRepeat = canRepeat;
  }

  get _isWrite(): boolean {
    return !SAFE_METHODS.includes(this.#request._method);
  }

  get _hasIdempotencyKey(): boolean {
    return !!this.#request._header('idempotency-key');
  }

  get _mayBeProcessed(): boolean {
    return this.#maybeProcessed > 0;
  }

  get _repeatMode(): SendOptions['_repeatMode'] {
    if (this.#canRepeat === false) return 'never';
    return this.#canRepeat || this.#isIdempotent() ? 'freely' : 'if-refused';
  }

  /** The answer for a policy: after `outcome` or, with none, beside a running attempt. */
  _allowsRepeat(outcome: Outcome | undefined): boolean {
    if (this.#canRepeat !== undefined) {
      return (this.#lastDecision = resolveOption(
        'execute',
        'canRepeat',
        this.#canRepeat,
        outcome,
        BOOLEAN,
      ));
    }
    return this.#isIdempotent() || (!!outcome && !this.#maybeProcessed);
  }

  /** The answer for the send itself, which holds also for a policy that never asked. */
  _allowsSend(): boolean {
    if (!this._sendCount) return true;
    if (this.#canRepeat === undefined) return !this.#maybeProcessed || this.#isIdempotent();
    return this.#lastDecision ?? this._allowsRepeat(this.#inFlight ? undefined : this._lastOutcome);
  }

  _beginSend(): SendRecord {
    this._sendCount++;
    this.#inFlight++;
    this.#maybeProcessed++;
    this.#lastDecision = undefined;
    return { _responsesBefore: this.#responses, _isInFlight: true };
  }

  /** Takes back a send that reached no server. */
  _recordNotSent(record: SendRecord): void {
    if (this.#endSend(record)) this.#maybeProcessed--;
  }

  _recordError(record: SendRecord, outcome: Outcome): void {
    this._lastOutcome = outcome;
    if (!this.#endSend(record)) return;
    this._lastMaybeProcessed = outcome;
    this.#lostResponses++;
  }

  /** Gives whether the answer is a conflict that another send of this same write may have caused. */
  _recordResponse(
    record: SendRecord,
    outcome: Outcome & { value: TransportResponse },
    redirected: boolean,
  ): boolean {
    const { status } = outcome.value;
    this._lastOutcome = outcome;
    this.#endSend(record);
    // After a redirect the refusal is the second server's; the first may have acted.
    if (status >= 400 && !redirected && wasNotProcessed(outcome)) {
      this.#maybeProcessed--;
      return false;
    }
    if (isConflict(status)) {
      const overlapped = this.#inFlight > 0 || this.#responses > record._responsesBefore;
      // Without a key, a success that was sent again, as for a cut body, is no longer known as ours.
      const mayFollowOwnWrite =
        this.#lostResponses > 0 || (this.#succeeded && !this._hasIdempotencyKey);
      if (this._isWrite && (overlapped || mayFollowOwnWrite)) return true;
    } else if (mayBeGatewayFailure(outcome.value)) this.#lostResponses++;
    else this.#responses++;
    this.#succeeded ||= status < 300;
    this._lastMaybeProcessed = outcome;
    return false;
  }

  #endSend(record: SendRecord): boolean {
    if (!record._isInFlight) return false;
    record._isInFlight = false;
    this.#inFlight--;
    return true;
  }

  #isIdempotent(): boolean {
    const method = this.#request._method;
    return method === 'PUT' || method === 'DELETE' || !this._isWrite || this._hasIdempotencyKey;
  }
}
