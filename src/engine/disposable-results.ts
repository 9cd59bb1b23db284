// Some results hold a connection open after their promise has resolved: a `Response`, a web or Node
// stream, an async iterator, or a client's response that contains one. When a policy drops such a
// result, as a retry does, nobody else can close it, so the policy disposes of it.
//
// All of them are recognised by their members, never by `instanceof`. That works for objects from
// another realm or package, and does not make Node load its fetch.
import { errorOrValue, getProperty, hasMethod, ignore, isObject, type Outcome } from './outcome.js';

interface NodeStream {
  readonly readableFlowing?: boolean | null;
  on(event: string, listener: (source: NodeStream) => unknown): unknown;
  destroy(): unknown;
}

export const isResponse = (value: unknown): value is Response =>
  hasMethod(value, 'arrayBuffer') && 'status' in (value as object);

export const isWebStream = (value: unknown): value is ReadableStream =>
  hasMethod(value, 'getReader');

const isNodeStream = (value: unknown): value is NodeStream =>
  hasMethod(value, 'pipe') && hasMethod(value, 'destroy');

/**
 * Whether a value can be read only once. Some SDKs' streams are async iterables and nothing more.
 */
export const isStream = (value: unknown): value is object =>
  isObject(value) &&
  (hasMethod(value, Symbol.asyncIterator) ||
    hasMethod(value, 'releaseLock') ||
    isWebStream(value) ||
    isNodeStream(value));

/**
 * A field's own value. It is `undefined` for a getter, since calling that might have side effects.
 */
const fieldOf = (value: object, key: string | number): unknown =>
  Object.getOwnPropertyDescriptor(value, key)?.value;

/** Where clients keep a body: undici, axios and Octokit, and the AWS SDK. */
const BODY_FIELDS = ['body', 'data', 'Body'];

/** The unread part of a response, whichever client made it. */
function bodyOf(response: unknown): object | undefined {
  if (isResponse(response)) return response.body ?? undefined;
  if (!isObject(response) || !('headers' in response || '$metadata' in response)) return undefined;
  return BODY_FIELDS.map((key) => fieldOf(response, key)).find(isStream);
}

/** The stream in an outcome: the result itself, its body, or the body of the error's response. */
export function unreadStreamOf(outcome: Outcome): object | undefined {
  const result = outcome.threw ? getProperty(outcome.error, 'response') : outcome.value;
  return isStream(result) ? result : bodyOf(result);
}

/** Only this many fields of a value are looked at, so that a large result costs no more time. */
const MAX_FIELDS = 32;

/** Listing an object's keys costs time for each, so that is done once for a large one. */
const firstKeysOfLarge = new WeakMap<object, string[]>();

function fieldsOf(value: unknown): unknown[] {
  if (!isObject(value) || ArrayBuffer.isView(value)) return [];
  if (Array.isArray(value)) return value.slice(0, MAX_FIELDS);
  // Not `Object.keys`: an error's `cause` is not enumerable.
  let keys = firstKeysOfLarge.get(value) ?? Object.getOwnPropertyNames(value);
  if (keys.length > MAX_FIELDS) firstKeysOfLarge.set(value, (keys = keys.slice(0, MAX_FIELDS)));
  return keys.map((key) => fieldOf(value, key));
}

const asDisposable = (value: unknown): object | undefined =>
  isStream(value) ? value : bodyOf(value);

/**
 * The stream or response body in a result or in one of its fields, as in `{ tokens, usage }`. That
 * object lives for as long as somebody can still read it.
 */
export const disposableIn = (result: unknown): object | undefined =>
  asDisposable(result) ?? fieldsOf(result).map(asDisposable).find(Boolean);

/**
 * Calls a method if it exists, and ignores any failure. It is not awaited, because a body's
 * `cancel()` stays pending while a clone of the response is unread.
 */
function callQuietly(target: unknown, method: string): void {
  new Promise((resolve) => resolve((target as Record<string, () => unknown>)[method]?.())).catch(
    ignore,
  );
}

/**
 * Ends a stream, and frees its connection. A web stream that has a reader is left to that reader.
 */
export function closeStream(stream: object): void {
  // undici's bodies emit an error when they are destroyed unread.
  if (isNodeStream(stream)) stream.on('error', ignore);
  // The model SDKs' streams are ended by their controller.
  callQuietly(fieldOf(stream, 'controller') ?? {}, 'abort');
  // A gRPC call is a Node stream that must also be cancelled.
  for (const method of ['cancel', 'destroy', 'return']) callQuietly(stream, method);
}

/** node-fetch 2 pipes the socket into its body, and does not notice when that is destroyed. */
function closeSourcesWith(body: NodeStream): void {
  body.on('unpipe', (source) => {
    closeSourcesWith(source);
    closeStream(source);
  });
}

/** Closes the stream in an outcome that nobody will read. */
export function dispose(outcome: Outcome): void {
  const stream = unreadStreamOf(outcome);
  if (isNodeStream(stream)) {
    // Leave it open if a hook has begun to read it, or if it is a socket, which a pool may own.
    if (stream.readableFlowing || 'remoteAddress' in stream) return;
    if (stream !== errorOrValue(outcome)) closeSourcesWith(stream);
  }
  if (stream) closeStream(stream);
}

/** Whether `kept` is or contains the stream in `dropped`, which must then stay open. */
export function dependsOn(kept: Outcome, dropped: Outcome): boolean {
  const stream = unreadStreamOf(dropped);
  if (!stream) return errorOrValue(kept) === errorOrValue(dropped);
  const reaches = (value: unknown, depth: number): boolean =>
    asDisposable(value) === stream ||
    (depth > 0 && !isResponse(value) && fieldsOf(value).some((field) => reaches(field, depth - 1)));
  return reaches(errorOrValue(kept), 2);
}
