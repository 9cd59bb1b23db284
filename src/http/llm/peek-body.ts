import { dispose, returned, startStallTolerantTimer } from '../../engine/index.js';
import { sourceOf } from '../../stream/source.js';

/** Past this, the start of a body is passed on without a verdict. */
const MAX_PEEK_BYTES = 65_536;

export interface PeekedBody {
  readonly _text: string;
  /** Whether the body was read to its end. */
  readonly _ended: boolean;
  /** The body from its first byte, those that were read included. */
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
 * Reads a body until `isEnough` holds for its text so far, or to its end. With `maxWaitMs`, a body
 * that is late or cut gives what has come, and its fault is left to whoever reads the whole.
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
      // node-fetch's socket lies behind its body, where only this reaches it.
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
