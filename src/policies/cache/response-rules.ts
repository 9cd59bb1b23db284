// What a server's answer allows, whichever client carried it. Other results have no answer.
import type { FailurePredicate } from '../../engine/index.js';
import { responseInfoOf, type ResponseInfo } from '../../faults/response-info.js';

const directivesOf = (response: ResponseInfo): string =>
  response.header('cache-control') ?? response.header('pragma') ?? '';

/** False for an answer that is meant for one user or one request, or whose body may never end. */
export const isShareable = (response: ResponseInfo | undefined): boolean =>
  !response ||
  !(
    response.header('set-cookie') !== undefined ||
    /\b(private|no-cache)\b/i.test(directivesOf(response)) ||
    response.header('vary')?.includes('*') ||
    /event-stream/i.test(response.header('content-type') ?? '')
  );

/** The default of `shouldCache`. A 206 is a part, which a call for the whole must not be given. */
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

/** Whether it says what the resource is now. A 304 says only that it has not changed. */
export const isDefinitive = (response: ResponseInfo): boolean =>
  !isOutage(response) && response.status !== 304;

/** The default of `handle`: an answer of 408, 429 or 5xx, and any error but a 4xx of another kind. */
export const OUTAGE: FailurePredicate = {
  matches(outcome) {
    const response = responseInfoOf(outcome);
    // A client may throw for a 200 whose body was cut.
    return response && response.status >= 400 ? isOutage(response) : outcome.threw;
  },
};
