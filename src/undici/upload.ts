// Request bodies that are streams. Sending uses a stream up, so it can be sent again only if the
// earlier send read nothing of it, or if its chunks were recorded.
import { getProperty, hasMethod, ignore } from '../engine/index.js';

export interface StreamedUpload {
  readonly _canReplay: boolean;
  /** Whether the body is still as it was given, and no send holds it. */
  readonly _isUnread: boolean;
  /** The value to pass as `body` in one send. */
  _bodyForSend(): unknown;
  /**
   * Takes the body back from a send that never started. `stillQueued` is true if we aborted that
   * send, in which case undici keeps it in a queue until it gets a connection.
   */
  _reclaim?(stillQueued: boolean): void;
  /** Called when the call has settled, after which no send begins. */
  _close?(): void;
}

const isBytes = (chunk: unknown): chunk is Uint8Array =>
  getProperty(chunk, Symbol.toStringTag as never) === 'Uint8Array';

export const isNodeStream = (body: unknown): boolean => hasMethod(body, 'pipe');

/**
 * A stream that is sent only once. A send that never started has read nothing, and does not count.
 */
export class OneShotUpload implements StreamedUpload {
  _canReplay = true;
  readonly #body: unknown;

  constructor(body: unknown) {
    this.#body = body;
  }

  get _isUnread(): boolean {
    return this._canReplay;
  }

  _bodyForSend(): unknown {
    this._canReplay = false;
    return this.#body;
  }

  _reclaim(stillQueued: boolean): void {
    // When an aborted request reaches the front of undici's queue, undici destroys its Node stream.
    this._canReplay = !stillQueued || !isNodeStream(this.#body);
  }
}

/** One read of the source. `_isLast` marks a chunk that ends the recording but not the source. */
type RecordedStep = IteratorResult<unknown> & { readonly _isLast?: boolean };

/**
 * An async iterable of a known length, which is how fetch hands over a string, bytes, a blob or a
 * form. Its chunks are recorded as they are read, and each send replays them from the start. The
 * source is read only when the send that is furthest ahead asks for more, so backpressure is kept,
 * and hedged sends can share it.
 *
 * A chunk that goes past the length, or is neither bytes nor text, ends the recording. It is passed
 * on all the same, so that undici decides what to do about it.
 */
export class RecordedUpload implements StreamedUpload {
  _canReplay = true;
  readonly _isUnread = false;
  readonly #source: AsyncIterator<unknown>;
  readonly #steps: Promise<RecordedStep>[] = [];
  #bytesLeft: number;
  #readers = 0;
  #isClosed = false;
  #isRestTaken = false;

  constructor(body: AsyncIterable<unknown>, maxBytes: number) {
    this.#source = body[Symbol.asyncIterator]();
    this.#bytesLeft = maxBytes;
  }

  async *_bodyForSend(): AsyncGenerator<unknown, void> {
    this.#readers++;
    try {
      for (let i = 0; ; i++) {
        const step = await (this.#steps[i] ??= this.#read());
        if (step.done) return;
        yield step.value;
        if (step._isLast) return yield* this.#unrecordedRest();
      }
    } finally {
      this.#readers--;
      this.#releaseIfUnused();
    }
  }

  _close(): void {
    this.#isClosed = true;
    this.#releaseIfUnused();
  }

  /** What the source has after the recording. Only one send can have it. */
  async *#unrecordedRest(): AsyncGenerator<unknown, void> {
    if (this.#isRestTaken) {
      throw new RangeError(
        "resilientInterceptor: the request's body does not match its content-length",
      );
    }
    this.#isRestTaken = true;
    for (let step; !(step = await this.#source.next()).done;) yield step.value;
  }

  async #read(): Promise<RecordedStep> {
    try {
      const step = await this.#source.next();
      if (step.done) return step;
      const chunk = step.value;
      const isText = typeof chunk === 'string';
      if ((isText || isBytes(chunk)) && (this.#bytesLeft -= chunk.length) >= 0) {
        // Bytes are copied, because a source may reuse one buffer for all its chunks.
        return { value: isText ? chunk : Uint8Array.prototype.slice.call(chunk) };
      }
      this._canReplay = false;
      return { value: chunk, _isLast: true };
    } catch (error) {
      this._canReplay = false;
      throw error;
    }
  }

  /**
   * Drops the recording and closes the source, once the call has settled and no send is reading.
   */
  #releaseIfUnused(): void {
    if (!this.#isClosed || this.#readers) return;
    this.#steps.length = 0;
    Promise.resolve(this.#source.return?.()).catch(ignore);
  }
}
