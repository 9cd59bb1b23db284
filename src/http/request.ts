import {
  check,
  CONTEXT,
  getProperty,
  hasMethod,
  toCallContext,
  type Awaitable,
  type CallContext,
  type Context,
} from '../engine/index.js';
import { dropCredentials, withoutCredentials } from './credentials.js';
import { parseUrl } from './url.js';

/** What a resilient client was asked to send. */
export interface HttpRequest {
  /** In upper case. */
  readonly method: string;
  /** Absolute, unless it cannot be parsed. */
  readonly url: string;
  /** Such as `'https://api.example.com'`. Empty if the URL cannot be parsed. */
  readonly origin: string;
  /** A copy of the caller's headers, without what `beforeAttempt` and `auth` add. */
  readonly headers: Headers;
}

/** Implemented by a policy that can send a request to an origin other than its own. */
export interface OriginRouter {
  readonly _sharesCredentials: boolean;
  /** The origin that was picked for the attempt that `context` belongs to, if there is one. */
  _originAt(context: CallContext): string | undefined;
}

/**
 * A snapshot of a call's request, taken when the call was made. Each transport has a subclass.
 *
 * Every event can reach this object through its context, so anything that may hold a secret belongs
 * in a `#private` field, which loggers cannot see. `URL` and `Headers` objects are costly and are
 * made only on demand. A call under the standard policy needs neither.
 */
export abstract class OutgoingRequest {
  /** In upper case. */
  abstract readonly _method: string;
  /** The origin as `URL` normalises it, or empty if the URL cannot be parsed. */
  abstract readonly _origin: string;
  /**
   * Whether the response may depend on something that this object does not show, such as a header
   * that `beforeAttempt` adds. If so, `httpCacheKey` gives the request no key.
   */
  _hasHiddenInputs = false;
  /** The user's own fetch, dispatcher or adapter, if one sends this request. */
  _customSender: object | undefined = undefined;
  /** Set by a policy that may send the request to other origins. */
  _router: OriginRouter | undefined = undefined;
  /**
   * Set by `llmFetch`. It gives the model that the request is for, or a promise while the body is
   * being read for it.
   */
  declare _model?: () => Awaitable<string | undefined>;
  /** The timeout that the caller gave to the client itself, such as axios's `timeout`. */
  declare _timeoutMs?: number;
  /** Set once a body that is a Node stream has failed. */
  _bodyFailure: { readonly error: unknown } | undefined = undefined;
  #publicView: HttpRequest | undefined;

  /**
   * Listens for errors on a body that is a Node stream. An `error` event with no listener ends the
   * process, and the call may wait in a queue before anything else listens.
   */
  protected _catchBodyErrors(body: unknown): void {
    if (!hasMethod(body, 'pipe') || !hasMethod(body, 'on')) return;
    const stream = body as { on(event: 'error', listener: (error: unknown) => void): void };
    stream.on('error', (error) => (this._bodyFailure ??= { error }));
  }

  /** Absolute, unless it cannot be parsed. */
  abstract _url(): string;

  /** One of the caller's headers, by its name in lower case. */
  abstract _header(name: string): string | undefined;

  abstract _copyHeaders(): Headers;

  /** Whether the body, which has been sent, can be sent again whole. */
  abstract _canReplayBody(): boolean;

  /** Cancels a body that is a stream. Called if the call fails and nothing was ever sent. */
  abstract _cancelBody(reason: unknown): void;

  /** Called when the call has settled. */
  _close?(): void;

  /** The `Request` that the caller gave, which may carry more than its options show. */
  _inputRequest(): Request | undefined {
    return undefined;
  }

  /** Every option of fetch that the caller gave. */
  _options(): RequestInit {
    return {};
  }

  _option<Key extends keyof RequestInit>(key: Key): RequestInit[Key] {
    return getProperty(this._options(), key) as RequestInit[Key];
  }

  /** The origin that a failover picked for this attempt, unless it is the request's own. */
  _alternateOriginAt(context: CallContext): string | undefined {
    const origin = this._router?._originAt(context);
    return origin === this._origin ? undefined : origin;
  }

  /** The same path and query at another origin, without the credentials that may not go there. */
  _urlAt(origin: string): string {
    const { pathname = '', search = '' } = parseUrl(this._url()) ?? {};
    const query = this._router?._sharesCredentials ? search : withoutCredentials(search);
    return origin + pathname + query;
  }

  /**
   * Copies the caller's headers. For an alternate origin it leaves out `Host` and, unless they are
   * shared, the credentials.
   */
  _headersAt(alternateOrigin: string | undefined): Headers {
    const headers = this._copyHeaders();
    if (!alternateOrigin) return headers;
    headers.delete('host');
    if (!this._router?._sharesCredentials) dropCredentials(headers);
    return headers;
  }

  /** The request as users see it. The view for the request's own origin is made only once. */
  _toHttpRequest(alternateOrigin?: string): HttpRequest {
    if (!alternateOrigin && this.#publicView) return this.#publicView;
    const view = {
      method: this._method,
      url: alternateOrigin ? this._urlAt(alternateOrigin) : this._url(),
      origin: alternateOrigin ?? this._origin,
      headers: this._headersAt(alternateOrigin),
    };
    return alternateOrigin ? view : (this.#publicView = view);
  }
}

export const outgoingRequestOf = (context: Context): OutgoingRequest | undefined =>
  toCallContext(context)._call._request as OutgoingRequest | undefined;

/**
 * The request that a call is for, or `undefined` if no resilient client made the call. Inside a
 * failover, it is the request as that attempt's origin gets it.
 */
export function requestOf(context: Context): HttpRequest | undefined {
  const request = outgoingRequestOf(check('requestOf', 'the argument', context, CONTEXT));
  return request?._toHttpRequest(request._alternateOriginAt(toCallContext(context)));
}
