// Decides whether a cut download can be resumed, and whether a later response really continues it.
// It follows RFC 9110 on range requests and strong validators, so that bytes from two versions of a
// resource are never joined.
import { readHeaders, type HeaderReader } from '../../faults/headers.js';
import { sentAt } from '../../faults/http-date.js';
import type { ExtraHeaders } from '../attempt-headers.js';
import type { TransportResponse } from '../transport.js';

/** Where a response came from. */
export interface ResourceLocation {
  /** The origin that the request was sent to, which under a failover is one of several mirrors. */
  readonly _origin: string;
  /**
   * The path after any redirect. A validator only distinguishes versions of one resource, and a
   * redirect may lead to a different resource.
   */
  readonly _path: string | undefined;
}

/** One version of a resource, and the part of it that a call is reading. */
export interface ResourceVersion extends ResourceLocation {
  readonly _validator: 'etag' | 'last-modified';
  readonly _value: string;
  readonly _start: number;
  /** The position just past the last wanted byte, and the size of the whole resource, if known. */
  readonly _end: number | undefined;
  readonly _size: number | undefined;
  /**
   * Set for a 206 from a resource of unknown size. Only a 416 to a further request can show that
   * nothing follows.
   */
  readonly _mayHaveMore?: boolean;
}

type ByteRange = Pick<ResourceVersion, '_start' | '_end' | '_size'>;

/**
 * `Last-Modified` is a strong validator only if it is at least this much earlier than the
 * response's `Date`. A resource may change twice within a second, and the two dates may come from
 * different clocks.
 */
const MIN_LAST_MODIFIED_AGE_MS = 60_000;

/**
 * Some servers, nginx among them, make an entity tag from a file's size and the second in which it
 * was modified. A file that is replaced within that second can keep its tag, so such a tag is
 * strong only once the second is surely over. Both dates come from the server's own clock.
 */
const MIN_DATED_ETAG_AGE_MS = 2_000;

const isEncoded = (headers: HeaderReader): boolean =>
  !/^(identity)?$/i.test(headers.header('content-encoding') ?? '');

const numberIn = (text: string | undefined): number | undefined =>
  text && /^\d{1,15}$/.test(text) ? +text : undefined;

function rangeOf(status: number, headers: HeaderReader): ByteRange | undefined {
  if (status === 200) {
    const size = numberIn(headers.header('content-length'));
    return { _start: 0, _end: size, _size: size };
  }
  const range = /^bytes (\d+)-(\d+)\/(\d+|\*)$/i.exec(headers.header('content-range') ?? '');
  const [first, last, size] = range?.slice(1).map(numberIn) ?? [];
  if (status !== 206 || first === undefined || last === undefined || last < first) return undefined;
  return { _start: first, _end: last + 1, _size: size };
}

function strongValidatorOf(headers: HeaderReader): ResourceVersion['_validator'] | undefined {
  const etag = headers.header('etag');
  const dateOf = (name: string): number => Date.parse(headers.header(name) ?? '');
  const modifiedAt = dateOf('last-modified');
  // A client that has an entity tag, even a weak one, may not send a date in `If-Range`.
  if (etag === undefined)
    return dateOf('date') - modifiedAt >= MIN_LAST_MODIFIED_AGE_MS ? 'last-modified' : undefined;
  const mayBeReused =
    sentAt(headers) - modifiedAt < MIN_DATED_ETAG_AGE_MS &&
    [10, 16, 36].some((radix) => etag.includes((modifiedAt / 1_000).toString(radix)));
  return /^"[^"]*"$/.test(etag) && !mayBeReused ? 'etag' : undefined;
}

/** The version in the response to a GET, or `undefined` if that response cannot be resumed. */
export function versionOf(
  response: TransportResponse,
  location: ResourceLocation,
): ResourceVersion | undefined {
  const headers = readHeaders(response.headers);
  const validator = strongValidatorOf(headers);
  const part = rangeOf(response.status, headers);
  if (!validator || !part || isEncoded(headers)) return undefined;
  if (headers.header('accept-ranges')?.toLowerCase() === 'none') return undefined;
  return { _validator: validator, _value: headers.header(validator) ?? '', ...location, ...part };
}

/** The headers that ask for the rest, from `offset`. */
export function resumeHeaders(version: ResourceVersion, offset: number): ExtraHeaders {
  const { _end: end, _size: size } = version;
  return {
    range: `bytes=${offset}-${end === undefined || end === size ? '' : end - 1}`,
    'if-range': version._value,
    'accept-encoding': 'identity',
  };
}

/**
 * Whether the response says that nothing follows `offset`, so that the body was cut only after its
 * last byte.
 */
export const endsAt = (
  response: TransportResponse,
  version: ResourceVersion,
  offset: number,
): boolean =>
  response.status === 416 &&
  version._end === undefined &&
  readHeaders(response.headers).header('content-range') === `bytes */${offset}` &&
  (readHeaders(response.headers).header(version._validator) ?? version._value) === version._value;

/**
 * Checks that a response continues `version` at `offset`. Returns the version with this response's
 * range, or a string that says why it does not fit. A server may ignore `Range` or `If-Range`, so
 * everything is checked.
 */
export function continuationOf(
  response: TransportResponse,
  location: ResourceLocation,
  version: ResourceVersion,
  offset: number,
): ResourceVersion | string {
  const headers = readHeaders(response.headers);
  const part = rangeOf(response.status, headers);
  // A 206 repeats the entity tag, but need not repeat the date.
  const isImplied = response.status === 206 && version._validator === 'last-modified';
  const value = headers.header(version._validator) ?? (isImplied ? version._value : undefined);
  const size = version._size ?? part?._size;
  if (
    value !== version._value ||
    location._path !== version._path ||
    (part?._size ?? size) !== size
  ) {
    return 'the resource has changed';
  }
  if (isEncoded(headers)) return 'the rest came content-encoded';
  if (!part || part._start > offset) return 'the server sent another range than was asked for';
  const end = version._end ?? size;
  const mayHaveMore = response.status === 206 && end === undefined;
  return {
    ...version,
    ...location,
    _start: part._start,
    _end: end,
    _size: size,
    _mayHaveMore: mayHaveMore,
  };
}
