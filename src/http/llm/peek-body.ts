import { dispose, returned, startStallTolerantTimer } from '../../engine/index.js';
import { sourceOf } from '../../stream/source.js';

/** Peeking stops after this many bytes, even if the caller has not found what it looks for. */
const MAX_PEEK_BYTES = 65_536;

export interface PeekedBody {
  readonly _text: string;
  /** Whether the body was read to its end. */
  readonly _ended: boolean;
  /** The whole body, including the bytes that were peeked at. */
  readonly _fullBody: ReadableStream<Uint8Array>;
}

/** Resolves when `work` has settled, or after `ms`. */
const waitAtMost = (ms: number, work: Promise<void>): Promise<void> =>
  new Promise((resolve) => {
    const stopTimer = startStallTolerantTimer(ms, resolve);
    const finish = (): void => {
      stopTimer();
      resolve();
    };
    work.then(finish, finish);
  });

/**
 * Reads the start of a body, until `isEnough` accepts the text so far or the body ends. With
 * `maxWaitMs`, a body that is slow or cut gives the text that has arrived, and any error is left
 * for the reader of `_fullBody`.
 */
export async function peekBody(
  response: Response,
  isEnough: (text: string) => boolean,
  maxWaitMs?: number,
): Promise<PeekedBody | undefined> {
  const body = sourceOf(response.body);
  if (!body) return undefined;
  const decoder = new TextDecoder();
  const chunks: Uint8Array[] = [];
  let text = '';
  let ended = false;
  let isPeeking = true;

  const readAhead = async (): Promise<void> => {
    for (let size = 0; isPeeking && size < MAX_PEEK_BYTES && !isEnough(text);) {
      const step = await body._read();
      ended = !!step.done;
      if (ended) return;
      const chunk = step.value as Uint8Array;
      chunks.push(chunk);
      size += chunk.length;
      text += decoder.decode(chunk, { stream: true });
    }
  };
  const readingAhead = readAhead();
  await (maxWaitMs === undefined ? readingAhead : waitAtMost(maxWaitMs, readingAhead));
  isPeeking = false;

  const source: UnderlyingDefaultSource<Uint8Array> = {
    async pull(controller) {
      if (!chunks.length) await readingAhead;
      const chunk = chunks.shift() ?? ((await body._read()).value as Uint8Array | undefined);
      if (chunk) controller.enqueue(chunk);
      else controller.close();
    },
    async cancel(reason) {
      // With node-fetch, closing the body does not close the socket behind it, but `dispose` does.
      dispose(returned(response));
      await body._close(reason);
    },
  };
  return {
    _text: text,
    _ended: ended,
    _fullBody: new ReadableStream(source, { highWaterMark: 0 }),
  };
}
