import {
  check,
  CONTEXT,
  getAttribute,
  getProperty,
  hasMethod,
  toCallContext,
  type CallAttribute,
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

/** How a policy sends a request to other origins than its own. */
export interface OriginRouter {
  readonly _sharesCredentials: boolean;
  /** The origin that has been picked for this layer, if one has. */
  _originAt(context: CallContext): string | undefined;
}

/**
 * The request of one call, as it was when the call was made. Each client has a subclass. Every event
 * leads here through its context, so whatever may hold a secret belongs in private fields, which
 * loggers cannot see. A call under the standard policy makes no `URL` or `Headers` through it.
 */
export abstract class OutgoingRequest {
  /** In upper case. */
  abstract readonly _method: string;
  /** As `URL` writes it, or empty. */
  abstract readonly _origin: string;
  /** Whether an answer may depend on more than this shows, so that `httpCacheKey` must give no key. */
  _hasHiddenInputs = false;
  /** The function that sends it, if the user gave one. */
  _customSender: object | undefined = undefined;
  /** Set by a policy that may send it to other origins. */
  _router: OriginRouter | undefined = undefined;
  /** Set once a body that is a Node stream has failed. */
  _bodyFailure: { readonly error: unknown } | undefined = undefined;
  #publicView: HttpRequest | undefined;

  /** A Node stream that fails with no listener ends the process, and a call may wait before it sends. */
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

  /** Ends a body that is a stream. Called if the call fails and nothing was ever sent. */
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

  /** The origin that an attempt at this layer goes to, if that is not the request's own. */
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

  /** A copy of those of the caller's headers that may go to the request's own origin, or to another. */
  _headersAt(alternateOrigin: string | undefined): Headers {
    const headers = this._copyHeaders();
    if (!alternateOrigin) return headers;
    headers.delete('host');
    if (!this._router?._sharesCredentials) dropCredentials(headers);
    return headers;
  }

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

export const OUTGOING_REQUEST: CallAttribute<OutgoingRequest> = 'httpRequest';

export const outgoingRequestOf = (context: Context): OutgoingRequest | undefined =>
  getAttribute(toCallContext(context), OUTGOING_REQUEST);

/**
 * The request that a call is for, or `undefined` if no resilient client made the call. Inside a
 * failover, it is the request as that attempt's origin gets it.
 */
export function requestOf(context: Context): HttpRequest | undefined {
  const request = outgoingRequestOf(check('requestOf', 'the argument', context, CONTEXT));
  return request?._toHttpRequest(request._alternateOriginAt(toCallContext(context)));
}
