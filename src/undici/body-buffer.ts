import { ignore, thrown, type Awaitable, type Outcome } from '../engine/index.js';
import type { Source } from '../stream/source.js';

/** The connection is paused when more than this is unread. A small body never pauses it. */
const HIGH_WATER_BYTES = 65_536;

/** The connection that a body comes from. */
export interface BodyProducer {
  _resume(): void;
  _abort(reason: unknown): void;
}

/**
 * Holds a response's body between undici, which pushes chunks, and a reader, which pulls them.
 *
 * It applies backpressure with a high-water mark, as Node's streams do. The connection is paused
 * when too much is unread, and resumed when the reader has emptied the buffer and asks for more. So
 * a slow reader holds the server back, while a small body arrives whole even if nobody reads it,
 * and its connection can be used again.
 */
export class BodyBuffer implements Source {
  /**
   * Is told of an error at once. `_read` gives the error only after the chunks that came before it.
   */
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

  /** Adds a chunk. Returns false if the producer should pause. */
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

  /** Returns the next chunk synchronously if one is buffered, and otherwise waits for one. */
  _read(): Awaitable<IteratorResult<Uint8Array>> {
    if (this.#isPaused && !this.#chunks.length && !this.#end) {
      this.#isPaused = false;
      // The producer may push chunks before `_resume` returns, so the buffer is checked afterwards.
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
