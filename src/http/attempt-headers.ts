import { now, type CallAttribute, type CallContext } from '../engine/index.js';
import type { TokenCache } from './auth.js';
import type { HttpClientOptions } from './options.js';
import type { OutgoingRequest } from './request.js';

/** Headers that an attempt sets itself, such as the `Range` with which it resumes. */
export type ExtraHeaders = Readonly<Record<string, string>>;

/**
 * Prepared headers that are older than this are built again, since they may hold a signature with a
 * timestamp.
 */
const MAX_PREPARED_AGE_MS = 1_000;

/**
 * Builds the headers for each send of a call, which includes running `beforeAttempt`. A policy that
 * depends on the final headers, such as a rate limit for each credential, can have them prepared
 * ahead of the send.
 */
export class AttemptHeaders {
  /** Keyed by the context in which they were prepared. Each entry is used for one send. */
  #prepared: Map<CallContext, { _headers: Headers; _preparedAt: number }> | undefined;
  readonly #request: OutgoingRequest;

  constructor(
    request: OutgoingRequest,
    readonly _beforeAttempt: HttpClientOptions<never>['beforeAttempt'],
    readonly _tokenCache: TokenCache | undefined,
  ) {
    this.#request = request;
  }

  /** The headers for a send in this context, without `auth`'s token. */
  async _headersFor(context: CallContext, extra?: ExtraHeaders): Promise<Headers> {
    const prepared = this.#takePrepared(context);
    if (prepared && !extra) return prepared;
    const alternateOrigin = this.#request._alternateOriginAt(context);
    const headers = this.#request._headersAt(alternateOrigin);
    for (const [name, value] of Object.entries(extra ?? {})) headers.set(name, value);
    const hook = this._beforeAttempt;
    if (hook) {
      const request = this.#request._toHttpRequest(alternateOrigin);
      await hook({ headers, request, attempt: context.attempt, context });
    }
    return headers;
  }

  /** Builds the headers now, and keeps them for the next send inside `context`. */
  async _prepare(context: CallContext): Promise<Headers> {
    const headers = await this._headersFor(context);
    (this.#prepared ??= new Map()).set(context, { _headers: headers, _preparedAt: now() });
    return headers;
  }

  #takePrepared(context: CallContext): Headers | undefined {
    for (const [outer, { _headers: headers, _preparedAt: preparedAt }] of this.#prepared ?? []) {
      if (!context._isWithin(outer)) continue;
      this.#prepared?.delete(outer);
      if (now() - preparedAt < MAX_PREPARED_AGE_MS) return headers;
    }
    return undefined;
  }
}

/** Set if the client has a `beforeAttempt` or `auth`. */
export const ATTEMPT_HEADERS: CallAttribute<AttemptHeaders> = 'httpAttemptHeaders';
