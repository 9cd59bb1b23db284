import { formatValue, isObject, isResponse } from '../engine/index.js';

/** A policy's result, if it is a `Response` that can still be read. Else throws what `unusable` gives. */
export function unreadResponse(result: unknown, unusable: (what: string) => Error): Response {
  // A string is not shown: it may be a whole answer.
  if (typeof result === 'string') throw unusable('a string');
  if (!isResponse(result))
    throw unusable(isObject(result) ? 'another object' : formatValue(result));
  if (result.bodyUsed) throw unusable('one whose body has been read');
  return result;
}
