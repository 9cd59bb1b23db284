// Reads the error objects that model APIs put in a body or in an event.
import { getProperty, isObject } from '../../engine/index.js';
import { isOutOfCredit } from '../../faults/out-of-credit.js';
import { parseRetryAfter } from '../../faults/retry-after.js';
import { failingStatus, hasRateLimitLabel, isLabelled } from '../../faults/status.js';

/** The request itself is at fault, so a retry would fail in the same way. */
const PERMANENT_ERROR_LABELS = [
  'authentication_error',
  'content_filter',
  'context_length_exceeded',
  'invalid_request_error',
  'not_found_error',
  'permission_error',
  'request_too_large',
  // The Responses API
  'bio_policy',
  'data_residency_mismatch',
  'empty_image_file',
  'failed_to_download_image',
  'image_content_policy_violation',
  'image_file_not_found',
  'image_file_too_large',
  'image_parse_error',
  'image_too_large',
  'image_too_small',
  'invalid_base64_image',
  'invalid_image',
  'invalid_image_format',
  'invalid_image_mode',
  'invalid_image_url',
  'invalid_prompt',
  'unsupported_image_media_type',
];

export function parseJson(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}

/** The error in a failing response's body. Google sometimes puts that body in a list. */
export const errorInBody = (body: unknown): unknown =>
  getProperty(Array.isArray(body) ? body[0] : body, 'error');

/** The status that the error would have had in place of a 200, if that is known. */
export function statusFor(error: unknown): number | undefined {
  const code = Number(getProperty(error, 'code'));
  if (code >= 400 && code < 600) return code;
  if (isOutOfCredit(error) || isLabelled(error, PERMANENT_ERROR_LABELS)) return 400;
  if (hasRateLimitLabel(error)) return 429;
  return isLabelled(error, ['vector_store_timeout']) ? 504 : failingStatus(error);
}

/** The wait in Google's `RetryInfo`, which is one of an error's `details`, such as `"1.5s"`. */
export function retryDelayIn(error: unknown): number | undefined {
  const details = getProperty(error, 'details');
  if (!isObject(details)) return undefined;
  const delay = Object.values(details)
    .map((detail) => getProperty(detail, 'retryDelay'))
    .find((value) => typeof value === 'string');
  return parseRetryAfter(delay?.replace(/s$/, ''));
}
