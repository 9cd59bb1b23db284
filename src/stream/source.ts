import {
  closeStream,
  formatValue,
  hasMethod,
  ignore,
  isObject,
  isResponse,
  isWebStream,
  type Awaitable,
} from '../engine/index.js';

/** Something to read items from, whatever kind of stream it is. */
export interface Source {
  _read(): Awaitable<IteratorResult<unknown>>;
  /** Closes it early. Resolves when its cleanup is done, and never rejects. */
  _close(reason: unknown): Promise<unknown>;
}

/**
 * Adapts a web stream or an async iterable, and optionally a synchronous iterable. Returns
 * `undefined` for anything else.
 */
export function sourceOf(value: unknown, allowsSyncIterable = false): Source | undefined {
  // A web stream is read through its reader. Safari's streams are not iterable, and a reader's
  // `cancel()` does not wait for a pending read, as an iterator's `return()` does.
  if (isWebStream(value)) {
    const reader = value.getReader();
    return { _read: () => reader.read(), _close: (reason) => reader.cancel(reason).catch(ignore) };
  }
  if (hasMethod(value, Symbol.asyncIterator)) {
    return iterate(value as object, (value as AsyncIterable<unknown>)[Symbol.asyncIterator]());
  }
  // A string is iterable, but one letter at a time is never what was meant.
  if (allowsSyncIterable && isObject(value) && hasMethod(value, Symbol.iterator)) {
    return iterate(value, (value as Iterable<unknown>)[Symbol.iterator]());
  }
  return undefined;
}

interface Emitter {
  on?(event: string, listener: () => void): unknown;
}

function iterate(stream: object, iterator: AsyncIterator<unknown> | Iterator<unknown>): Source {
  const close = async (): Promise<unknown> => {
    // The abort may fail the stream's input. readline re-emits that error, perhaps when nothing is
    // listening any more, which would end the process.
    if (hasMethod(stream, 'emit')) (stream as Emitter).on?.('error', ignore);
    // An iterator's `return()` waits for a pending read, which never ends if the stream has
    // stalled. So the stream itself is closed first.
    if (stream !== iterator) closeStream(stream);
    return await iterator.return?.();
  };
  return { _read: () => iterator.next(), _close: () => close().catch(ignore) };
}

/**
 * Describes what was given in place of a stream. A string is not quoted, since it may be a whole
 * response body.
 */
function describe(value: unknown): string {
  if (typeof value === 'string') return 'a string';
  if (Array.isArray(value)) return 'an array';
  if (isResponse(value)) return 'a Response (give its body, or use resilientFetch({ stream }))';
  return isObject(value) ? 'an object that is neither' : formatValue(value);
}

export const notAStream = (who: string, allowed: string, value: unknown): TypeError =>
  new TypeError(
    `executeStream: ${who} must give ${allowed} or a web stream; got ${describe(value)}`,
  );
