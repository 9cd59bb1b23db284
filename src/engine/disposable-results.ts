// A live result goes on after its promise has resolved: a `Response`, a web or Node stream, an async
// iterator, or a client's response that holds one. All are told by shape, so that those of another
// realm or package count, and Node loads no fetch.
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

/** Whether reading it uses it up. An SDK's stream is an async iterable and no more. */
export const isStream = (value: unknown): value is object =>
  isObject(value) &&
  (hasMethod(value, Symbol.asyncIterator) ||
    hasMethod(value, 'releaseLock') ||
    isWebStream(value) ||
    isNodeStream(value));

/** A field's value, unless it is inherited or a getter, which is not ours to run. */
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

/** The stream that an outcome is, or that is the body of its response or of its error's. */
export function unreadStreamOf(outcome: Outcome): object | undefined {
  const result = outcome.threw ? getProperty(outcome.error, 'response') : outcome.value;
  return isStream(result) ? result : bodyOf(result);
}

/** Only so many fields of a value are looked at, so that a large one costs no more. */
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
 * If a result is live or has a live field, as `{ tokens, usage }` has: the object that exists for
 * as long as somebody can still read it.
 */
export const disposableIn = (result: unknown): object | undefined =>
  asDisposable(result) ?? fieldsOf(result).map(asDisposable).find(Boolean);

/** Not awaited: a body's `cancel()` stays pending while a clone of the response is unread. */
function callQuietly(target: unknown, method: string): void {
  new Promise((resolve) => resolve((target as Record<string, () => unknown>)[method]?.())).catch(
    ignore,
  );
}

/** Ends a stream, and frees its connection. A web stream that has a reader is that reader's. */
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

/** Frees what is behind an outcome that nobody will read. */
export function dispose(outcome: Outcome): void {
  const stream = unreadStreamOf(outcome);
  if (isNodeStream(stream)) {
    // A hook has begun to read it; or it is a socket, which may be shared or belong to a pool.
    if (stream.readableFlowing || 'remoteAddress' in stream) return;
    if (stream !== errorOrValue(outcome)) closeSourcesWith(stream);
  }
  if (stream) closeStream(stream);
}

/** Whether `kept` is, holds or streams what is live in `dropped`, which must then stay open. */
export function dependsOn(kept: Outcome, dropped: Outcome): boolean {
  const stream = unreadStreamOf(dropped);
  if (!stream) return errorOrValue(kept) === errorOrValue(dropped);
  const reaches = (value: unknown, depth: number): boolean =>
    asDisposable(value) === stream ||
    (depth > 0 && !isResponse(value) && fieldsOf(value).some((field) => reaches(field, depth - 1)));
  return reaches(errorOrValue(kept), 2);
}
