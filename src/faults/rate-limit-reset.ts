import { errorOrValue, type Outcome } from '../engine/index.js';
import { findInCauseChain } from './cause-chain.js';
import { rawHeadersIn, readHeaders, statusIn, type HeaderReader } from './headers.js';
import { sentAt } from './http-date.js';

const MS_PER_UNIT: Record<string, number> = { h: 3_600_000, m: 60_000, s: 1000, ms: 1 };

/** Counts above these are moments since 1970: no quota's window lasts 31 years. */
const UNIX_SECONDS = 1e9;
const UNIX_MILLISECONDS = 1e12;

/** Longer text is no reset. */
const MAX_RESET_LENGTH = 40;

/** `Date` is cut to the second and may be a second old, so our clock is better while they agree. */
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
    // A refusal that gives only a reset has nothing left until then.
    const isSpent = remaining ? parseFloat(remaining) <= 0 : status === 429;
    if (isSpent) longest = Math.max(longest, parseReset(reset, headers) || 0);
  };
  for (const name of headers.headerNames()) {
    if (!/rate-?limit.*reset/.test(name)) continue;
    consider(headers.header(name.replace(/reset(-after)?/, 'remaining')), headers.header(name));
  }
  // `remaining=0, reset=2` is one quota, and `"a";r=0;t=2, "b";r=9;t=60` is two.
  for (const quota of headers.header('ratelimit')?.split(/,(?! ?\w+=)/) ?? []) {
    consider(/\b(?:r|remaining)=(\S+)/.exec(quota)?.[1], /\b(?:t|reset)=([\d.]+)/.exec(quota)?.[1]);
  }
  return longest;
}

/**
 * What a failed answer says short of `Retry-After`: how long until a spent quota is reset, or 0, or
 * that trying again is of no use. It reads the resets that `quotasOf` does, in far less code.
 */
export const quotaResetOf = (outcome: Outcome): number | 'never' =>
  findInCauseChain(errorOrValue(outcome), (link) => {
    const raw = rawHeadersIn(link);
    if (!raw) return undefined;
    const headers = readHeaders(raw);
    const status = statusIn(link) ?? 0;
    // Below 429 the request was at fault, and its caller may mend it between attempts.
    if (status >= 429 && headers.header('x-should-retry') === 'false') return 'never';
    return longestReset(headers, status);
  }) ?? 0;
