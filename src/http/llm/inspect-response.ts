// What a model API says in its body that its status does not.
import { getProperty, ignore, isObject, type Outcome } from '../../engine/index.js';
import { copyResponse } from '../../faults/response-copy.js';
import { responseInfoOf } from '../../faults/response-info.js';
import { retryAfterOf } from '../../faults/retry-after.js';
import { hasRateLimitLabel, isLabelled } from '../../faults/status.js';
import { peekBody } from './peek-body.js';

/** The account is out of credit, which no wait mends. OpenAI sends this as a 429. */
const OUT_OF_CREDIT_LABELS = [
  'insufficient_quota',
  'billing_hard_limit_reached',
  'billing_not_active',
];

/** The request is to blame. */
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

/** How an event stream starts. A body of another kind, sent under that type, is not ours to judge. */
const EVENT_SYNTAX = /^\s*($|:|data|event|id|retry)/;

/** A 429's headers say when to come back, and must not be held up by a body that stalls. */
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

/** The first whole event in the start of an event stream. Comments and pings only keep it open. */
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

/** The response that each failed attempt stands for. */
const responsesByError = new WeakMap<object, Response>();

/** Gives the response to go on with, or throws if its body shows that the attempt failed. */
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
  // The SDKs' own word for it, which they obey as our matcher does.
  const isOutOfCredit = isLabelled(
    getProperty(parseJson(peeked._text), 'error'),
    OUT_OF_CREDIT_LABELS,
  );
  if (isOutOfCredit) copy.headers.set('x-should-retry', 'false');
  return copy;
}

/** Throws if it opens with an error, or ends with no event, which an SDK takes for an empty answer. */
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

/** No pace mends a refusal that is final and names no wait, so it must not hold other callers back. */
export function ignorePermanentRefusal(outcome: Outcome): { refused: false } | undefined {
  const isFinal = responseInfoOf(outcome)?.header('x-should-retry') === 'false';
  return isFinal && retryAfterOf(outcome) === undefined ? { refused: false } : undefined;
}

/** If every attempt's stream failed so, the caller gets the last as it came, for its SDK to report. */
export function recoverResponse(error: unknown): Response {
  const response = isObject(error) && responsesByError.get(error);
  if (response) return response;
  throw error;
}
