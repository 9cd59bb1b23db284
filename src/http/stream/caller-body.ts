import { ignore } from '../../engine/index.js';
import type { CommittedStream } from '../../stream/committed-stream.js';
import { abandonWhenCollected } from '../../stream/finalizer.js';
import type { Source } from '../../stream/source.js';
import type { BodyChunk, BodyReader } from './body-reader.js';

type Step = IteratorResult<unknown, undefined>;

/**
 * The source behind the response body that the caller gets. If the caller drops that body, the
 * stream is ended when the body is garbage collected.
 */
export function callerBodyOf(stream: CommittedStream, reader: BodyReader | undefined): Source {
  const callerBody = new CallerBody(stream);
  if (reader) reader._onComplete = callerBody._drain.bind(callerBody);
  if (reader?._unreadIfComplete !== undefined) callerBody._drain(reader._unreadIfComplete);
  const body: Source = {
    _read: callerBody._read.bind(callerBody),
    _close: stream.return.bind(stream),
  };
  stream._whenClosed(abandonWhenCollected(body, stream));
  return body;
}

class CallerBody {
  readonly #stream: CommittedStream;
  readonly #drained: Promise<Step>[] = [];

  constructor(stream: CommittedStream) {
    this.#stream = stream;
  }

  /**
   * Reads the stream to its end once the whole body has arrived, so that the call holds no slot
   * while the body waits for the caller to read it.
   */
  _drain(unread: number): void {
    // Two extra reads: one for the chunk that committed the stream, which it may still hold, and
    // one to reach its end.
    for (let reads = unread + 2; reads > 0; reads--) {
      const step = this.#stream.next();
      step.catch(ignore);
      this.#drained.push(step);
    }
  }

  async _read(): Promise<Step> {
    for (;;) {
      const step = await (this.#drained.shift() ?? this.#stream.next());
      if (step.done) return step;
      const { _bytes: bytes } = step.value as BodyChunk;
      if (bytes.length) return { done: false, value: bytes };
    }
  }
}
