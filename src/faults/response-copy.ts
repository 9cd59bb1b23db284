import { abortError, ignore, isResponse, untilAborted, type CancelToken } from '../engine/index.js';

/** All of a response but its body. */
export interface ResponseHead {
  readonly status: number;
  readonly statusText: string;
  readonly headers: Headers | [string, string][];
  readonly url: string;
  readonly redirected: boolean;
  readonly type?: string;
}

/** The `Response` constructor refuses other statuses, such as an opaque response's 0. */
export const canCopy = ({ status }: ResponseHead): boolean => status >= 200 && status < 600;

/**
 * Characters that the constructor refuses in a status text or a header, though clients can receive
 * them.
 */
const UNSENDABLE = /[^\t -~\x80-\xff]/;

/**
 * whatwg-fetch, whose responses have no `body`, reads one that was made from bytes as Latin-1.
 * Its `json()` calls `text()`. This does without `TextDecoder`, which React Native may lack.
 */
async function utf8TextOf(response: Response): Promise<string> {
  const text = await Response.prototype.text.call(response);
  try {
    // eslint-disable-next-line @typescript-eslint/no-deprecated -- it turns Latin-1 back into bytes
    return decodeURIComponent(escape(text)).replace(/^\uFEFF/, '');
  } catch {
    return text;
  }
}

/** A new response like `head`, with this body. */
export function copyResponse(head: ResponseHead, body: BodyInit | null): Response {
  const { status, statusText, headers, url, redirected, type = 'default' } = head;
  const isReadAsLatin1 = typeof body !== 'string' && !('body' in Response.prototype);
  // The constructor cannot set these, and the built-in clone() would lose them.
  const label = (response: Response): Response =>
    Object.defineProperties(response, {
      url: { value: url },
      redirected: { value: redirected },
      type: { value: type },
      statusText: { value: statusText },
      clone: { value: () => label(Response.prototype.clone.call(response)) },
      ...(isReadAsLatin1 && { text: { value: () => utf8TextOf(response) } }),
    });
  const bodiless = [204, 205, 304].includes(status);
  const init = { status, statusText: UNSENDABLE.test(statusText) ? '' : statusText, headers };
  return label(new Response(bodiless ? null : body, init));
}

/**
 * Reads a body into memory. Past `maxBytes`, or when `timeLimit` aborts, it stops and gives a
 * stream of the whole body instead. When `scope` aborts, it cancels the body and rejects with the
 * reason.
 */
export async function readBody(
  message: Body,
  maxBytes: number,
  scope: CancelToken | undefined,
  timeLimit?: CancelToken,
): Promise<Uint8Array<ArrayBuffer> | ReadableStream<Uint8Array>> {
  const reader = (message.body as Partial<ReadableStream<Uint8Array>> | null)?.getReader?.();
  let stopWaiting = ignore;
  timeLimit?._register(() => stopWaiting());
  /** Gives nothing if the time is up first. */
  const inTime = <T>(reading: Promise<T>): PromiseLike<T | undefined> =>
    untilAborted(
      scope,
      new Promise<T | undefined>((resolve, reject) => {
        stopWaiting = () => resolve(undefined);
        reading.then(resolve, reject);
      }),
    );
  try {
    if (!reader) {
      // No body, or a fetch without web streams (React Native, node-fetch).
      const whole = await inTime(message.arrayBuffer());
      if (!whole) throw abortError('The body did not arrive in time');
      return new Uint8Array(whole);
    }
    const chunks: Uint8Array[] = [];
    let size = 0;
    let reading = reader.read();
    for (let read; size <= maxBytes && (read = await inTime(reading)); reading = reader.read()) {
      if (read.done) {
        const isWhole = chunks.length === 1 && size >= LARGE_BYTES;
        return isWhole && ownsChunks(message, reader)
          ? (chunks[0] as Uint8Array<ArrayBuffer>)
          : joined(chunks, size);
      }
      chunks.push(read.value);
      size += read.value.length;
    }
    // Its failure is reported by `pull`, which nobody may ever call.
    reading.catch(ignore);
    return new ReadableStream({
      async pull(controller) {
        let chunk = chunks.shift();
        if (!chunk) {
          chunk = (await reading).value;
          (reading = reader.read()).catch(ignore);
        }
        if (chunk) controller.enqueue(chunk);
        else controller.close();
      },
      cancel: (reason) => reader.cancel(reason),
    });
  } catch (error) {
    reader?.cancel(error).catch(ignore);
    throw error;
  }
}

/** For a smaller body, a copy costs less than to find out whether one is needed. */
const LARGE_BYTES = 1e6;

/**
 * Whether the chunks can be kept without a copy. A byte stream transfers each chunk from its
 * source. With any other stream, the source may reuse the memory.
 */
function ownsChunks({ body }: Body, reader: ReadableStreamDefaultReader): boolean {
  try {
    reader.releaseLock();
    return !!body?.getReader({ mode: 'byob' });
  } catch {
    return false;
  }
}

function joined(chunks: Uint8Array[], size: number): Uint8Array<ArrayBuffer> {
  const bytes = new Uint8Array(size);
  let offset = 0;
  for (const chunk of chunks) {
    bytes.set(chunk, offset);
    offset += chunk.length;
  }
  return bytes;
}

const constantBodies = new WeakMap<Response, Promise<ArrayBuffer>>();

/**
 * A constant fallback value for one caller. A `Response` can be read only once, so it is copied.
 */
export async function copyConstant(value: unknown): Promise<unknown> {
  if (!isResponse(value) || !canCopy(value)) return value;
  if (value.body === null) return copyResponse(value, null);
  // Read once. A clone for each caller would tee the body ever deeper, and never free it.
  if (!constantBodies.has(value)) constantBodies.set(value, value.clone().arrayBuffer());
  return copyResponse(value, (await constantBodies.get(value)) as ArrayBuffer);
}
