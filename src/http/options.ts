import type { Context, ExecuteOptions, Policy } from '../engine/index.js';
import type { AuthOptions } from './auth.js';
import type { HttpRequest } from './request.js';

/** What `beforeAttempt` is told. */
export interface HttpAttempt {
  /** A fresh copy of the caller's headers. What it holds when the hook ends is sent. */
  readonly headers: Headers;
  readonly request: HttpRequest;
  /** Counts from 1. The resend after a renewed token belongs to the same attempt. */
  readonly attempt: number;
  readonly context: Context;
}

export interface HttpStreamOptions {
  /** How long each wait for more of the body may take. Default: 60,000. */
  idleMs?: number;
  /** Whether a GET that is cut goes on from where it stood, by `Range`. Default: false. */
  resume?: boolean;
}

/** What every resilient client takes. `Result` is that client's response. */
export interface HttpClientOptions<Result> {
  /** The policy, or a function that picks one for a request. Default: `standardHttpPolicy()`. */
  policy?: Policy<Result, Result> | ((request: HttpRequest) => Policy<Result, Result>);
  /**
   * Whether a request may be sent again: always (true) or never (false). Default, or when the
   * function gives `undefined`: if it is idempotent, or the server cannot have acted on it.
   */
  canRepeat?: boolean | ((request: HttpRequest) => boolean | undefined);
  /** Reads the response's body inside the attempt, so that policies cover it. Default: false. */
  buffer?: boolean;
  /** Returns at the body's first bytes, and keeps the call going until its last. Default: false. */
  stream?: boolean | HttpStreamOptions;
  /** The most to hold of a buffered response, or of a `Request`'s body. Default: 16 MiB. */
  maxBufferBytes?: number;
  /** Awaited before each send, and may change its headers. If it throws, the attempt fails. */
  beforeAttempt?: (attempt: HttpAttempt) => unknown;
  /** Adds a bearer token, and renews it after a 401. Default: none. */
  auth?: AuthOptions;
}

/** The options of one call: those of `execute`, and `stream`. They override the client's. */
export interface HttpCallOptions extends ExecuteOptions {
  stream?: boolean | HttpStreamOptions;
}
