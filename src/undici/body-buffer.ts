import { ignore, thrown, type Awaitable, type Outcome } from '../engine/index.js';
import type { Source } from '../stream/source.js';

/** So much may wait unread before the connection is paused. A small body never pauses it. */
const HIGH_WATER_BYTES = 65_536;

/** The connection that a body comes from. */
export interface BodyProducer {
  _resume(): void;
  _abort(reason: unknown): void;
}

/** A response's body between undici, which pushes it, and whoever reads it. */
export class BodyBuffer implements Source {
  /** Hears of a fault at once, which reading meets only after what came before it. */
  _errorListener: { _onBodyError(error: unknown): void } | undefined = undefined;
  readonly #producer: BodyProducer;
  readonly #chunks: Uint8Array[] = [];
  #bytes = 0;
  #isPaused = false;
  #end: Outcome | 'complete' | undefined;
  #wake: () => void = ignore;

  constructor(producer: BodyProducer) {
    this.#producer = producer;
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
    this.#end ??= 'complete';
    this.#wake();
  }

  _fail(error: unknown): void {
    this.#end ??= thrown(error);
    this.#wake();
    this._errorListener?._onBodyError(error);
  }

  /** Synchronous if something is here. */
  _read(): Awaitable<IteratorResult<Uint8Array>> {
    if (this.#isPaused && !this.#chunks.length && !this.#end) {
      this.#isPaused = false;
      // It may push before it returns.
      this.#producer._resume();
    }
    const chunk = this.#chunks.shift();
    if (chunk) {
      this.#bytes -= chunk.length;
      return { done: false, value: chunk };
    }
    const end = this.#end;
    if (!end)
      return new Promise<void>((resolve) => (this.#wake = resolve)).then(() => this._read());
    if (end !== 'complete' && end.threw) return Promise.reject(end.error);
    return { done: true, value: undefined };
  }

  _close(reason: unknown): Promise<unknown> {
    this.#chunks.length = 0;
    this.#producer._abort(reason);
    return Promise.resolve();
  }
}
