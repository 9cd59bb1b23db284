import { ignore, thrown, type Outcome } from '../../engine/index.js';
import type { Source } from '../../stream/source.js';
import type { ResourceVersion } from './range-validator.js';

/** An item of a body's flow. The last one delivered tells a resumed attempt where to go on. */
export interface BodyChunk {
  readonly _bytes: Uint8Array;
  /** The position in the resource just past these bytes. */
  readonly _offset: number;
  readonly _version: ResourceVersion | undefined;
}

/** So much is read before anyone asks, so that the end of a small body is seen. */
const READ_AHEAD_BYTES = 65_536;

/** The body of one response, as pieces, from a given position in the resource. */
export class BodyReader implements Source {
  /** Hears that the whole body is here, and how many pieces have not been read. */
  _onComplete: ((unread: number) => void) | undefined;
  _onClose: ((reason: unknown) => void) | undefined;
  readonly _version: ResourceVersion | undefined;
  readonly #body: Source;
  /** The part of the resource that is wanted. */
  readonly #from: number;
  readonly #to: number | undefined;
  /** Where the next byte of the body lies. */
  #position: number;
  readonly #queue: BodyChunk[] = [];
  #queuedBytes = 0;
  #end: Outcome | 'complete' | undefined;
  #isFilling = false;
  #wake: () => void = ignore;

  /** With `from`, it goes on from an earlier response. */
  constructor(body: Source, version?: ResourceVersion, from?: number) {
    this.#body = body;
    this._version = version;
    this.#from = from ?? 0;
    // A first response is taken whole: a browser may hide the encoding that its length refers to.
    this.#to = from === undefined ? undefined : version?._end;
    this.#position = version?._start ?? 0;
  }

  /** How many pieces are unread, if the whole body is here. */
  get _unreadIfComplete(): number | undefined {
    return this.#end === 'complete' ? this.#queue.length : undefined;
  }

  /** Makes the first read give an empty piece at once, for a response that must not wait for its body. */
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
    // What came before a fault is delivered before it.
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
    // Not awaited: an iterator returns only after the read that is pending.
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
      // A connection that is lost after the last byte has lost nothing.
      this.#finish(this.#position === this.#to ? undefined : thrown(error));
    }
    this.#isFilling = false;
  }

  #add(chunk: Uint8Array): void {
    if (this.#end) return;
    const start = this.#position;
    const end = this.#to ?? Infinity;
    this.#position = Math.min(start + chunk.length, end);
    // A server that ignores `Range` sends what the consumer has had, and more than it asked for.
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
