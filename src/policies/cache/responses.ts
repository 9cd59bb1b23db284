// What a server's answer allows, whichever client carried it. Other results have no answer.
import type { FailurePredicate } from '../../engine/index.js';
import { responseInfoOf, type ResponseInfo } from '../../faults/response-info.js';

const directivesOf = (answer: ResponseInfo): string =>
  answer.header('cache-control') ?? answer.header('pragma') ?? '';

/** False for an answer that is meant for one user or one request, or whose body may never end. */
export const isShareable = (answer: ResponseInfo | undefined): boolean =>
  !answer ||
  !(
    answer.header('set-cookie') !== undefined ||
    /\b(private|no-cache)\b/i.test(directivesOf(answer)) ||
    answer.header('vary')?.includes('*') ||
    /event-stream/i.test(answer.header('content-type') ?? '')
  );

/** The default of `shouldCache`. A 206 is a part, which a call for the whole must not be given. */
export function isStorable(answer: ResponseInfo | undefined): boolean {
  if (!answer) return true;
  const directives = directivesOf(answer);
  const maxAge = /s-maxage="?(\d+)/i.exec(directives) ?? /max-age="?(\d+)/i.exec(directives);
  return (
    /^2(?!06)/.test(`${answer.status}`) &&
    isShareable(answer) &&
    !/\bno-store\b/i.test(directives) &&
    Number(maxAge?.[1]) !== 0
  );
}

const isOutage = ({ status }: ResponseInfo): boolean =>
  status === 408 || status === 429 || status >= 500;

/** Whether it says what the resource is now. A 304 says only that it has not changed. */
export const isDefinite = (answer: ResponseInfo): boolean =>
  !isOutage(answer) && answer.status !== 304;

/** The default of `handle`: an answer of 408, 429 or 5xx, and any error but a 4xx of another kind. */
export const OUTAGE: FailurePredicate = {
  matches(outcome) {
    const answer = responseInfoOf(outcome);
    // A client may throw for a 200 whose body was cut.
    return answer && answer.status >= 400 ? isOutage(answer) : outcome.threw;
  },
};
