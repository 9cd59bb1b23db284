import { isResponse } from '../engine/disposable-results.js';
import { handleWhen, type Matcher } from '../engine/matcher.js';
import { getProperty, returned, thrown, type Outcome } from '../engine/outcome.js';
import { answerInError, answerInResult, answerOf, isFailedQuery } from './answer.js';
import { isNetworkFailure, soundsLasting } from './network.js';
import { isRateLimited } from './refusal.js';
import { failingStatus, isTransientStatus } from './status.js';
import { judgeLayers, textIn } from './wrappers.js';

type StatusTest = (status: number) => boolean;

function isFaultError(error: unknown, matchesStatus: StatusTest): boolean {
  if (isRateLimited(thrown(error))) return matchesStatus(429);
  return judgeLayers(error, (layer) => {
    const status = failingStatus(layer, answerInError(layer)?.status);
    return status ? matchesStatus(status) : isNetworkFailure(layer) || undefined;
  });
}

/** Supabase keeps only the words of what its fetch threw. */
function isLostQuery(value: unknown): boolean {
  const error = getProperty(value, 'error');
  const isAbort = textIn(error, 'message').startsWith('AbortError');
  return getProperty(value, 'status') === 0 && !isAbort && !soundsLasting(textIn(error, 'details'));
}

/** The usual result, told without the cost of reading it as any client's answer. */
function isPlainOk(value: unknown): boolean {
  const response = value as { status?: unknown; headers?: unknown } | null | undefined;
  return response?.status === 200 && (isResponse(value) || !!response.headers);
}

function isFaultResult(value: unknown, matchesStatus: StatusTest): boolean {
  const status = answerInResult(value)?.status;
  if (status) return matchesStatus(status === 403 && isRateLimited(returned(value)) ? 429 : status);
  if (isFailedQuery(value)) return isLostQuery(value);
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
  return Object.assign(matcher, { _clears: isPlainOk });
}

/** What a server that failed says about trying again, if anything. */
function serverVerdict(outcome: Outcome): boolean | undefined {
  const answer = answerOf(outcome);
  if (!answer || answer.status < 400) return undefined;
  const said = answer.header('x-should-retry') ?? answer.header('stripe-should-retry');
  return said === 'true' || said === 'false' ? said === 'true' : undefined;
}

/**
 * Matches what may go away by itself, from any HTTP client or SDK: a network failure, a timeout, a
 * rate limit, and a status of 408 or 5xx but for 501 and 505. A server's `x-should-retry` overrules.
 */
export function handleTransientHttp<T = unknown>(): Matcher<T> {
  const matcher = handleWhen(
    (error) => serverVerdict(thrown(error)) ?? isFaultError(error, isTransientStatus),
  ).orResult((value) => serverVerdict(returned(value)) ?? isFaultResult(value, isTransientStatus));
  return Object.assign(matcher, { _clears: isPlainOk });
}
