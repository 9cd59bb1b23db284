import { getProperty, type Outcome } from '../engine/outcome.js';
import { answerOf, type Answer } from './answer.js';
import { isGrpcRateLimit } from './grpc.js';
import { quotasOf } from './quota.js';
import { hasRateLimitLabel } from './status.js';
import { judgeLayers } from './wrappers.js';

function answersRateLimit(answer: Answer): boolean {
  if (answer.status !== 403) return answer.status === 429;
  // GitHub's way. Any other 403 is about permission.
  return !!answer.header('retry-after') || quotasOf(answer).some(({ remaining }) => !remaining);
}

const isRateLimitError = (error: unknown): boolean =>
  hasRateLimitLabel(error) ||
  isGrpcRateLimit(error) ||
  // AWS marks a service's own kinds.
  getProperty(getProperty(error, '$retryable'), 'throttling') === true;

/** Whether a server said that the caller is over its quota. A policy's own rejection is not that. */
export function isRateLimited(outcome: Outcome): boolean {
  const answer = answerOf(outcome);
  if (answer && answersRateLimit(answer)) return true;
  return (
    outcome.threw && judgeLayers(outcome.error, (layer) => isRateLimitError(layer) || undefined)
  );
}

/** Whether the server said that it did not act, so that even a write can be sent again. */
export function isRefusal(outcome: Outcome): boolean {
  const answer = answerOf(outcome);
  if (answer?.status === 401 || answer?.status === 408) return true;
  if (answer && answer.status >= 400 && answer.header('x-should-retry') === 'true') return true;
  return isRateLimited(outcome);
}
