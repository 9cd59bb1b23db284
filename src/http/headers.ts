/** Checks the string tag, so that a `Headers` from another realm or package is recognised. */
export const isHeaders = (value: unknown): value is Headers =>
  (value as { [Symbol.toStringTag]?: string } | undefined)?.[Symbol.toStringTag] === 'Headers';

/**
 * Copies headers. A `Headers` is copied with its own class, because a fetch implementation
 * preserves the case of header names only from its own `Headers`.
 */
export function copyHeaders(headers: HeadersInit | undefined): Headers {
  const Kind = isHeaders(headers) ? (headers.constructor as typeof Headers) : Headers;
  return new Kind(headers);
}
