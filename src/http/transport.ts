// The interface between the rules of an HTTP call and the library that sends it (fetch, undici or
// axios). To support another library, describe its request with a subclass of `OutgoingRequest`,
// implement `Transport`, and hand each call to an `HttpClient`.
import type { CallContext, CancelToken } from '../engine/index.js';
import type { Source } from '../stream/source.js';
import type { OutgoingRequest } from './request.js';

/**
 * The least that a transport's response must expose. `headers` may be a `Headers`, the library's
 * own class, or a plain object.
 */
export interface TransportResponse {
  readonly status: number;
  readonly headers: unknown;
}

/** Describes one send of a request, and how it differs from what the caller gave. */
export interface SendOptions {
  /**
   * Cancels the send and the response's body. A transport can register on its `_scope`, if it has
   * one, or use its `signal`.
   */
  readonly _context: CallContext;
  /** Set if a failover sends the request to another origin. `request._urlAt` gives the URL. */
  readonly _origin: string | undefined;
  /** Set if these are to be sent in place of all the caller's headers. */
  readonly _headers: Headers | undefined;
  /**
   * Whether `_headers` holds `auth`'s token, which must not follow a redirect to another origin.
   */
  readonly _hasToken: boolean;
  /**
   * When another send may follow this one. Unless it is `'never'`, the transport should keep the
   * body. If it is `'freely'`, a server may compare the two sends, so their bytes must be the same.
   */
  readonly _repeatMode: 'never' | 'if-refused' | 'freely';
  /** The largest request body to keep for another send. */
  readonly _maxBufferBytes: number;
  /**
   * Reports that no byte of the request has reached a server, and that none will. Call it before
   * rejecting. On an abort, call it from the scope's abort listener, because a timeout does not
   * wait for the transport to reject.
   */
  _markNotSent(): void;
}

/** Reads and replaces the bodies of one library's responses. Each chunk is a `Uint8Array`. */
export interface BodyAdapter<Result extends TransportResponse> {
  /** Takes the unread body. Gives `undefined` if there is none to take. */
  _take(response: Result): Source | undefined;
  /**
   * Makes a copy of `response` whose body is `body`. The copy must read only as its consumer asks,
   * and must close `body` if the consumer stops early. Only the copy's body may hold a reference to
   * `body`, because an abandoned body is detected by its being garbage collected.
   */
  _replace(response: Result, body: Source): Result;
}

export interface Transport<
  Request extends OutgoingRequest = OutgoingRequest,
  Result extends TransportResponse = TransportResponse,
> {
  /** The name of the public function, for error messages. */
  readonly _name: string;
  /**
   * Sends the request once, and resolves with the response, whatever its status. A response that
   * nobody will read is passed to `dispose`, which must be able to find its body. See
   * engine/disposable-results.ts.
   */
  _send(request: Request, send: SendOptions): Promise<Result>;
  /**
   * The final URL if a redirect was followed, `''` if the transport cannot tell, and otherwise
   * `undefined`.
   */
  _redirectedTo(response: Result): string | undefined;
  /** Set if the API's conflicts say nothing about an earlier send of the same request. */
  readonly _conflictsAreTransient?: boolean;
  /** The `stream` option needs this. The `buffer` option needs either this or `_buffer`. */
  readonly _bodyAdapter?: BodyAdapter<Result>;
  /**
   * Returns the response with its body in memory. If the body is over `maxBytes`, disposes of it
   * and returns `undefined`.
   */
  _buffer?(
    response: Result,
    maxBytes: number,
    scope: CancelToken | undefined,
  ): Promise<Result | undefined>;
}
