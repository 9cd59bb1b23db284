import { getProperty, type Outcome } from '../engine/index.js';
import { classifyCauseChain } from './cause-chain.js';
import { isGrpcRateLimit } from './grpc.js';
import { advertisedQuotasOf } from './rate-limit-headers.js';
import { responseInfoOf, type ResponseInfo } from './response-info.js';
import { hasRateLimitLabel } from './status.js';

function isRateLimitResponse(response: ResponseInfo): boolean {
  if (response.status !== 403) return response.status === 429;
  // GitHub sends a rate limit as a 403 with these headers. Any other 403 is about permission.
  return (
    !!response.header('retry-after') ||
    advertisedQuotasOf(response).some(({ remaining }) => !remaining)
  );
}

const isRateLimitError = (error: unknown): boolean =>
  hasRateLimitLabel(error) ||
  isGrpcRateLimit(error) ||
  // The AWS SDK puts this mark on the throttling errors that are particular to one service.
  getProperty(getProperty(error, '$retryable'), 'throttling') === true;

/**
 * Whether a server said that the caller is over its quota. A policy's own rejection is not that.
 */
export function isRateLimited(outcome: Outcome): boolean {
  const response = responseInfoOf(outcome);
  if (response && isRateLimitResponse(response)) return true;
  return (
    outcome.threw &&
    classifyCauseChain(outcome.error, (link) => isRateLimitError(link) || undefined)
  );
}

/** Whether the server said that it did not act, so that even a write can be sent again. */
export function wasNotProcessed(outcome: Outcome): boolean {
  const response = responseInfoOf(outcome);
  if (response?.status === 401 || response?.status === 408) return true;
  if (response && response.status >= 400 && response.header('x-should-retry') === 'true')
    return true;
  return isRateLimited(outcome);
}
