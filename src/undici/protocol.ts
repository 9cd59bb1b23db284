// undici's interceptor protocol, declared by shape so that neither undici nor its types are needed.
//
// undici has two handler APIs. The legacy one (`onConnect`, `onHeaders`, `onData`) pauses by
// returning false. The newer one (`onRequestStart`, `onResponseStart`, `onResponseData`) passes a
// controller to each callback. undici 6 has the legacy API, undici 8 the newer one, and undici 7
// both.
import type { HttpCallOptions } from '../http/options.js';

export interface DispatchOptions {
  origin?: string | URL;
  path: string;
  method: string;
  query?: Record<string, unknown>;
  headers?: unknown;
  body?: unknown;
  upgrade?: unknown;
  servername?: string | null;
  headersTimeout?: number | null;
  signal?: unknown;
  resilience?: HttpCallOptions;
}

/** Returns false if the dispatcher is busy. In undici 6, a composed dispatcher returns nothing. */
export type Dispatch = (options: DispatchOptions, handler: Handler) => boolean | undefined;

/** Alternating names and values. undici 7 gives a list of values for a repeated header. */
export type RawHeaders = (Uint8Array | string | (Uint8Array | string)[])[];

/** Names are in lower case. */
export type ParsedHeaders = Record<string, string | string[] | undefined>;

export interface Controller {
  readonly aborted: boolean;
  readonly paused: boolean;
  readonly reason: unknown;
  rawHeaders?: unknown;
  rawTrailers?: unknown;
  abort(reason?: unknown): void;
  pause(): void;
  resume(): void;
}

export interface Handler {
  onBodySent?(...details: unknown[]): void;
  onRequestSent?(): void;
  onResponseStarted?(): void;

  onConnect?(abort: (reason?: unknown) => void, context?: unknown): void;
  onHeaders?(status: number, headers: RawHeaders, resume: () => void, statusText: string): unknown;
  onData?(chunk: Uint8Array): unknown;
  onComplete?(trailers: RawHeaders): void;
  onError?(error: unknown): void;

  onRequestStart?(controller: Controller, context?: unknown): void;
  onResponseStart?(
    controller: Controller,
    status: number,
    headers: ParsedHeaders,
    statusText: string,
  ): void;
  onResponseData?(controller: Controller, chunk: Uint8Array): void;
  onResponseEnd?(controller: Controller, trailers: ParsedHeaders): void;
  onResponseError?(controller: Controller, error: unknown): void;
}

/** Headers or trailers as undici gave them. `_parsed` is unset under the legacy API. */
export interface HeaderFields {
  readonly _raw: unknown;
  readonly _parsed: ParsedHeaders | undefined;
}

/** Everything in a response except its body. */
export interface UndiciResponseHead extends HeaderFields {
  readonly _status: number;
  readonly _statusText: string;
  /**
   * The context that inner interceptors gave at the request's start, such as its redirect history.
   */
  readonly _context: unknown;
  /** Whether the request was started more than once, as it is when a redirect is followed. */
  readonly _wasRestarted: boolean;
  /** Set when the body has ended. */
  _trailers: HeaderFields | undefined;
}

/** Node's `Buffer`, which handlers expect. Wherever undici runs, there is one. */
interface BufferClass {
  from(text: string, encoding: 'latin1'): Uint8Array;
  from(buffer: ArrayBufferLike, offset: number, length: number): Uint8Array;
  isBuffer(value: unknown): boolean;
}

let cachedBufferClass: BufferClass | undefined;

/** Looked up once, since the global is a slow getter. */
const bufferClass = (): BufferClass =>
  (cachedBufferClass ??= Reflect.get(globalThis, 'Buffer') as BufferClass);

export const isBuffer = (value: unknown): boolean => bufferClass().isBuffer(value);

export const asBuffer = (bytes: Uint8Array): Uint8Array =>
  isBuffer(bytes) ? bytes : bufferClass().from(bytes.buffer, bytes.byteOffset, bytes.length);

export const encodeLatin1 = (text: string): Uint8Array => bufferClass().from(text, 'latin1');

export const decodeLatin1 = (part: Uint8Array | string): string =>
  (part as { toString(encoding: string): string }).toString('latin1');
