// What an HTTP response's status and headers allow a cache to do, whichever client fetched it. A
// result that is not a response is passed as `undefined`, and no rule restricts it.
import type { FailurePredicate } from '../../engine/index.js';
import { responseInfoOf, type ResponseInfo } from '../../faults/response-info.js';

const directivesOf = (response: ResponseInfo): string =>
  response.header('cache-control') ?? response.header('pragma') ?? '';

/** False for a response that is meant for one user or one request, or whose body may never end. */
export const isShareable = (response: ResponseInfo | undefined): boolean =>
  !response ||
  !(
    response.header('set-cookie') !== undefined ||
    /\b(private|no-cache)\b/i.test(directivesOf(response)) ||
    response.header('vary')?.includes('*') ||
    /event-stream/i.test(response.header('content-type') ?? '')
  );

/**
 * The default of `shouldCache`. A 206 is not stored, because it holds only part of the resource,
 * and a later call may want all of it.
 */
export function isStorable(response: ResponseInfo | undefined): boolean {
  if (!response) return true;
  const directives = directivesOf(response);
  const maxAge = /s-maxage="?(\d+)/i.exec(directives) ?? /max-age="?(\d+)/i.exec(directives);
  return (
    /^2(?!06)/.test(`${response.status}`) &&
    isShareable(response) &&
    !/\bno-store\b/i.test(directives) &&
    Number(maxAge?.[1]) !== 0
  );
}

const isOutage = ({ status }: ResponseInfo): boolean =>
  status === 408 || status === 429 || status >= 500;

/** Whether the response says what the resource is now. A 304 says only that it has not changed. */
export const isDefinitive = (response: ResponseInfo): boolean =>
  !isOutage(response) && response.status !== 304;

/**
 * The default of `handle`. It matches a response with status 408, 429 or 5xx, and every error
 * except one that carries another 4xx status.
 */
export const OUTAGE: FailurePredicate = {
  matches(outcome) {
    const response = responseInfoOf(outcome);
    // An error with a status below 400 is an outage too: a client may throw for a truncated 200.
    return response && response.status >= 400 ? isOutage(response) : outcome.threw;
  },
};
