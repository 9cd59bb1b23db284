import { ignore, thrown, type Awaitable, type Outcome } from '../engine/index.js';
import type { Source } from '../stream/source.js';

/** So much may wait unread before the connection is paused. A small body never pauses it. */
const HIGH_WATER_BYTES = 65_536;

/** The connection that a body comes from. */
export interface Tap {
  _resume(): void;
  _abort(reason: unknown): void;
}

/** A response's body between undici, which pushes it, and whoever reads it. */
export class Inflow implements Source {
  /** Hears of a fault at once, which reading meets only after what came before it. */
  _reader: { _onFault(error: unknown): void } | undefined = undefined;
  readonly #tap: Tap;
  readonly #chunks: Uint8Array[] = [];
  #bytes = 0;
  #isPaused = false;
  #end: Outcome | 'arrived' | undefined;
  #wake: () => void = ignore;

  constructor(tap: Tap) {
    this.#tap = tap;
  }

  /** Gives whether there is room for more. */
  _push(chunk: Uint8Array): boolean {
    if (this.#end || !chunk.length) return true;
    this.#chunks.push(chunk);
    this.#bytes += chunk.length;
    this.#wake();
    this.#isPaused = this.#bytes > HIGH_WATER_BYTES;
    return !this.#isPaused;
  }

  _finish(): void {
    this.#end ??= 'arrived';
    this.#wake();
  }

  _fail(error: unknown): void {
    this.#end ??= thrown(error);
    this.#wake();
    this._reader?._onFault(error);
  }

  /** Synchronous if something is here. */
  _read(): Awaitable<IteratorResult<Uint8Array>> {
    if (this.#isPaused && !this.#chunks.length && !this.#end) {
      this.#isPaused = false;
      // It may push before it returns.
      this.#tap._resume();
    }
    const chunk = this.#chunks.shift();
    if (chunk) {
      this.#bytes -= chunk.length;
      return { done: false, value: chunk };
    }
    const end = this.#end;
    if (!end)
      return new Promise<void>((resolve) => (this.#wake = resolve)).then(() => this._read());
    if (end !== 'arrived' && end.threw) return Promise.reject(end.error);
    return { done: true, value: undefined };
  }

  _close(reason: unknown): Promise<unknown> {
    this.#chunks.length = 0;
    this.#tap._abort(reason);
    return Promise.resolve();
  }
}
