import { getProperty } from '../engine/index.js';
import { textIn } from './cause-chain.js';

export const isTransientStatus = (status: number): boolean =>
  status === 408 ||
  status === 429 ||
  (status >= 500 && status < 600 && status !== 501 && status !== 505);

/** Rate limits that come under another status than 429, or under none. */
const RATE_LIMIT_LABELS = [
  // AWS
  'BandwidthLimitExceeded',
  'EC2ThrottledException',
  'LimitExceededException',
  'PriorRequestNotComplete',
  'ProvisionedThroughputExceededException',
  'RequestLimitExceeded',
  'RequestThrottled',
  'RequestThrottledException',
  'SlowDown',
  'ThrottledException',
  'Throttling',
  'ThrottlingException',
  'TooManyRequestsException',
  // Google's 403
  'rateLimitExceeded',
  'userRateLimitExceeded',
  // GitHub's GraphQL
  'RATE_LIMITED',
  // Slack, Stripe
  'slack_webapi_rate_limited_error',
  'StripeRateLimitError',
  // In a stream from Anthropic, OpenAI
  'rate_limit_error',
  'rate_limit_exceeded',
];

/** AWS sends these as a 400, and its own SDK tries them again, like those marked `$retryable`. */
const TRY_AGAIN_LABELS = [
  'RequestTimeout',
  'RequestTimeoutException',
  'TransactionInProgressException',
];

/** Server failures that come without a failing status, as in a stream that began with a 200. */
const SERVER_ERROR_LABELS = [
  // Anthropic
  'api_error',
  'overloaded_error',
  'timeout_error',
  // OpenAI
  'server_error',
  'server_is_overloaded',
  'service_unavailable_error',
  // Amazon Bedrock
  'InternalServerException',
  'ModelStreamErrorException',
  'ServiceUnavailableException',
  // Stripe, which drops the status of a gateway's page
  'StripeAPIError',
  // Slack
  'internal_error',
  'service_unavailable',
  // PostgREST, when it cannot reach its database
  'PGRST000',
  'PGRST001',
  'PGRST002',
  'PGRST003',
];

/** Whether the error's name, code, type or reason is one of these. Slack's is in `data.error`. */
export const isLabelled = (error: unknown, labels: readonly string[]): boolean =>
  ['name', 'code', 'type', 'reason'].some((key) => labels.includes(textIn(error, key))) ||
  labels.includes(textIn(getProperty(error, 'data'), 'error'));

export const hasRateLimitLabel = (error: unknown): boolean => isLabelled(error, RATE_LIMIT_LABELS);

/**
 * The failing HTTP status that this error amounts to. `sent` is the status that it came with, if
 * any.
 */
export function failingStatus(error: unknown, sent = 0): number | undefined {
  if (isLabelled(error, TRY_AGAIN_LABELS) || getProperty(error, '$retryable')) return 408;
  if (sent >= 400) return sent;
  return isLabelled(error, SERVER_ERROR_LABELS) ? 500 : undefined;
}
