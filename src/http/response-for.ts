import { getProperty, PolicyRejectedError } from '../engine/index.js';

const STATUS_BY_CODE: Readonly<Record<string, readonly [status: number, text: string]>> = {
  LORIKEET_RATE_LIMITED: [429, 'Too Many Requests'],
  LORIKEET_TIMEOUT: [504, 'Gateway Timeout'],
};

/** The wait to put in `Retry-After` when the rejection names none. */
const DEFAULT_RETRY_AFTER_MS = 1_000;

/**
 * How deep in the cause chain to look. undici's fetch wraps a rejection once, an SDK wraps it
 * again, and so may a caller that retries the SDK.
 */
const MAX_CAUSE_DEPTH = 4;

function rejectionIn(error: unknown): PolicyRejectedError | undefined {
  for (let i = 0; i <= MAX_CAUSE_DEPTH; i++, error = getProperty(error, 'cause')) {
    if (error instanceof PolicyRejectedError) return error;
  }
  return undefined;
}

/**
 * The response that your server should send when a policy has rejected a call: 429 for a rate
 * limit, 504 for a timeout and otherwise 503, with `Retry-After`. The rejection may be the `cause`
 * of a client's own error. Returns `undefined` for any other error.
 */
export function responseFor(error: unknown): Response | undefined {
  const rejection = rejectionIn(error);
  if (!rejection) return undefined;
  const [status, text] = STATUS_BY_CODE[rejection.code] ?? [503, 'Service Unavailable'];
  const headers = new Headers({ 'content-type': 'text/plain', 'cache-control': 'no-store' });
  const seconds = Math.max(
    1,
    Math.ceil((rejection.retryAfterMs ?? DEFAULT_RETRY_AFTER_MS) / 1_000),
  );
  // An infinite wait means that trying again would not help, so no header is sent.
  if (Number.isSafeInteger(seconds)) headers.set('retry-after', String(seconds));
  return new Response(text, { status, headers });
}
