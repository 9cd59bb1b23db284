import { parseUrl } from '../http/url.js';
import type { Dispatch, DispatchOptions } from './protocol.js';

/** One dispatcher that an interceptor has been composed onto. */
export class DispatcherState {
  /** How many of our sends are in that dispatcher, for each origin that has any. */
  readonly #inFlight = new Map<string, number>();
  #lastGiven: string | undefined;
  #lastOrigin = '';

  /** `_fixedOrigin` is that of a `Pool` or `Client`, which only undici 8 tells. */
  constructor(
    readonly _dispatch: Dispatch,
    readonly _fixedOrigin: string | undefined,
  ) {}

  /** Where a request goes, as `URL` writes it, or empty if that is unknown. */
  _originOf(given: DispatchOptions['origin']): string {
    const text = this._fixedOrigin ?? String(given ?? '');
    if (text !== this.#lastGiven) {
      this.#lastGiven = text;
      this.#lastOrigin = parseUrl(text)?.origin ?? '';
    }
    return this.#lastOrigin;
  }

  /** Counts a send in (1) or out (-1), and gives how many there were before. */
  _trackSend(origin: string, change: 1 | -1): number {
    const before = this.#inFlight.get(origin) ?? 0;
    if (before + change) this.#inFlight.set(origin, before + change);
    else this.#inFlight.delete(origin);
    return before;
  }
}
