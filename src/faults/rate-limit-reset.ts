import { errorOrValue, type Outcome } from '../engine/index.js';
import { findInCauseChain } from './cause-chain.js';
import { rawHeadersIn, readHeaders, statusIn, type HeaderReader } from './headers.js';
import { sentAt } from './http-date.js';

const MS_PER_UNIT: Record<string, number> = { h: 3_600_000, m: 60_000, s: 1000, ms: 1 };

/** A number above these is a Unix time, and not a duration, since no window lasts 31 years. */
export const UNIX_SECONDS = 1e9;
export const UNIX_MILLISECONDS = 1e12;

/** Text longer than this is not parsed. */
const MAX_RESET_LENGTH = 40;

/**
 * The server's time. Its `Date` header is rounded down to the second and may be a second old, so
 * our own clock is used while the two agree.
 */
function serverNow(headers: HeaderReader): number {
  const date = sentAt(headers);
  const now = Date.now();
  return now >= date && now < date + 2000 ? now : date;
}

/**
 * Reads a reset as milliseconds from now: seconds, a Unix time in seconds or milliseconds, a
 * duration such as `6m0s`, or a date with its time zone. Gives `NaN` for anything else.
 */
export function parseReset(text: string | undefined, headers: HeaderReader): number {
  if (!text || text.length > MAX_RESET_LENGTH) return NaN;
  if (/^\d+(\.\d+)?$/.test(text)) {
    if (+text > UNIX_MILLISECONDS) return +text - serverNow(headers);
    return Math.round(+text * 1000) - (+text > UNIX_SECONDS ? serverNow(headers) : 0);
  }
  if (/:[\d.]+(Z| GMT|[+-][\d:]+)$/.test(text)) return Date.parse(text) - serverNow(headers);
  let ms = 0;
  const rest = text.replace(/([\d.]+)(ms|h|m|s)/g, (_, count: string, unit: string) => {
    ms += +count * (MS_PER_UNIT[unit] as number);
    return '';
  });
  return rest ? NaN : Math.round(ms);
}

/** The longest reset among the quotas that have nothing left, or 0. */
function longestReset(headers: HeaderReader, status: number): number {
  let longest = 0;
  const consider = (remaining: string | undefined, reset: string | undefined): void => {
    // A 429 that gives only a reset means that nothing remains until then.
    const isSpent = remaining ? parseFloat(remaining) <= 0 : status === 429;
    if (isSpent) longest = Math.max(longest, parseReset(reset, headers) || 0);
  };
  for (const name of headers.headerNames()) {
    if (!/rate-?limit.*reset/.test(name)) continue;
    consider(headers.header(name.replace(/reset(-after)?/, 'remaining')), headers.header(name));
  }
  // `remaining=0, reset=2` is one quota, and `"x";r=0;t=2, "y";a=9;w=60` is two.
  for (const quota of headers.header('ratelimit')?.split(/,(?! ?\w+=)/) ?? []) {
    const parameter = (keys: string): string | undefined =>
      new RegExp(`(?:^|[;, ])(?:${keys})=(-?[\\d.]+)`).exec(quota)?.[1];
    consider(parameter('r|remaining') ?? parameter('a'), parameter('t|reset') ?? parameter('w'));
  }
  return longest;
}

/**
 * How long until a spent quota is reset, or 0 if the response does not say. It gives
 * `'do-not-retry'` if the server forbids a retry. It reads the same resets as `advertisedQuotasOf`,
 * in far less code, which keeps a retry's bundle small.
 */
export const quotaResetOf = (outcome: Outcome): number | 'do-not-retry' =>
  findInCauseChain(errorOrValue(outcome), (link) => {
    const raw = rawHeadersIn(link);
    if (!raw) return undefined;
    const headers = readHeaders(raw);
    const status = statusIn(link) ?? 0;
    // Below 429 the request itself was wrong, and the caller may correct it between attempts.
    if (status >= 429 && headers.header('x-should-retry') === 'false') return 'do-not-retry';
    return longestReset(headers, status);
  }) ?? 0;
