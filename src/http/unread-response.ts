import { formatValue, isObject, isResponse } from '../engine/index.js';

/** A policy's result, if it is a `Response` that can still be read. Else throws what `makeError` gives. */
export function requireUnreadResponse(
  result: unknown,
  makeError: (what: string) => Error,
): Response {
  // A string is not shown: it may be a whole answer.
  if (typeof result === 'string') throw makeError('a string');
  if (!isResponse(result))
    throw makeError(isObject(result) ? 'another object' : formatValue(result));
  if (result.bodyUsed) throw makeError('one whose body has been read');
  return result;
}
