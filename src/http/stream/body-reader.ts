import { ignore, thrown, type CallContext, type Outcome } from '../../engine/index.js';
import type { Source } from '../../stream/source.js';
import type { ResourceVersion } from './range-validator.js';

/** An item of a body's stream. The last one delivered tells a resumed attempt where to continue. */
export interface BodyChunk {
  readonly _bytes: Uint8Array;
  /** The position in the resource just past these bytes. */
  readonly _offset: number;
  readonly _version: ResourceVersion | undefined;
}

/** The version that the attempt at `context` is to continue, if it resumes a download. */
export const resumedVersionAt = (context: CallContext): ResourceVersion | undefined =>
  (context._call._streaming?._resumptionOf(context)?._lastItem as BodyChunk | undefined)?._version;

/**
 * How much is read ahead of the consumer. This lets a small body finish, and free its slot, even if
 * nobody reads it.
 */
const READ_AHEAD_BYTES = 65_536;

/**
 * Reads one response's body as chunks that know their position in the resource. For a resumed
 * attempt, it trims the body to the bytes that the consumer has not had yet.
 */
export class BodyReader implements Source {
  /** Called when the whole body has arrived, with the number of chunks that are still unread. */
  _onComplete: ((unread: number) => void) | undefined;
  _onClose: ((reason: unknown) => void) | undefined;
  readonly _version: ResourceVersion | undefined;
  readonly #body: Source;
  /** The range of the resource that is wanted. `#to` is exclusive. */
  readonly #from: number;
  readonly #to: number | undefined;
  /** The position in the resource of the body's next byte. */
  #position: number;
  readonly #queue: BodyChunk[] = [];
  #queuedBytes = 0;
  #end: Outcome | 'complete' | undefined;
  #isFilling = false;
  #wake: () => void = ignore;

  /** `from` is given when this response continues an earlier one. */
  constructor(body: Source, version?: ResourceVersion, from?: number) {
    this.#body = body;
    this._version = version;
    this.#from = from ?? 0;
    // A first response is read to its end, whatever its `Content-Length`. That may be the length of
    // a compressed body, and a browser may hide the `Content-Encoding` that would tell us so.
    this.#to = from === undefined ? undefined : version?._end;
    this.#position = version?._start ?? 0;
  }

  /** How many chunks are unread, or `undefined` until the whole body has arrived. */
  get _unreadIfComplete(): number | undefined {
    return this.#end === 'complete' ? this.#queue.length : undefined;
  }

  /**
   * Makes the first read return an empty chunk at once, so that the attempt commits without waiting
   * for the body.
   */
  _queueEmptyChunk(): void {
    this.#queue.push({ _bytes: new Uint8Array(), _offset: 0, _version: undefined });
  }

  async _read(): Promise<IteratorResult<BodyChunk>> {
    if (!this.#queue.length && !this.#end) {
      await new Promise<void>((resolve) => {
        this.#wake = resolve;
        void this.#fill();
      });
    }
    // Chunks that arrived before an error are delivered before it.
    const chunk = this.#queue.shift();
    if (chunk) {
      this.#queuedBytes -= chunk._bytes.length;
      void this.#fill();
      return { done: false, value: chunk };
    }
    if (this.#end !== 'complete' && this.#end?.threw) throw this.#end.error;
    return { done: true, value: undefined };
  }

  _close(reason: unknown): Promise<unknown> {
    this.#queue.length = 0;
    this.#end = thrown(reason);
    this._onClose?.(reason);
    // Not awaited, because an iterator's `return()` waits for any pending read.
    void this.#body._close(reason);
    return Promise.resolve();
  }

  async #fill(): Promise<void> {
    if (this.#isFilling) return;
    this.#isFilling = true;
    try {
      while (!this.#end && this.#queuedBytes <= READ_AHEAD_BYTES) {
        const step = await this.#body._read();
        if (step.done) this.#finish();
        else this.#add(step.value as Uint8Array);
      }
    } catch (error) {
      // If the connection fails after the last wanted byte, the body is still complete.
      this.#finish(this.#position === this.#to ? undefined : thrown(error));
    }
    this.#isFilling = false;
  }

  #add(chunk: Uint8Array): void {
    if (this.#end) return;
    const start = this.#position;
    const end = this.#to ?? Infinity;
    this.#position = Math.min(start + chunk.length, end);
    // A server that ignores `Range` sends bytes before and after the wanted range, so trim both.
    const bytes = chunk.subarray(Math.max(0, this.#from - start), end - start);
    if (bytes.length) {
      this.#queue.push({ _bytes: bytes, _offset: this.#position, _version: this._version });
      this.#queuedBytes += bytes.length;
      this.#wake();
    }
    if (start + chunk.length <= end) return;
    void this.#body._close(undefined);
    this.#finish();
  }

  #finish(failure?: Outcome): void {
    if (this.#end) return;
    // A server may send less of a range than was asked for.
    const isShort = this.#position < (this.#to ?? this.#from) || this._version?._mayHaveMore;
    this.#end = failure ?? (isShort ? thrown(endedEarly()) : 'complete');
    this.#wake();
    if (this.#end === 'complete') this._onComplete?.(this.#queue.length);
  }
}

const endedEarly = (): Error =>
  Object.assign(new Error('The response ended before the last byte of the resource'), {
    code: 'ERR_STREAM_PREMATURE_CLOSE',
  });
