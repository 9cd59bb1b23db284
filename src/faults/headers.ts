import { getProperty, isFunction } from '../engine/index.js';

/** A response's headers, however its client keeps them. Names are in lower case. */
export interface HeaderReader {
  /** A header that came several times is joined by commas. */
  readonly header: (name: string) => string | undefined;
  readonly headerNames: () => string[];
}

/** The part of a result or an error that stands for the response. AWS calls it `$response`. */
export const responseIn = (holder: unknown): unknown =>
  getProperty(holder, 'response') ?? getProperty(holder, '$response');

/** The headers of a response, or of an error that has a response's. */
export const rawHeadersIn = (holder: unknown): unknown =>
  getProperty(responseIn(holder), 'headers') ??
  getProperty(holder, 'headers') ??
  getProperty(holder, 'responseHeaders');

const ownStatus = (holder: unknown): number | undefined =>
  [getProperty(holder, 'status'), getProperty(holder, 'statusCode')].find(
    (status) => typeof status === 'number',
  );

/** The status of a response, or of an error that has a response's. */
export const statusIn = (holder: unknown): number | undefined =>
  ownStatus(responseIn(holder)) ?? ownStatus(holder);

/** Reads a `Headers`, a `Map`, a client's own kind, or a plain object with names in any case. */
export function readHeaders(raw: unknown): HeaderReader {
  const headers = Object(raw) as object;
  const map = isFunction(getProperty(headers, 'get'))
    ? (headers as Map<string, unknown>)
    : undefined;
  const entries = (): [string, unknown][] =>
    map && Symbol.iterator in headers ? [...map] : Object.entries(headers);
  return {
    header(name) {
      const value = map
        ? map.get(name)
        : entries().find(([key]) => key.toLowerCase() === name)?.[1];
      if (typeof value === 'string') return value;
      // A list or a number. An object, as parsed data may hold, need not turn into text.
      const parts = [value].flat().filter((part) => typeof part !== 'object');
      return parts.join() || undefined;
    },
    headerNames: () => entries().map(([name]) => name.toLowerCase()),
  };
}
