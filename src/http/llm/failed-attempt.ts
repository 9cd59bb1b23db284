// Policies read a status and headers. These functions put there what a provider says only in a body.
import { FAIL_OVER_HEADER } from '../../compose/failover/ruling-out.js';
import { explainedAs, isObject } from '../../engine/index.js';
import { readHeaders } from '../../faults/headers.js';
import { isOutOfCredit } from '../../faults/out-of-credit.js';
import { waitInHeaders } from '../../faults/retry-after.js';
import { retryDelayIn, statusFor } from './provider-errors.js';

/**
 * Adds the headers that say what `error` means for another attempt. The OpenAI and Anthropic SDKs
 * obey `x-should-retry` and `retry-after-ms` too.
 */
export function addRetryHeaders({ status, headers }: Response, error: unknown): void {
  if (status === 402 || isOutOfCredit(error)) {
    headers.set('x-should-retry', 'false');
    headers.set(FAIL_OVER_HEADER, 'true');
  }
  const waitMs = retryDelayIn(error);
  if (waitMs !== undefined && waitInHeaders(readHeaders(headers)) === undefined)
    headers.set('retry-after-ms', `${waitMs}`);
}

const responsesByError = new WeakMap<object, Response>();

/** The error that fails an attempt whose `response` is a 200. `cause` is the provider's error. */
export function failedAttempt(response: Response, why: string, cause?: unknown): Error {
  addRetryHeaders(response, cause);
  const failure = new Error(`llmFetch: ${why}`, cause ? { cause } : undefined);
  responsesByError.set(failure, response);
  return Object.assign(failure, { status: statusFor(cause) ?? 500, headers: response.headers });
}

/**
 * If the call failed with an error from `failedAttempt`, returns the response behind it, so that
 * the SDK reports the failure in its usual way. Any other error is rethrown.
 */
export function recoverResponse(error: unknown): Response {
  const response = isObject(error) && responsesByError.get(error);
  if (response) return explainedAs(error, response);
  throw error;
}
