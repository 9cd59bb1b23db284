import { BOOLEAN, resolveOption, type ExecuteOptions, type Outcome } from '../engine/index.js';
import { readHeaders } from '../faults/headers.js';
import { wasNotProcessed } from '../faults/throttling.js';
import type { OutgoingRequest } from './request.js';
import type { SendOptions, TransportResponse } from './transport.js';

/**
 * The methods that RFC 9110 and its extensions define as safe: they change nothing on the server.
 */
const SAFE_METHODS = ['GET', 'HEAD', 'OPTIONS', 'TRACE', 'QUERY', 'PROPFIND', 'REPORT', 'SEARCH'];

/** 520 and 524 are Cloudflare's. */
const GATEWAY_STATUSES = [502, 504, 520, 524];

/**
 * Whether a gateway may have given up on the server behind it, which could still be processing the
 * request. Some gateways, such as Heroku's router, report that with a 503. A 503 with `Retry-After`
 * is taken as deliberate, and does not count.
 */
function mayBeGatewayFailure(response: TransportResponse): boolean {
  if (response.status !== 503) return GATEWAY_STATUSES.includes(response.status);
  return !readHeaders(response.headers).header('retry-after');
}

const isConflict = (status: number): boolean => status === 409 || status === 412;

/** What the guard keeps about one send. */
export interface SendRecord {
  /** The guard's count of responses when this send began. */
  readonly _responsesBefore: number;
  _isInFlight: boolean;
}

/**
 * Tracks the sends of one request, and decides whether another could do harm.
 *
 * An idempotent request (a safe method, PUT, DELETE, or any request with an `Idempotency-Key`) may
 * always be sent again. Any other may be sent again only if no earlier send can have been
 * processed. Each send counts as possibly processed from the moment it begins, and stops counting
 * only on evidence: the transport reports that it was never sent, or the server refuses it. The
 * user's `canRepeat` overrides these rules.
 */
export class RepeatGuard {
  _sendCount = 0;
  /** The outcome of the send that ended last. */
  _lastOutcome: Outcome | undefined;
  /** The outcome of the last send to end that the server may have processed. */
  _lastMaybeProcessed: Outcome | undefined;
  #inFlight = 0;
  /** How many sends the server may have processed, including those in flight. */
  #maybeProcessed = 0;
  /** How many of those ended in an error or a gateway failure, with no response from the server. */
  #lostResponses = 0;
  /** How many of those got a response from the server itself, other than a conflict. */
  #responses = 0;
  #succeeded = false;
  /** What `canRepeat` last told a policy, so that the send that follows need not call it again. */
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

  /** Whether a retry would be allowed now, as far as that is known without calling `canRepeat`. */
  get _mayRepeat(): boolean {
    if (this.#canRepeat !== undefined) return this.#canRepeat === true;
    return this.#isIdempotent() || !this.#maybeProcessed;
  }

  /**
   * Tells a policy whether it may make another attempt. `outcome` is that of the attempt that
   * failed, or `undefined` if the new attempt would run in parallel with another, as in a hedge.
   */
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

  /** Checked just before each send, so that a policy that never asked cannot repeat a write. */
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

  /** Records that a send reached no server, so that it no longer counts as possibly processed. */
  _recordNotSent(record: SendRecord): void {
    if (this.#endSend(record)) this.#maybeProcessed--;
  }

  _recordError(record: SendRecord, outcome: Outcome): void {
    this._lastOutcome = outcome;
    if (!this.#endSend(record)) return;
    this._lastMaybeProcessed = outcome;
    this.#lostResponses++;
  }

  /** Returns true if the response is a conflict that another send of this write may have caused. */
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
      // A write that succeeded may be sent again, for example if its response's body was cut.
      // Without a key, the server then sees a new request that conflicts with the first.
      const mayFollowOwnWrite =
        this.#lostResponses > 0 || (this.#succeeded && !this._hasIdempotencyKey);
      if (this._isWrite && (overlapped || mayFollowOwnWrite)) return true;
    } else if (mayBeGatewayFailure(outcome.value)) this.#lostResponses++;
    else this.#responses++;
    this.#succeeded ||= status < 300;
    this._lastMaybeProcessed = outcome;
    return false;
  }

  /** Returns false if the send had already ended. */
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
