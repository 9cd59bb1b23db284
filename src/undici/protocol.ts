// What undici and an interceptor say to each other. A handler comes in two forms: undici 6 has the
// legacy one, undici 8 the one with a controller, and undici 7 both.
import { abortError } from '../engine/index.js';
import type { HttpCallOptions } from '../http/options.js';

export interface DispatchOptions {
  origin?: string | URL;
  path: string;
  method: string;
  query?: Record<string, unknown>;
  headers?: unknown;
  body?: unknown;
  upgrade?: unknown;
  servername?: string;
  resilience?: HttpCallOptions;
}

/** Gives false if the dispatcher is now busy. A composed one of undici 6 gives nothing. */
export type Dispatch = (options: DispatchOptions, handler: Handler) => boolean | undefined;

/** Names and values in turn. undici 7 puts a list for a header that came several times. */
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

/** What undici's own handlers abort with when they are given no reason. */
export const requestAbortedError = (): Error =>
  Object.assign(abortError('Request aborted'), { code: 'UND_ERR_ABORTED' });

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

/**
 * We speak one form to both sides, so that headers pass unconverted. undici 7 wraps a legacy handler
 * in one of both forms, of which only the legacy one keeps raw headers as they came.
 */
export const isLegacy = (handler: Handler): boolean =>
  !handler.onRequestStart || (!!handler.onConnect && handler.constructor.name === 'WrapHandler');

/** Headers or trailers as undici gave them. Only a handler with a controller is given them parsed. */
export interface HeaderFields {
  readonly _raw: unknown;
  readonly _parsed: ParsedHeaders | undefined;
}

/** All of a response but its body. */
export interface UndiciResponseHead extends HeaderFields {
  readonly _status: number;
  readonly _statusText: string;
  /** What interceptors further in said of the request, such as its redirects. */
  readonly _context: unknown;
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

export const asBuffer = (bytes: Uint8Array): Uint8Array =>
  bufferClass().isBuffer(bytes)
    ? bytes
    : bufferClass().from(bytes.buffer, bytes.byteOffset, bytes.length);

export const encodeLatin1 = (text: string): Uint8Array => bufferClass().from(text, 'latin1');

export const decodeLatin1 = (part: Uint8Array | string): string =>
  (part as { toString(encoding: string): string }).toString('latin1');
