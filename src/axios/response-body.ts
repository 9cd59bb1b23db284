// Converts an axios response's `data` to a `Source` of bytes, and a `Source` back to a stream of
// the kind that an adapter gives.
import {
  closeStream,
  getProperty,
  hasMethod,
  ignore,
  isFunction,
  isObject,
  isWebStream,
} from '../engine/index.js';
import { streamOf } from '../http/lazy-response.js';
import { sourceOf, type Source } from '../stream/source.js';
import type { AbortControllerLike } from './abort.js';

interface Readable {
  push(chunk: unknown): unknown;
  destroy(error: unknown): unknown;
  on(event: string, listener: () => void): unknown;
}

type ReadableClass = new (options: {
  highWaterMark: number;
  read(this: Readable): void;
  destroy(error: unknown, done: (error: unknown) => void): void;
}) => Readable;

export async function bytesOf(data: unknown): Promise<Uint8Array> {
  if (ArrayBuffer.isView(data)) {
    return new Uint8Array(data.buffer, data.byteOffset, data.byteLength);
  }
  if (hasMethod(data, 'arrayBuffer')) return new Uint8Array(await (data as Blob).arrayBuffer());
  if (getProperty(data, 'byteLength') !== undefined) return new Uint8Array(data as ArrayBuffer);
  // A custom adapter may give data that is already parsed.
  const text = isObject(data) ? JSON.stringify(data) : ((data ?? '') as string);
  return new TextEncoder().encode(text);
}

/** A body that axios has already read into memory. */
export class BufferedBody implements Source {
  readonly #data: unknown;
  #isRead = false;

  constructor(data: unknown) {
    this.#data = data;
  }

  async _read(): Promise<IteratorResult<unknown>> {
    if (this.#isRead) return { done: true, value: undefined };
    this.#isRead = true;
    return { done: false, value: await bytesOf(this.#data) };
  }

  _close(): Promise<unknown> {
    return Promise.resolve();
  }
}

/** The data of `responseType: 'stream'`, which is left untouched until it is read. */
export class StreamBody implements Source {
  readonly #stream: object;
  readonly #controller: AbortControllerLike;
  #source: Source | undefined;

  constructor(stream: object, controller: AbortControllerLike) {
    this.#stream = stream;
    this.#controller = controller;
  }

  async _read(): Promise<IteratorResult<unknown>> {
    return (this.#source ??= sourceOf(this.#stream) as Source)._read();
  }

  _close(reason: unknown): Promise<unknown> {
    if (hasMethod(this.#stream, 'on')) (this.#stream as Readable).on('error', ignore);
    // Closing the stream is not enough. axios wraps a body in other streams, and not all of them
    // close the connection when they are closed.
    this.#controller.abort(reason);
    if (this.#source) void this.#source._close(reason);
    else closeStream(this.#stream);
    return Promise.resolve();
  }
}

/**
 * Finds Node's `Readable` without importing it, since this code also runs in browsers. It is taken
 * from the prototype chain of `sample`, or else from `process.getBuiltinModule`.
 */
export function readableClass(sample: unknown): ReadableClass | undefined {
  let found: unknown;
  for (let prototype = sample; isObject(prototype); prototype = Object.getPrototypeOf(prototype)) {
    if (Object.hasOwn(prototype, '_read')) found = prototype.constructor;
  }
  const load = getProperty(getProperty(globalThis, 'process'), 'getBuiltinModule');
  found ??= isFunction(load) ? getProperty(load('stream' as never), 'Readable') : undefined;
  return found as ReadableClass | undefined;
}

/**
 * Wraps `body` in the kind of stream that the adapter gives, a Node stream or a web stream.
 * `sample` is a stream from that adapter. If there is none, `isNode` decides.
 */
export function toAdapterStream(sample: unknown, isNode: boolean, body: Source): object {
  const Readable = (sample ? !isWebStream(sample) : isNode) && readableClass(sample);
  if (!Readable) return streamOf(() => body);
  return new Readable({
    // Nothing is read ahead, because a Node stream that fails drops the chunks in its buffer.
    highWaterMark: 0,
    read() {
      Promise.resolve(body._read()).then(
        (step) => this.push(step.done ? null : step.value),
        (error: unknown) => this.destroy(error),
      );
    },
    destroy(error, done) {
      void body._close(error ?? undefined);
      done(error);
    },
  });
}
