import { getProperty, type Outcome } from '../engine/index.js';
import { classifyCauseChain } from './cause-chain.js';
import { isGrpcRateLimit } from './grpc.js';
import { advertisedQuotasOf } from './rate-limit-headers.js';
import { responseInfoOf, type ResponseInfo } from './response-info.js';
import { waitInHeaders } from './retry-after.js';
import { hasRateLimitLabel } from './status.js';

function isRateLimitResponse(response: ResponseInfo): boolean {
  if (response.status !== 403) return response.status === 429;
  // GitHub sends a rate limit as a 403 with a spent quota or a wait. Any other 403 is about
  // permission.
  const quotas = advertisedQuotasOf(response);
  if (quotas.some(({ remaining }) => !remaining)) return true;
  if (!response.header('retry-after')) return false;
  // Jira Data Center puts `Retry-After: 0` on every response while some of the quota remains.
  return !quotas.length || !!waitInHeaders(response);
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
