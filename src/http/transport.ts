// The seam between the rules of an HTTP call and a client. To add a client: describe its request
// with an `OutgoingRequest`, implement `Transport`, and hand each call to a `Client`.
import type { CallContext, CancelToken } from '../engine/index.js';
import type { Source } from '../stream/source.js';
import type { OutgoingRequest } from './request.js';

/** What a client's response must show. `headers` is a `Headers`, a client's own kind, or a plain object. */
export interface TransportResponse {
  readonly status: number;
  readonly headers: unknown;
}

/** One sending of a request, and how it differs from what the caller gave. */
export interface SendOptions {
  /** Cancels the send and the response's body: watch its `_scope`, if it has one, or use its `signal`. */
  readonly _context: CallContext;
  /** Set if the request goes to another origin than its own. `request._urlAt` gives the URL. */
  readonly _origin: string | undefined;
  /** Set if these are to be sent in place of all the caller's headers. */
  readonly _headers: Headers | undefined;
  /** Whether they hold `auth`'s token, which must follow no redirect to another origin. */
  readonly _hasToken: boolean;
  /**
   * When another send may follow. Unless `'never'`, the body is worth keeping. If `'freely'`, a
   * server may compare the two, so they must be the same bytes.
   */
  readonly _repeatMode: 'never' | 'if-refused' | 'freely';
  /** The most to keep of a body for that. */
  readonly _maxBufferBytes: number;
  /**
   * Says that no byte of the request has reached a server, and none will. Call it before rejecting
   * or, on an abort, from the scope's watcher: a timeout does not wait for the rejection.
   */
  _markNotSent(): void;
}

/** A client's way of giving out a response's body in pieces. Each piece is a `Uint8Array`. */
export interface BodyAdapter<Result extends TransportResponse> {
  /** Takes the unread body. Gives `undefined` if there is none to take. */
  _take(response: Result): Source | undefined;
  /**
   * A new response like `response`, which reads from `body` only as its consumer asks, and closes
   * `body` if that stops early. Nothing but the new response's body may keep `body` alive.
   */
  _replace(response: Result, body: Source): Result;
}

export interface Transport<
  Request extends OutgoingRequest = OutgoingRequest,
  Result extends TransportResponse = TransportResponse,
> {
  /** The public function, for error messages. */
  readonly _name: string;
  /**
   * Sends once, and resolves at the response, whatever its status. A response that nobody will read
   * is given to `release`, which must be able to find its body. See engine/live.ts.
   */
  _send(request: Request, send: SendOptions): Promise<Result>;
  /** Where the response came from if a redirect was followed, or `''` if that may have happened. */
  _redirectedTo(response: Result): string | undefined;
  /** Without this, `stream` is refused. So is `buffer`, unless there is `_buffer`. */
  readonly _bodyAdapter?: BodyAdapter<Result>;
  /** The response with its body in memory; or, having let it go, `undefined` if that is too large. */
  _buffer?(
    response: Result,
    maxBytes: number,
    scope: CancelToken | undefined,
  ): Promise<Result | undefined>;
}
