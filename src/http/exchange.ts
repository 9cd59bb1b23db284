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
import { Amender, type ExtraHeaders } from './amender.js';
import type { Grant, Tokens } from './auth.js';
import { notRepeatable, outcomeUnknown } from './errors.js';
import { copyHeaders } from './headers.js';
import type { HttpClientOptions } from './options.js';
import { RepeatGuard } from './repeat.js';
import type { Outgoing } from './request.js';
import type { Reply, Send, Transport } from './transport.js';
import { parseUrl } from './url.js';

/** What all the calls of one client share. */
export interface Sender {
  readonly _transport: Transport;
  readonly _beforeAttempt: HttpClientOptions<Reply>['beforeAttempt'];
  readonly _tokens: Tokens | undefined;
  readonly _maxBufferBytes: number;
}

/** The waits between a call's questions after a keyed write that the server is still working on. */
const CONFLICT_WAITS_MS = [50, 100, 200, 400, 800, 1_600, 3_200, 5_000, 5_000, 5_000];

/**
 * One call of a client: the action that its policy runs, and what its attempts have in common.
 * It has no arrow functions as fields: V8 puts those in the old heap, where they keep the whole call.
 */
export class Exchange {
  readonly _request: Outgoing;
  readonly _transport: Transport;
  readonly _amender: Amender;
  readonly #client: Sender;
  readonly #guard: RepeatGuard;
  /** The token that this call got after a 401. A later attempt does not renew that one again. */
  #renewed: Grant | undefined;
  /** Responses that are conflicts with another send of this call, perhaps. */
  #ownConflicts: WeakSet<Reply> | undefined;
  #conflictWaits = 0;
  /** Set once nothing more may be sent. */
  #stopped = false;
  /** A fault that no further attempt could mend. */
  #hopeless: Outcome | undefined;

  constructor(client: Sender, request: Outgoing, canRepeat: ExecuteOptions['canRepeat']) {
    this._request = request;
    this._transport = client._transport;
    this._amender = new Amender(request, client._beforeAttempt, client._tokens);
    this.#client = client;
    this.#guard = new RepeatGuard(request, canRepeat);
    if (client._beforeAttempt ?? client._tokens?._covers(request._origin)) request._amended = true;
  }

  /** The call's `canRepeat`. */
  _canRepeat(outcome?: Outcome): boolean {
    const unsent = !!outcome && !this.#guard._sends;
    if (this._request._bodyFailure) return false;
    if (this.#stopped || !(unsent || this._request._canReplayBody())) return false;
    if (outcome?.threw && this.#hopeless?.threw && outcome.error === this.#hopeless.error)
      return false;
    return this.#guard._allows(outcome);
  }

  /** The call's action. */
  _attempt(context: CallContext, extra?: ExtraHeaders): Promise<Reply> {
    const sending = this.#ask(context, extra);
    if (!this.#guard._isWrite) return sending;
    return sending.then((reply) =>
      this.#ownConflicts?.has(reply) ? this.#outwait(reply, context) : reply,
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
    if (!guard._sends) this._request._cancelBody(error);
    if (!guard._isWrite || !isLocalRejection(error)) throw error;
    this.#stopped = true;
    if (!guard._mayHaveActed) throw error;
    const last = guard._lastRisked;
    // An abort was a policy's own doing, and would pass for the caller's.
    if (last?.threw && getProperty(last.error, 'name') !== 'AbortError') throw last.error;
    const answer = last?.threw === false ? `a ${(last.value as Reply).status}` : 'no answer';
    throw outcomeUnknown(this, `it got ${answer}, and then: ${(error as Error).message}`);
  }

  _giveUpOn(error: unknown): void {
    this.#hopeless = thrown(error);
  }

  /**
   * A server answers a repeat with 409 while it works on the first send of that key, and with that
   * one's result afterwards. Without a key, there is no way to learn whose conflict it is.
   */
  async #outwait(conflict: Reply, context: CallContext): Promise<Reply> {
    const outcome = returned(conflict);
    const isReplay = readHeaders(conflict.headers).header('idempotent-replayed') === 'true';
    if (isReplay) return conflict;
    const isKeyed = this.#guard._isKeyed;
    // A server that knows the key tests the conditions once, and repeats its verdict.
    if (isKeyed && conflict.status === 412) return conflict;
    const waitMs = CONFLICT_WAITS_MS[this.#conflictWaits++];
    if (!isKeyed || waitMs === undefined || !this.#mayResend(conflict)) {
      this.#stopped = true;
      const why = `its repeat got a ${conflict.status}, which the first send may have caused`;
      throw Object.assign(outcomeUnknown(this, why), { response: conflict });
    }
    dispose(outcome);
    await delay(Math.max(waitMs, Math.min(retryAfterOf(outcome) ?? 0, 60_000)), context._scope);
    return this._attempt(context);
  }

  #ask(context: CallContext, extra: ExtraHeaders | undefined): Promise<Reply> {
    const { _request: request } = this;
    const { _beforeAttempt: hook, _tokens: tokens } = this.#client;
    const isAmended =
      extra ?? hook ?? request._detourAt(context) ?? tokens?._covers(request._origin);
    return isAmended
      ? this.#sendAmended(context, extra, false)
      : this.#send(context, undefined, false);
  }

  /** Sends with the hook's headers and a token, and once more if the token is refused. */
  async #sendAmended(
    context: CallContext,
    extra: ExtraHeaders | undefined,
    resending: boolean,
  ): Promise<Reply> {
    const { _beforeAttempt: hook, _tokens: tokens } = this.#client;
    const origin = this._request._detourAt(context) ?? this._request._origin;
    const headers = await this._amender._headersFor(context, extra);
    if (!tokens?._covers(origin) || headers.has('authorization')) {
      return this.#send(context, headers, false);
    }

    const grant = await tokens._get(context._scope);
    if (resending) this.#renewed = grant;
    // A copy, since the hook may have kept what it was given.
    const authorized = hook ? copyHeaders(headers) : headers;
    authorized.set('authorization', `Bearer ${grant._token}`);
    const reply = await this.#send(context, authorized, true);
    return this.#wantsNewToken(tokens, grant, reply, origin)
      ? this.#sendAmended(context, extra, true)
      : reply;
  }

  /** If so, the response has been let go. */
  #wantsNewToken(tokens: Tokens, grant: Grant, reply: Reply, origin: string): boolean {
    // The token is dropped on a redirect to another origin, whose answer says nothing about it.
    const landedAt = this._transport._redirectedTo(reply);
    if (landedAt && parseUrl(landedAt)?.origin !== origin) return false;
    if (reply.status !== 401) {
      grant._worked = true;
      return false;
    }
    if (grant === this.#renewed) {
      tokens._hold(grant);
      return false;
    }
    const resends = this.#mayResend(reply);
    if (!tokens._refuse(grant, resends) || !resends) return false;
    dispose(returned(reply));
    return true;
  }

  #mayResend(reply: Reply): boolean {
    try {
      return this._canRepeat(returned(reply));
    } catch (error) {
      dispose(returned(reply));
      throw error;
    }
  }

  async #send(
    context: CallContext,
    headers: Headers | undefined,
    hasToken: boolean,
  ): Promise<Reply> {
    context._throwIfAborted();
    if (this._request._bodyFailure) throw this._request._bodyFailure.error;
    const guard = this.#guard;
    if (guard._sends && !this._request._canReplayBody()) {
      throw notRepeatable(this, 'its body is a stream, or is over maxBufferBytes', guard._last);
    }
    if (this.#stopped || !guard._admits()) {
      const why = 'the server may have acted on it, or canRepeat is false';
      throw notRepeatable(this, why, guard._last);
    }
    const ticket = guard._begin();
    const send: Send = {
      _context: context,
      _origin: this._request._detourAt(context),
      _headers: headers,
      _hasToken: hasToken,
      _repeats: guard._repeats,
      _maxBufferBytes: this.#client._maxBufferBytes,
      _neverLeft: () => guard._withdraw(ticket),
    };
    let reply: Reply;
    try {
      reply = await this._transport._send(this._request, send);
    } catch (error) {
      guard._failed(ticket, thrown(context._scope?.aborted ? context._scope.reason : error));
      throw error;
    }
    const redirected = reply.status >= 400 && this._transport._redirectedTo(reply) !== undefined;
    if (guard._answered(ticket, { threw: false, value: reply }, redirected)) {
      (this.#ownConflicts ??= new WeakSet()).add(reply);
    }
    return reply;
  }
}
