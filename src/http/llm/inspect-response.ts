// Model APIs report some failures only in the body. A 429 may mean that the account is out of
// credit, and a 200 event stream may begin with an error. This file peeks at the start of those
// bodies, so that policies see such failures for what they are.
import { getProperty, ignore, isObject, type Outcome } from '../../engine/index.js';
import { copyResponse } from '../../faults/response-copy.js';
import { responseInfoOf } from '../../faults/response-info.js';
import { retryAfterOf } from '../../faults/retry-after.js';
import { hasRateLimitLabel, isLabelled } from '../../faults/status.js';
import { peekBody } from './peek-body.js';

/** The account is out of credit, so waiting will not help. OpenAI reports this with a 429. */
const OUT_OF_CREDIT_LABELS = [
  'insufficient_quota',
  'billing_hard_limit_reached',
  'billing_not_active',
];

/** The request itself is at fault, so a retry would fail in the same way. */
const PERMANENT_ERROR_LABELS = [
  'authentication_error',
  'billing_error',
  'content_filter',
  'context_length_exceeded',
  'invalid_prompt',
  'invalid_request_error',
  'not_found_error',
  'permission_error',
  'request_too_large',
];

/**
 * Matches the start of an event stream. A body that has that content type but some other syntax is
 * passed on unchanged.
 */
const EVENT_SYNTAX = /^\s*($|:|data|event|id|retry)/;

/**
 * How long to wait for a 429's body. Its headers say when to retry, and a stalled body must not
 * delay them for long.
 */
const MAX_REFUSAL_BODY_WAIT_MS = 1_000;

interface ServerEvent {
  readonly _name: string | undefined;
  readonly _data: string;
}

function parseJson(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}

/** The first complete event in `text`. Comments and pings are keep-alives, and are skipped. */
function firstEventIn(text: string): ServerEvent | undefined {
  for (const block of text.replace(/\r\n?/g, '\n').split('\n\n').slice(0, -1)) {
    const field = (name: string): string[] =>
      block
        .split('\n')
        .filter((line) => line.startsWith(`${name}:`))
        .map((line) => line.slice(name.length + 1).trim());
    const [name, data] = [field('event').at(-1), field('data')];
    if (data.length && name !== 'ping') return { _name: name, _data: data.join('\n') };
  }
  return undefined;
}

function errorIn({ _name: name, _data: text }: ServerEvent): unknown {
  const data = parseJson(text);
  const inner = getProperty(data, 'error');
  if (inner) return inner;
  return name === 'error' || getProperty(data, 'type') === 'error' ? (data ?? {}) : undefined;
}

/** The status that the error would have had, if the stream had not begun. */
function statusFor(error: unknown): number {
  const code = Number(getProperty(error, 'code'));
  if (code >= 400 && code < 600) return code;
  if (isLabelled(error, OUT_OF_CREDIT_LABELS) || isLabelled(error, PERMANENT_ERROR_LABELS))
    return 400;
  return hasRateLimitLabel(error) ? 429 : 500;
}

/** For each error that `inspectEvents` throws, the response that caused it. */
const responsesByError = new WeakMap<object, Response>();

/** Returns the response to use, or throws if its body shows that the attempt failed. */
export async function inspectResponse(response: Response): Promise<Response> {
  const { status, headers } = response;
  if (status === 429) return inspectRefusal(response);
  const isEvents = status === 200 && /^text\/event-stream/i.test(headers.get('content-type') ?? '');
  return isEvents ? inspectEvents(response) : response;
}

async function inspectRefusal(response: Response): Promise<Response> {
  const peeked = await peekBody(
    response,
    (text) => parseJson(text) !== undefined,
    MAX_REFUSAL_BODY_WAIT_MS,
  );
  if (!peeked) return response;
  const copy = copyResponse(response, peeked._fullBody);
  // The OpenAI and Anthropic SDKs obey this header, and so does `handleTransientHttp`.
  const isOutOfCredit = isLabelled(
    getProperty(parseJson(peeked._text), 'error'),
    OUT_OF_CREDIT_LABELS,
  );
  if (isOutOfCredit) copy.headers.set('x-should-retry', 'false');
  return copy;
}

/**
 * Throws if the stream begins with an error event. It also throws if the stream ends with no event,
 * which an SDK would report as an empty completion.
 */
async function inspectEvents(response: Response): Promise<Response> {
  const peeked = await peekBody(response, (text) => !!firstEventIn(text));
  if (!peeked) return response;
  const event = firstEventIn(peeked._text);
  const cause = event && errorIn(event);
  const isEmpty = !event && peeked._ended && EVENT_SYNTAX.test(peeked._text);
  if (!cause && !isEmpty) return copyResponse(response, peeked._fullBody);
  peeked._fullBody.cancel().catch(ignore);
  const failure = isEmpty
    ? new Error('llmFetch: the stream ended before its first event')
    : new Error('llmFetch: the stream began with an error event', { cause });
  responsesByError.set(failure, copyResponse(response, peeked._text));
  throw Object.assign(failure, { status: statusFor(cause), headers: response.headers });
}

/**
 * The adaptive rate limit's `read` option. If a refusal says not to retry and names no wait,
 * sending more slowly would not help. It is ignored, so that it does not delay other callers.
 */
export function ignorePermanentRefusal(outcome: Outcome): { refused: false } | undefined {
  const isFinal = responseInfoOf(outcome)?.header('x-should-retry') === 'false';
  return isFinal && retryAfterOf(outcome) === undefined ? { refused: false } : undefined;
}

/**
 * If the call failed with an error from `inspectEvents`, returns the response behind it, so that
 * the SDK reports the failure in its usual way. Any other error is rethrown.
 */
export function recoverResponse(error: unknown): Response {
  const response = isObject(error) && responsesByError.get(error);
  if (response) return response;
  throw error;
}
