import type { HeaderReader } from './headers.js';

/** The first two date forms of RFC 9110, and the third. Each begins with a weekday. */
const DATE =
  /^\w+,? (\d\d?)[ -](\w{3})[ -](\d\d|\d{4}) ([01]\d|2[0-3]):([0-5]\d):([0-5]\d|60) GMT$/i;
const ASCTIME = /^(\w+),? (\w{3}) {1,2}(\d\d?) (\S{8}) (\d{4})$/;
const WEEKDAY = /^(mon|tue|wed|thu|fri|sat|sun)/i;
const MONTHS = 'jan feb mar apr may jun jul aug sep oct nov dec';

/**
 * Splits a header that was sent several times at its commas, but not at the one after a weekday.
 */
export function valuesOf(text = ''): string[] {
  const parts = text.split(',').map((part) => part.trim());
  return parts.map((part, i) =>
    WEEKDAY.test(part) && !/\d/.test(part) ? `${part} ${parts[i + 1] ?? ''}` : part,
  );
}

/**
 * An HTTP date as a time, or `NaN`. `Date.parse` is unfit: it reads the third form as local time,
 * and `1.5` as a day in 2001.
 */
export function parseHttpDate(text: string, now: number): number {
  const match = DATE.exec(text.replace(ASCTIME, '$1 $3 $2 $5 $4 GMT'));
  if (!match || !WEEKDAY.test(text)) return NaN;
  const [, day = '', monthName = '', digits = '', ...clock] = match;
  const month = MONTHS.split(' ').indexOf(monthName.toLowerCase());
  const inYear = (year: number): number => Date.UTC(year, month, +day, ...clock.map(Number));
  let year = +digits;
  if (digits.length === 2) {
    // The latest such year that is no more than 50 years ahead.
    year += Math.ceil(new Date(now).getUTCFullYear() / 100) * 100;
    while (inYear(year - 50) > now) year -= 100;
  }
  // Date.UTC rolls the 31st of February over into March.
  return new Date(Date.UTC(year, month, +day)).getUTCMonth() === month ? inYear(year) : NaN;
}

/**
 * The time in the response's `Date` header, or else now. Clocks differ, so the server's other dates
 * count from this.
 */
export const sentAt = (headers: HeaderReader): number =>
  parseHttpDate(valuesOf(headers.header('date'))[0] ?? '', Date.now()) || Date.now();
