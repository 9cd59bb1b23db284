import {
  getProperty,
  handleWhen,
  isResponse,
  returned,
  thrown,
  type FailurePredicate,
  type Matcher,
  type Outcome,
} from '../engine/index.js';
import { classifyCauseChain, textIn } from './cause-chain.js';
import { isNetworkFailure, soundsPermanent } from './network.js';
import {
  isFailedQuery,
  responseInfoInError,
  responseInfoInResult,
  responseInfoOf,
} from './response-info.js';
import { failingStatus, isTransientStatus } from './status.js';
import { isRateLimited } from './throttling.js';

type StatusTest = (status: number) => boolean;

function isFaultError(error: unknown, matchesStatus: StatusTest): boolean {
  if (isRateLimited(thrown(error))) return matchesStatus(429);
  return classifyCauseChain(error, (link) => {
    const status = failingStatus(link, responseInfoInError(link)?.status);
    return status ? matchesStatus(status) : isNetworkFailure(link) || undefined;
  });
}

/** Supabase keeps only the message of what its fetch threw. */
function isQueryNetworkFailure(value: unknown): boolean {
  const error = getProperty(value, 'error');
  const isAbort = textIn(error, 'message').startsWith('AbortError');
  return (
    getProperty(value, 'status') === 0 && !isAbort && !soundsPermanent(textIn(error, 'details'))
  );
}

/** Recognises a 200 response, the usual result, without the cost of `responseInfoInResult`. */
function isPlainOk(value: unknown): boolean {
  const response = value as { status?: unknown; headers?: unknown } | null | undefined;
  return response?.status === 200 && (isResponse(value) || !!response.headers);
}

const FAST_SUCCESS: Pick<FailurePredicate, '_isFastSuccess'> = { _isFastSuccess: isPlainOk };

function isFaultResult(value: unknown, matchesStatus: StatusTest): boolean {
  const status = responseInfoInResult(value)?.status;
  if (status) return matchesStatus(status === 403 && isRateLimited(returned(value)) ? 429 : status);
  if (isFailedQuery(value)) return isQueryNetworkFailure(value);
  // Some clients resolve to `{ data, error }` where others throw. Parsed data is never an `Error`.
  const error = getProperty(value, 'error');
  return (
    error instanceof Error && !getProperty(value, 'data') && isFaultError(error, matchesStatus)
  );
}

/** Matches network failures, timeouts, and the statuses picked. Every rate limit counts as 429. */
export function handleHttpFaults(matchesStatus: StatusTest): Matcher {
  const matcher = handleWhen((error) => isFaultError(error, matchesStatus)).orResult((value) =>
    isFaultResult(value, matchesStatus),
  );
  return Object.assign(matcher, FAST_SUCCESS);
}

/** What a failed response's `x-should-retry` header says, if anything. */
function shouldRetryHeader(outcome: Outcome): boolean | undefined {
  const response = responseInfoOf(outcome);
  if (!response || response.status < 400) return undefined;
  const value = response.header('x-should-retry') ?? response.header('stripe-should-retry');
  return value === 'true' || value === 'false' ? value === 'true' : undefined;
}

export const isTransientHttpError = (error: unknown): boolean =>
  shouldRetryHeader(thrown(error)) ?? isFaultError(error, isTransientStatus);

/** Matches the errors that `isTransient` picks, and the responses that are transient failures. */
export function withTransientResponses(isTransient: (error: unknown) => boolean): Matcher {
  const isTransientResponse = (value: unknown): boolean =>
    shouldRetryHeader(returned(value)) ?? isFaultResult(value, isTransientStatus);
  // A failover looks for this mark. See compose/failover/ruling-out.ts.
  isTransientResponse._isTransientHttp = true;
  return Object.assign(handleWhen(isTransient).orResult(isTransientResponse), FAST_SUCCESS);
}

/**
 * Matches what may go away by itself, from any HTTP client or SDK: a network failure, a timeout, a
 * rate limit, and a status of 408 or 5xx but for 501 and 505. A server's `x-should-retry`
 * overrules.
 */
export function handleTransientHttp<T = unknown>(): Matcher<T> {
  return withTransientResponses(isTransientHttpError);
}
