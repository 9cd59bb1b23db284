// What a model API says in its body that its status does not.
import { getProperty, ignore, isObject, type Outcome } from '../../engine/index.js';
import { copyResponse } from '../../faults/response-copy.js';
import { responseInfoOf } from '../../faults/response-info.js';
import { retryAfterOf } from '../../faults/retry-after.js';
import { hasRateLimitLabel, isLabelled } from '../../faults/status.js';
import { readStart } from './body-start.js';

/** The account is out of credit, which no wait mends. OpenAI sends this as a 429. */
const SPENT = ['insufficient_quota', 'billing_hard_limit_reached', 'billing_not_active'];

/** The request is to blame. */
const LASTING = [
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
const REFUSAL_BODY_MS = 1_000;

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
  if (isLabelled(error, SPENT) || isLabelled(error, LASTING)) return 400;
  return hasRateLimitLabel(error) ? 429 : 500;
}

/** The response that each failed attempt stands for. */
const responses = new WeakMap<object, Response>();

/** Gives the response to go on with, or throws if its body shows that the attempt failed. */
export async function inspectAnswer(response: Response): Promise<Response> {
  const { status, headers } = response;
  if (status === 429) return inspectRefusal(response);
  const isEvents = status === 200 && /^text\/event-stream/i.test(headers.get('content-type') ?? '');
  return isEvents ? inspectEvents(response) : response;
}

async function inspectRefusal(response: Response): Promise<Response> {
  const start = await readStart(response, (text) => parseJson(text) !== undefined, REFUSAL_BODY_MS);
  if (!start) return response;
  const copy = copyResponse(response, start._whole);
  // The SDKs' own word for it, which they obey as our matcher does.
  const isSpent = isLabelled(getProperty(parseJson(start._text), 'error'), SPENT);
  if (isSpent) copy.headers.set('x-should-retry', 'false');
  return copy;
}

/** Throws if it opens with an error, or ends with no event, which an SDK takes for an empty answer. */
async function inspectEvents(response: Response): Promise<Response> {
  const start = await readStart(response, (text) => !!firstEventIn(text));
  if (!start) return response;
  const event = firstEventIn(start._text);
  const cause = event && errorIn(event);
  const isEmpty = !event && start._ended && EVENT_SYNTAX.test(start._text);
  if (!cause && !isEmpty) return copyResponse(response, start._whole);
  start._whole.cancel().catch(ignore);
  const failure = isEmpty
    ? new Error('llmFetch: the stream ended before its first event')
    : new Error('llmFetch: the stream began with an error event', { cause });
  responses.set(failure, copyResponse(response, start._text));
  throw Object.assign(failure, { status: statusFor(cause), headers: response.headers });
}

/** No pace mends a refusal that is final and names no wait, so it must not hold other callers back. */
export function readSpentCredit(outcome: Outcome): { refused: false } | undefined {
  const isFinal = responseInfoOf(outcome)?.header('x-should-retry') === 'false';
  return isFinal && retryAfterOf(outcome) === undefined ? { refused: false } : undefined;
}

/** If every attempt's stream failed so, the caller gets the last as it came, for its SDK to report. */
export function responseBehind(error: unknown): Response {
  const response = isObject(error) && responses.get(error);
  if (response) return response;
  throw error;
}
