import {
  dispose,
  hasMethod,
  ignore,
  returned,
  startWaitLimit,
  untilAborted,
  type CallContext,
} from '../../engine/index.js';
import { copyResponse } from '../../faults/response-copy.js';
import { Segment, type IdleLimit } from '../../stream/segment.js';
import { sourceOf, type Source } from '../../stream/source.js';

/**
 * Peeking stops after this many bytes, even if the caller has not found what it looks for. The
 * Responses API repeats a request's instructions and tools in each event of its preamble.
 */
const MAX_PEEK_BYTES = 2 ** 20;

/** Sees the whole of a body as it is read, both during the peek and after it. */
export interface BodyObserver {
  _onText(text: string): void;
  /** May give an error, with which the body then fails instead of ending. */
  _onEnd?(): Error | undefined;
}

/** A response's body, whose start can be read before it is passed on. */
export interface PeekedBody {
  /** How many bytes have been read. */
  readonly _size: number;
  /** Whether the server has ended the body. */
  readonly _ended: boolean;
  /** Set if the body failed. Whoever reads it later gets the error after the bytes before it. */
  readonly _failure: { readonly error: unknown } | undefined;
  /**
   * Reads until `isEnough`, the body's end or failure, or a limit on its size or on the time. It
   * rejects, and closes the body, only if the attempt is cancelled or the `idle` limit expires.
   */
  _readUntil(isEnough: () => boolean, maxWaitMs?: number, idle?: IdleLimit): Promise<void>;
  /** Frees the connection, so that the body is only what has been read. */
  _close(): void;
  /** A copy of the response with the whole body, including what has been read. */
  _toResponse(): Response;
}

export function peekBody(
  response: Response,
  context: CallContext,
  observer: BodyObserver,
): PeekedBody {
  const source = sourceOf(response.body);
  return source
    ? new StreamedBody(response, context, observer, source)
    : new WholeBody(response, context, observer);
}

/** Whether `peekBody` can read it. A test's stand-in for a response may have no body at all. */
export const canPeek = (response: Response): boolean =>
  !!response.body || hasMethod(response, 'text');

class StreamedBody implements PeekedBody {
  _size = 0;
  _ended = false;
  _failure: PeekedBody['_failure'];
  readonly #decoder = new TextDecoder();
  readonly #chunks: Uint8Array[] = [];
  /** The read that is under way. It may outlast the peek that began it. */
  #reading: Promise<void> | undefined;

  constructor(
    private readonly _response: Response,
    private readonly _context: CallContext,
    private readonly _observer: BodyObserver,
    private readonly _source: Source,
  ) {}

  get #isOpen(): boolean {
    return !this._ended && !this._failure;
  }

  async _readUntil(isEnough: () => boolean, maxWaitMs = Infinity, idle?: IdleLimit): Promise<void> {
    const waits = new Segment(this._context, idle);
    let isInTime = true as boolean;
    let wake = ignore;
    const stopTimer = startWaitLimit(maxWaitMs, () => {
      isInTime = false;
      wake();
    });
    const readOrRunOut = (): Promise<void> =>
      new Promise((resolve) => {
        wake = resolve;
        void this.#readMore().then(resolve);
      });
    try {
      while (isInTime && this.#isOpen && this._size < MAX_PEEK_BYTES && !isEnough())
        await waits._wait(readOrRunOut, true);
    } catch (error) {
      this._close(error);
      throw error;
    } finally {
      stopTimer?.();
      waits._complete();
    }
  }

  _close(reason?: unknown): void {
    this._ended = true;
    // With node-fetch, closing the body does not close the socket behind it, but `dispose` does.
    dispose(returned(this._response));
    void this._source._close(reason);
  }

  _toResponse(): Response {
    const source: UnderlyingDefaultSource<Uint8Array> = {
      pull: async (controller) => {
        if (!this.#chunks.length && this.#isOpen) await this.#readMore();
        const chunk = this.#chunks.shift();
        if (chunk) controller.enqueue(chunk);
        else if (this._failure) throw this._failure.error;
        else controller.close();
      },
      cancel: (reason) => this._close(reason),
    };
    return copyResponse(this._response, new ReadableStream(source, { highWaterMark: 0 }));
  }

  #readMore(): Promise<void> {
    return (this.#reading ??= this.#read()
      .catch((error: unknown) => void (this._failure = { error }))
      .finally(() => (this.#reading = undefined)));
  }

  async #read(): Promise<void> {
    const step = await this._source._read();
    if (step.done) {
      this._ended = true;
      const error = this._observer._onEnd?.();
      if (error) throw error;
      return;
    }
    const chunk = step.value as Uint8Array;
    this.#chunks.push(chunk);
    this._size += chunk.length;
    this._observer._onText(this.#decoder.decode(chunk, { stream: true }));
  }
}

/**
 * The body of a response that has no stream. The fetch of React Native, and whatwg-fetch, resolve
 * only when they have all of it. Such a runtime may lack `ReadableStream` and `TextDecoder`.
 */
class WholeBody implements PeekedBody {
  readonly _size = 0;
  _ended = false;
  readonly _failure = undefined;
  readonly _close = ignore;
  #text = '';
  #errorAtEnd: Error | undefined;

  constructor(
    private readonly _response: Response,
    private readonly _context: CallContext,
    private readonly _observer: BodyObserver,
  ) {}

  async _readUntil(): Promise<void> {
    if (this._ended) return;
    this.#text = await untilAborted(this._context._scope, this._response.text());
    this._ended = true;
    this._observer._onText(this.#text);
    this.#errorAtEnd = this._observer._onEnd?.();
  }

  /** Such a body cannot fail as it is read, so an error at its end fails the attempt. */
  _toResponse(): Response {
    if (this.#errorAtEnd) throw this.#errorAtEnd;
    return copyResponse(this._response, this.#text || null);
  }
}
