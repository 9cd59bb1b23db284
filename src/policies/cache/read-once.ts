// Finds results that can be read only once: streams, iterators and unread response bodies. The
// cache neither stores nor shares them, because the first caller would leave nothing for the
// others.
import { getProperty, hasMethod, isObject, isResponse, isWebStream } from '../../engine/index.js';

/** The search is breadth-first, and stops after this many values to bound its cost. */
const MAX_VALUES = 1_000;

/**
 * A page of a list from a model provider's SDK is async iterable, but it holds its items, and can
 * be iterated again.
 */
const isPage = (value: object): boolean => hasMethod(value, 'getPaginatedItems');

/**
 * A `Response` whose body the client has already read, as in `{ data, response }`, does not count.
 */
const isReadOnce = (value: object): boolean =>
  isResponse(value)
    ? !value.bodyUsed && value.body !== null
    : isWebStream(value) ||
      hasMethod(value, 'releaseLock') ||
      (hasMethod(value, 'next') && Symbol.iterator in value) ||
      (Symbol.asyncIterator in value && !getProperty(value, 'readableEnded') && !isPage(value));

/**
 * The search enters only plain objects, arrays and errors. An instance of another class may lead
 * far from the result: a client's response refers to its agent, and that to sockets, which are
 * streams.
 */
const isContainer = (value: object): boolean =>
  ['Object', 'Array', undefined].includes(getProperty(value.constructor, 'name') as string) ||
  value instanceof Error;

/** Whether a result or an error is, or holds, something that its first reader uses up. */
export function holdsReadOnce(result: unknown): boolean {
  const values = [result];
  for (const value of values) {
    if (!isObject(value) || ArrayBuffer.isView(value)) continue;
    if (isReadOnce(value)) return true;
    if (value instanceof Map || value instanceof Set) {
      for (const item of value.values()) if (values.push(item) > MAX_VALUES) break;
    } else if (value === result || isContainer(value)) {
      for (const key of Array.isArray(value) ? value.keys() : Object.getOwnPropertyNames(value)) {
        // The descriptor is read so that the user's getters do not run.
        if (values.push(Object.getOwnPropertyDescriptor(value, key)?.value) > MAX_VALUES) break;
      }
    }
    values.length = Math.min(values.length, MAX_VALUES);
  }
  return false;
}
