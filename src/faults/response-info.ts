import {
  getProperty,
  isFunction,
  isLocalRejection,
  isResponse,
  type Outcome,
} from '../engine/index.js';
import { directCausesOf, findInCauseChain } from './cause-chain.js';
import { rawHeadersIn, readHeaders, responseIn, statusIn, type HeaderReader } from './headers.js';

/** The status and headers of an HTTP response, from any client. */
export interface ResponseInfo extends HeaderReader {
  readonly status: number;
}

/** Other things have a `status` too: a child process, or a request that got no response. */
const isHttpStatus = (status: number | undefined): status is number =>
  !!status && status >= 100 && status <= 999;

function toResponseInfo(status: number | undefined, headers: unknown): ResponseInfo | undefined {
  if (!isHttpStatus(status)) return undefined;
  const { header, headerNames } = readHeaders(headers);
  return { status, header, headerNames };
}

/**
 * The headers are read lazily. The status is usually enough, and some responses build them on first
 * use.
 */
const infoOfFetchResponse = (response: Response): ResponseInfo => ({
  status: response.status,
  header: (name) => readHeaders(response.headers).header(name),
  headerNames: () => readHeaders(response.headers).headerNames(),
});

/** A Supabase query resolves to this when it fails, with a status of 0 if no response came. */
export const isFailedQuery = (value: unknown): boolean =>
  !!getProperty(value, 'error') &&
  getProperty(value, 'count') === null &&
  getProperty(value, 'data') === null;

/** The response that a result is, or holds. */
export function responseInfoInResult(value: unknown): ResponseInfo | undefined {
  const isFetchResponse =
    isResponse(value) && typeof value.status === 'number' && 'headers' in value;
  if (isFetchResponse && isHttpStatus(value.status)) return infoOfFetchResponse(value);
  // Headers tell a response from parsed data that happens to have a `status`.
  const headers = getProperty(value, 'headers');
  if (headers || isFailedQuery(value)) return toResponseInfo(statusIn(value), headers);
  // Generated clients resolve to `{ data, error, response }`. Parsed data has no methods.
  const response = getProperty(value, 'response');
  const inner = getProperty(response, 'headers');
  return isFunction(getProperty(inner, 'get'))
    ? toResponseInfo(statusIn(response), inner)
    : undefined;
}

/** The response that this error itself holds. The errors that it wraps are not looked at. */
export function responseInfoInError(error: unknown): ResponseInfo | undefined {
  if (isLocalRejection(error)) return undefined;
  const headers = rawHeadersIn(error);
  const awsStatus = getProperty(getProperty(error, '$metadata'), 'httpStatusCode') as
    number | undefined;
  const status = statusIn(error) ?? awsStatus;
  const isSyntheticStatus = !headers && !!status && status >= 500 && hasOtherExplanation(error);
  return isSyntheticStatus ? undefined : toResponseInfo(status, headers);
}

/**
 * Whether a 5xx status with no headers was made up by the client. Octokit, for one, gives a status
 * of 500 to whatever its fetch throws.
 */
function hasOtherExplanation(error: unknown): boolean {
  if (getProperty(error, 'request') && getProperty(error, 'cause') && !responseIn(error))
    return true;
  return [error, ...directCausesOf(error)].some((link) => {
    const name = getProperty(link, 'name');
    const isFromFetch = name === 'AbortError' || name === 'TypeError';
    return isFromFetch || isLocalRejection(link) || rawHeadersIn(link);
  });
}

/** The response in a result, or anywhere in an error's cause chain. */
export const responseInfoOf = (outcome: Outcome): ResponseInfo | undefined =>
  outcome.threw
    ? findInCauseChain(outcome.error, responseInfoInError)
    : responseInfoInResult(outcome.value);
