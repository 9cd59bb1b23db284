import { errorOrValue, getProperty, type Outcome } from '../engine/index.js';
import { findInCauseChain, textIn } from './cause-chain.js';
import { rawHeadersIn, readHeaders, type HeaderReader } from './headers.js';
import { parseHttpDate, sentAt, valuesOf } from './http-date.js';
import { UNIX_MILLISECONDS, UNIX_SECONDS } from './rate-limit-reset.js';

/** Turns a decimal number of some unit into milliseconds. */
type Unit = (count: string) => number;

const milliseconds: Unit = Number;
// Scaled as text, because 1.1 * 1000 is more than 1100.
const seconds: Unit = (count) => Number(`${count}e3`);

/** A number of `unit` as a wait. Some servers send a Unix time in place of the duration. */
function waitInNumber(count: string, unit: Unit, now: number): number {
  if (+count > UNIX_MILLISECONDS) return +count - now;
  return unit(count) - (unit === seconds && +count > UNIX_SECONDS ? now : 0);
}

/** The longest wait among a header's values, each a date or a number of `unit`. */
function parseWait(text: string | undefined, unit: Unit, now: number): number | undefined {
  let longest = -1;
  for (const value of valuesOf(text)) {
    const isNumber = /^\d+(\.\d+)?$/.test(value);
    const ms = Math.max(
      0,
      isNumber ? waitInNumber(value, unit, now) : parseHttpDate(value, now) - now,
    );
    if (ms > longest) longest = ms;
  }
  return longest < 0 ? undefined : Math.min(Math.ceil(longest), Number.MAX_SAFE_INTEGER);
}

/**
 * Reads a `Retry-After` value as milliseconds from `now`. It may be a number of seconds, an HTTP
 * date, or a Unix time in seconds or milliseconds. Gives `undefined` for anything else.
 */
export const parseRetryAfter = (
  text: string | null | undefined,
  now: number | Date = Date.now(),
): number | undefined => parseWait(String(text), seconds, +now);

/** These are more precise than `Retry-After`, and so are read first. */
const MILLISECOND_HEADERS = [
  'retry-after-ms',
  'x-ms-retry-after-ms',
  'x-amz-retry-after',
  'grpc-retry-pushback-ms',
];

/** The wait that a response's headers ask for. */
export function waitInHeaders(headers: HeaderReader): number | undefined {
  const now = sentAt(headers);
  for (const name of MILLISECOND_HEADERS) {
    const ms = parseWait(headers.header(name), milliseconds, now);
    if (ms !== undefined) return ms;
  }
  return parseWait(headers.header('retry-after'), seconds, now);
}

function waitInError(error: unknown): number | undefined {
  const own = getProperty(error, 'retryAfterMs');
  if (typeof own === 'number' && own >= 0) return own;
  // Other libraries have a `retryAfter` too, in other units.
  if (textIn(error, 'code').startsWith('slack')) {
    return parseRetryAfter(String(getProperty(error, 'retryAfter')));
  }
  // Gemini's wait is in the body, which its SDK makes the message.
  return parseRetryAfter(/retryDelay[\\": ]+([\d.]+)s/.exec(textIn(error, 'message'))?.[1]);
}

/** The wait that a server or a policy asked for in this result, or in this error's cause chain. */
export const retryAfterOf = (outcome: Outcome): number | undefined =>
  findInCauseChain(errorOrValue(outcome), (link) => {
    // gRPC's trailers are `metadata`.
    const raw = rawHeadersIn(link) ?? getProperty(link, 'metadata');
    const inHeaders = raw ? waitInHeaders(readHeaders(raw)) : undefined;
    return inHeaders ?? (outcome.threw ? waitInError(link) : undefined);
  });
