// Request bodies that are used up by sending them.
import { hasMethod, ignore } from '../engine/index.js';

export interface StreamedUpload {
  readonly _canReplay: boolean;
  /** Whether the body is still as it was given, and no send holds it. */
  readonly _isUnread: boolean;
  /** The body for one send. */
  _bodyForSend(): unknown;
  /** That send never left. If `stillQueued`, undici still has it in a queue. */
  _reclaim?(stillQueued: boolean): void;
  /** No more sends will begin. */
  _close?(): void;
}

export const isNodeStream = (body: unknown): boolean => hasMethod(body, 'pipe');

/** A stream goes once, but a send that never left has read nothing of it. */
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
    // undici destroys the Node stream of an abandoned request when its turn comes.
    this._canReplay = !stillQueued || !isNodeStream(this.#body);
  }
}

/**
 * An async iterable of a known length, which is how fetch hands over a string, bytes, a blob or a
 * form. It is kept as it is read, and read only as fast as the foremost send goes.
 */
export class RecordedUpload implements StreamedUpload {
  _canReplay = true;
  readonly _isUnread = false;
  readonly #source: AsyncIterator<Uint8Array | string>;
  readonly #steps: Promise<IteratorResult<Uint8Array | string>>[] = [];
  #bytesLeft: number;
  #readers = 0;
  #isClosed = false;

  constructor(body: AsyncIterable<Uint8Array | string>, maxBytes: number) {
    this.#source = body[Symbol.asyncIterator]();
    this.#bytesLeft = maxBytes;
  }

  async *_bodyForSend(): AsyncGenerator<Uint8Array | string> {
    this.#readers++;
    try {
      for (let i = 0; ; i++) {
        const step = await (this.#steps[i] ??= this.#read());
        if (step.done) return;
        yield step.value;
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

  async #read(): Promise<IteratorResult<Uint8Array | string>> {
    try {
      const step = await this.#source.next();
      if (step.done) return step;
      const chunk = step.value;
      if ((this.#bytesLeft -= chunk.length) < 0) {
        throw new RangeError(
          "resilientInterceptor: the request's body is longer than its content-length",
        );
      }
      // A copy, since a source may fill one buffer again and again.
      return { value: typeof chunk === 'string' ? chunk : new Uint8Array(chunk) };
    } catch (error) {
      this._canReplay = false;
      throw error;
    }
  }

  #releaseIfUnused(): void {
    if (!this.#isClosed || this.#readers) return;
    this.#steps.length = 0;
    Promise.resolve(this.#source.return?.()).catch(ignore);
  }
}
