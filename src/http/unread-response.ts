import { formatValue, isObject, isResponse } from '../engine/index.js';

/**
 * Returns a policy's result if it is a `Response` whose body has not been read. Otherwise throws
 * the error that `makeError` builds from a description of the result.
 */
export function requireUnreadResponse(
  result: unknown,
  makeError: (what: string) => Error,
): Response {
  // A string is not quoted in the message, since it may be a whole response body.
  if (typeof result === 'string') throw makeError('a string');
  if (!isResponse(result))
    throw makeError(isObject(result) ? 'another object' : formatValue(result));
  if (result.bodyUsed) throw makeError('one whose body has been read');
  return result;
}
