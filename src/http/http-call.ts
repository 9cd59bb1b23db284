import {
  delay,
  dispose,
  getProperty,
  isLocalRejection,
  returned,
  thrown,
  type CallContext,
  type ExecuteOptions,
  type Outcome,
} from '../engine/index.js';
import { readHeaders } from '../faults/headers.js';
import { retryAfterOf } from '../faults/retry-after.js';
import { AttemptHeaders, type ExtraHeaders } from './attempt-headers.js';
import type { AccessToken, TokenCache } from './auth.js';
import { notRepeatable, outcomeUnknown } from './errors.js';
import { copyHeaders } from './headers.js';
import type { HttpClientOptions } from './options.js';
import { RepeatGuard } from './repeat-guard.js';
import type { OutgoingRequest } from './request.js';
import type { SendOptions, Transport, TransportResponse } from './transport.js';
import { parseUrl } from './url.js';

/** What all the calls of one client share. */
export interface HttpClientConfig {
  readonly _transport: Transport;
  readonly _beforeAttempt: HttpClientOptions<TransportResponse>['beforeAttempt'];
  readonly _tokenCache: TokenCache | undefined;
  readonly _maxBufferBytes: number;
}

/** The waits between a call's questions after a keyed write that the server is still working on. */
const CONFLICT_WAITS_MS = [50, 100, 200, 400, 800, 1_600, 3_200, 5_000, 5_000, 5_000];

/**
 * One call of a client: the action that its policy runs, and what its attempts have in common.
 * It has no arrow functions as fields: V8 puts those in the old heap, where they keep the whole call.
 */
export class HttpCall {
  readonly _request: OutgoingRequest;
  readonly _transport: Transport;
  readonly _attemptHeaders: AttemptHeaders;
  readonly #client: HttpClientConfig;
  readonly #guard: RepeatGuard;
  /** The token that this call got after a 401. A later attempt does not renew that one again. */
  #renewedToken: AccessToken | undefined;
  /** Responses that are conflicts with another send of this call, perhaps. */
  #suspectedOwnConflicts: WeakSet<TransportResponse> | undefined;
  #conflictWaits = 0;
  /** Set once nothing more may be sent. */
  #stopped = false;
  /** A fault that no further attempt could mend. */
  #permanentFault: Outcome | undefined;

  constructor(
    client: HttpClientConfig,
    request: OutgoingRequest,
    canRepeat: ExecuteOptions['canRepeat'],
  ) {
    this._request = request;
    this._transport = client._transport;
    this._attemptHeaders = new AttemptHeaders(request, client._beforeAttempt, client._tokenCache);
    this.#client = client;
    this.#guard = new RepeatGuard(request, canRepeat);
    if (client._beforeAttempt ?? client._tokenCache?._appliesTo(request._origin))
      request._hasHiddenInputs = true;
  }

  /** The call's `canRepeat`. */
  _canRepeat(outcome?: Outcome): boolean {
    const unsent = !!outcome && !this.#guard._sendCount;
    if (this._request._bodyFailure) return false;
    if (this.#stopped || !(unsent || this._request._canReplayBody())) return false;
    if (
      outcome?.threw &&
      this.#permanentFault?.threw &&
      outcome.error === this.#permanentFault.error
    )
      return false;
    return this.#guard._allowsRepeat(outcome);
  }

  /** The call's action. */
  _attempt(context: CallContext, extra?: ExtraHeaders): Promise<TransportResponse> {
    const sending = this.#sendAttempt(context, extra);
    if (!this.#guard._isWrite) return sending;
    return sending.then((response) =>
      this.#suspectedOwnConflicts?.has(response)
        ? this.#waitOutConflict(response, context)
        : response,
    );
  }

  /** Ends a call that has a result. */
  _succeed(result: unknown): unknown {
    this._request._close?.();
    return result;
  }

  /** Ends a call that failed. A local rejection says that nothing ran, so it must be true of a write. */
  _fail(error: unknown): never {
    const guard = this.#guard;
    this._request._close?.();
    if (!guard._sendCount) this._request._cancelBody(error);
    if (!guard._isWrite || !isLocalRejection(error)) throw error;
    this.#stopped = true;
    if (!guard._mayBeProcessed) throw error;
    const last = guard._lastMaybeProcessed;
    // An abort was a policy's own doing, and would pass for the caller's.
    if (last?.threw && getProperty(last.error, 'name') !== 'AbortError') throw last.error;
    const received =
      last?.threw === false ? `a ${(last.value as TransportResponse).status}` : 'no answer';
    throw outcomeUnknown(this, `it got ${received}, and then: ${(error as Error).message}`);
  }

  _markPermanent(error: unknown): void {
    this.#permanentFault = thrown(error);
  }

  /**
   * A server answers a repeat with 409 while it works on the first send of that key, and with that
   * one's result afterwards. Without a key, there is no way to learn whose conflict it is.
   */
  async #waitOutConflict(
    conflict: TransportResponse,
    context: CallContext,
  ): Promise<TransportResponse> {
    const outcome = returned(conflict);
    const isReplay = readHeaders(conflict.headers).header('idempotent-replayed') === 'true';
    if (isReplay) return conflict;
    const hasKey = this.#guard._hasIdempotencyKey;
    // A server that knows the key tests the conditions once, and repeats its verdict.
    if (hasKey && conflict.status === 412) return conflict;
    const waitMs = CONFLICT_WAITS_MS[this.#conflictWaits++];
    if (!hasKey || waitMs === undefined || !this.#mayResend(conflict)) {
      this.#stopped = true;
      const why = `its repeat got a ${conflict.status}, which the first send may have caused`;
      throw Object.assign(outcomeUnknown(this, why), { response: conflict });
    }
    dispose(outcome);
    await delay(Math.max(waitMs, Math.min(retryAfterOf(outcome) ?? 0, 60_000)), context._scope);
    return this._attempt(context);
  }

  #sendAttempt(context: CallContext, extra: ExtraHeaders | undefined): Promise<TransportResponse> {
    const { _request: request } = this;
    const { _beforeAttempt: hook, _tokenCache: tokenCache } = this.#client;
    const needsOwnHeaders =
      extra ??
      hook ??
      request._alternateOriginAt(context) ??
      tokenCache?._appliesTo(request._origin);
    return needsOwnHeaders
      ? this.#sendWithHeaders(context, extra, false)
      : this.#send(context, undefined, false);
  }

  /** Sends with the hook's headers and a token, and once more if the token is refused. */
  async #sendWithHeaders(
    context: CallContext,
    extra: ExtraHeaders | undefined,
    resending: boolean,
  ): Promise<TransportResponse> {
    const { _beforeAttempt: hook, _tokenCache: tokenCache } = this.#client;
    const origin = this._request._alternateOriginAt(context) ?? this._request._origin;
    const headers = await this._attemptHeaders._headersFor(context, extra);
    if (!tokenCache?._appliesTo(origin) || headers.has('authorization')) {
      return this.#send(context, headers, false);
    }

    const accessToken = await tokenCache._get(context._scope);
    if (resending) this.#renewedToken = accessToken;
    // A copy, since the hook may have kept what it was given.
    const authorized = hook ? copyHeaders(headers) : headers;
    authorized.set('authorization', `Bearer ${accessToken._value}`);
    const response = await this.#send(context, authorized, true);
    return this.#shouldResendWithNewToken(tokenCache, accessToken, response, origin)
      ? this.#sendWithHeaders(context, extra, true)
      : response;
  }

  /** If so, the response has been let go. */
  #shouldResendWithNewToken(
    tokenCache: TokenCache,
    accessToken: AccessToken,
    response: TransportResponse,
    origin: string,
  ): boolean {
    // The token is dropped on a redirect to another origin, whose answer says nothing about it.
    const redirectedTo = this._transport._redirectedTo(response);
    if (redirectedTo && parseUrl(redirectedTo)?.origin !== origin) return false;
    if (response.status !== 401) {
      accessToken._wasAccepted = true;
      return false;
    }
    if (accessToken === this.#renewedToken) {
      tokenCache._startCooldown(accessToken);
      return false;
    }
    const willResend = this.#mayResend(response);
    if (!tokenCache._onUnauthorized(accessToken, willResend) || !willResend) return false;
    dispose(returned(response));
    return true;
  }

  #mayResend(response: TransportResponse): boolean {
    try {
      return this._canRepeat(returned(response));
    } catch (error) {
      dispose(returned(response));
      throw error;
    }
  }

  async #send(
    context: CallContext,
    headers: Headers | undefined,
    hasToken: boolean,
  ): Promise<TransportResponse> {
    context._throwIfAborted();
    if (this._request._bodyFailure) throw this._request._bodyFailure.error;
    const guard = this.#guard;
    if (guard._sendCount && !this._request._canReplayBody()) {
      throw notRepeatable(
        this,
        'its body is a stream, or is over maxBufferBytes',
        guard._lastOutcome,
      );
    }
    if (this.#stopped || !guard._allowsSend()) {
      const why = 'the server may have acted on it, or canRepeat is false';
      throw notRepeatable(this, why, guard._lastOutcome);
    }
    const record = guard._beginSend();
    const send: SendOptions = {
      _context: context,
      _origin: this._request._alternateOriginAt(context),
      _headers: headers,
      _hasToken: hasToken,
      _repeatMode: guard._repeatMode,
      _maxBufferBytes: this.#client._maxBufferBytes,
      _markNotSent: () => guard._recordNotSent(record),
    };
    let response: TransportResponse;
    try {
      response = await this._transport._send(this._request, send);
    } catch (error) {
      guard._recordError(record, thrown(context._scope?.aborted ? context._scope.reason : error));
      throw error;
    }
    const redirected =
      response.status >= 400 && this._transport._redirectedTo(response) !== undefined;
    if (guard._recordResponse(record, { threw: false, value: response }, redirected)) {
      (this.#suspectedOwnConflicts ??= new WeakSet()).add(response);
    }
    return response;
  }
}
