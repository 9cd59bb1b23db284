// Conversions between undici's forms of headers and the standard `Headers`.
import { isObject } from '../engine/index.js';
import {
  decodeLatin1,
  encodeLatin1,
  type HeaderFields,
  type ParsedHeaders,
  type RawHeaders,
} from './protocol.js';

type Pair = readonly [name: string, value: unknown];

const textOfValue = (value: unknown): string =>
  ArrayBuffer.isView(value) ? decodeLatin1(value as Uint8Array) : String(value);

function pairsFromFlatList(flat: readonly unknown[]): Pair[] {
  const pairs: Pair[] = [];
  for (let i = 0; i < flat.length; i += 2) {
    pairs.push([textOfValue(flat[i]), flat[i + 1]]);
  }
  return pairs;
}

/**
 * The pairs in an object of headers, or in a flat list of alternating names and values.
 * `snapshotHeaders` leaves a request's headers in one of these two forms.
 */
export const pairsOf = (headers: unknown): Pair[] =>
  Array.isArray(headers) ? pairsFromFlatList(headers) : Object.entries(headers ?? {});

/**
 * Headers as an object, which is the one form that all of undici's interceptors accept. A name that
 * is repeated gets a list of values.
 */
export function recordOf(pairs: Iterable<Pair>): ParsedHeaders {
  const values = new Map<string, unknown>();
  for (const [name, value] of pairs) {
    values.set(name, values.has(name) ? [values.get(name), value].flat() : value);
  }
  return Object.fromEntries(values) as ParsedHeaders;
}

/** As in undici, an iterator that somebody has added to `Object.prototype` does not count. */
const isIterable = (value: object): value is Iterable<unknown> =>
  Symbol.iterator in value &&
  (Object.hasOwn(value, Symbol.iterator) || Object.getPrototypeOf(value) !== Object.prototype);

const isPair = (entry: unknown): entry is Pair =>
  Array.isArray(entry) && entry.length === 2 && typeof entry[0] === 'string';

/** Copies a request's headers. Malformed ones stay malformed, so that undici refuses them. */
export function snapshotHeaders(headers: unknown): unknown {
  if (!isObject(headers)) return headers;
  if (Array.isArray(headers)) return [...(headers as unknown[])];
  if (!isIterable(headers)) return { ...headers };
  const entries = [...headers];
  if (!entries.every(isPair)) return new Set(entries);
  const record = Object.fromEntries(entries);
  return Object.keys(record).length === entries.length ? record : entries.flat();
}

/**
 * Whether a snapshot has a shape that undici refuses. A conversion to `Headers` would hide that, by
 * dropping the bad parts or by turning them into text.
 */
export function areMalformed(headers: unknown): boolean {
  if (!isObject(headers)) return headers !== undefined && headers !== null;
  if (headers instanceof Set || (Array.isArray(headers) && headers.length % 2)) return true;
  return pairsOf(headers).some(([, value]) => [value].flat().some(isObject));
}

/** undici leaves out a header that is `undefined`, and sends `null` as an empty one. */
export const valuesOf = (value: unknown): string[] =>
  value === undefined ? [] : [value].flat().map((part) => textOfValue(part ?? ''));

export function toHeaders(pairs: Iterable<Pair>): Headers {
  const headers = new Headers();
  for (const [name, value] of pairs) for (const text of valuesOf(value)) headers.append(name, text);
  return headers;
}

/**
 * A response's headers as policies see them. A header that `Headers` cannot hold is left out here,
 * but still reaches the caller, who gets undici's originals.
 */
export function responseHeadersOf({ _raw: raw, _parsed: parsed }: HeaderFields): Headers {
  const headers = new Headers();
  for (const [name, value] of pairsOf(parsed ?? raw)) {
    try {
      for (const text of valuesOf(value)) headers.append(name, text);
    } catch {
      // `Headers` throws for a character beyond Latin-1, which undici 7's first releases produce by
      // decoding values as UTF-8, and for an HTTP/2 pseudo-header such as `:status`.
    }
  }
  return headers;
}

export function toHeaderFields(headers: Iterable<[string, string]>): HeaderFields {
  const pairs = [...headers];
  return { _raw: pairs.flat().map(encodeLatin1) satisfies RawHeaders, _parsed: recordOf(pairs) };
}
