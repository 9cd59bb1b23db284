import { getProperty, hasMethod, isObject, isResponse, isWebStream } from '../../engine/index.js';

/** So many values of a result are looked at, the outermost first. */
const MAX_VALUES = 1_000;

/** A model SDK's page of a list is async iterable, but holds its items and starts over each time. */
const isPage = (value: object): boolean => hasMethod(value, 'getPaginatedItems');

/** A body that its client has read already, as `{ data, response }` holds, is not one. */
const isReadOnce = (value: object): boolean =>
  isResponse(value)
    ? !value.bodyUsed && value.body !== null
    : isWebStream(value) ||
      hasMethod(value, 'releaseLock') ||
      (hasMethod(value, 'next') && Symbol.iterator in value) ||
      (Symbol.asyncIterator in value && !getProperty(value, 'readableEnded') && !isPage(value));

/** Other objects are not entered: a client's response leads to its agent, and so to sockets. */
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
        // A getter is not ours to run.
        if (values.push(Object.getOwnPropertyDescriptor(value, key)?.value) > MAX_VALUES) break;
      }
    }
    values.length = Math.min(values.length, MAX_VALUES);
  }
  return false;
}
