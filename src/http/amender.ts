import { now, type CallAttribute, type CallContext } from '../engine/index.js';
import type { Tokens } from './auth.js';
import type { HttpClientOptions } from './options.js';
import type { Outgoing } from './request.js';

/** Headers that an attempt sets itself, such as the `Range` with which it resumes. */
export type ExtraHeaders = Readonly<Record<string, string>>;

/** Headers that were made this long before their send are made again: a signature may be dated. */
const FRESH_MS = 1_000;

/** Makes the headers of a call's sends. A policy that goes by them can have them made early. */
export class Amender {
  /** By the layer that asked. Each serves one send. */
  #early: Map<CallContext, { _headers: Headers; _at: number }> | undefined;
  readonly #request: Outgoing;

  constructor(
    request: Outgoing,
    readonly _hook: HttpClientOptions<never>['beforeAttempt'],
    readonly _tokens: Tokens | undefined,
  ) {
    this.#request = request;
  }

  /** The headers for a send at this layer, without `auth`'s token. */
  async _headersFor(context: CallContext, extra?: ExtraHeaders): Promise<Headers> {
    const early = this.#takeEarly(context);
    if (early && !extra) return early;
    const detour = this.#request._detourAt(context);
    const headers = this.#request._headersAt(detour);
    for (const [name, value] of Object.entries(extra ?? {})) headers.set(name, value);
    const hook = this._hook;
    if (hook) {
      const request = this.#request._describe(detour);
      await hook({ headers, request, attempt: context.attempt, context });
    }
    return headers;
  }

  /** The same, kept for the send that follows inside this layer. */
  async _prepare(context: CallContext): Promise<Headers> {
    const headers = await this._headersFor(context);
    (this.#early ??= new Map()).set(context, { _headers: headers, _at: now() });
    return headers;
  }

  #takeEarly(context: CallContext): Headers | undefined {
    for (const [layer, { _headers: headers, _at: at }] of this.#early ?? []) {
      if (!context._isWithin(layer)) continue;
      this.#early?.delete(layer);
      if (now() - at < FRESH_MS) return headers;
    }
    return undefined;
  }
}

/** Set if the client has a `beforeAttempt` or `auth`. */
export const AMENDER: CallAttribute<Amender> = 'httpAmender';
