import { parseUrl } from '../http/url.js';
import type { Dispatch, DispatchOptions } from './protocol.js';

/** What an interceptor knows about one dispatcher onto which it has been composed. */
export class DispatcherState {
  /**
   * How many of our sends are queued or running in the dispatcher, for each origin that has any.
   */
  readonly #inFlight = new Map<string, number>();
  #lastGiven: string | undefined;
  #lastOrigin = '';

  /**
   * `_fixedOrigin` is the one origin of a `Pool` or `Client`. Only undici 8 gives an interceptor
   * that argument, even if it is `undefined`, which is how `_isUndici8` is known.
   */
  constructor(
    readonly _dispatch: Dispatch,
    readonly _fixedOrigin: string | undefined,
    readonly _isUndici8: boolean,
  ) {}

  /**
   * A request's origin as `URL` normalises it, or `''` if it is unknown. The last result is kept,
   * so that a series of requests to one origin parses it once.
   */
  _originOf(given: DispatchOptions['origin']): string {
    const text = this._fixedOrigin ?? String(given ?? '');
    if (text !== this.#lastGiven) {
      this.#lastGiven = text;
      this.#lastOrigin = parseUrl(text)?.origin ?? '';
    }
    return this.#lastOrigin;
  }

  /** Records that a send begins (1) or ends (-1). Returns how many were in flight before that. */
  _trackSend(origin: string, change: 1 | -1): number {
    const before = this.#inFlight.get(origin) ?? 0;
    if (before + change) this.#inFlight.set(origin, before + change);
    else this.#inFlight.delete(origin);
    return before;
  }
}
