// Model APIs report some failures only in the body. A 429 may mean that the account is out of
// credit, and a 200 may hold an error in place of an answer. This file peeks at the start of those
// bodies, so that policies see such failures for what they are.
import { FAIL_OVER_HEADER } from '../../compose/failover/ruling-out.js';
import { getProperty, isObject, returned, type CallContext } from '../../engine/index.js';
import { isOutOfCredit } from '../../faults/out-of-credit.js';
import { canCopy } from '../../faults/response-copy.js';
import { isTransientStatus } from '../../faults/status.js';
import { isRateLimited } from '../../faults/throttling.js';
import { AnswerProgress } from './answer-progress.js';
import { addRetryHeaders, failedAttempt } from './failed-attempt.js';
import { holdLimitMs, idleLimitOf } from './hold-limit.js';
import { JsonStart } from './json-start.js';
import { canPeek, peekBody } from './peek-body.js';
import { errorInBody, statusFor } from './provider-errors.js';

/** The send that a response answers. */
export interface Exchange {
  readonly _context: CallContext;
  readonly _method: string;
  readonly _path: string;
  readonly _sentAt: number;
  /** Whether a failover sent the request to another origin than its own. */
  readonly _wasMoved: boolean;
}

/**
 * How long to wait for the body of a failing status. Its headers say when to retry, and a stalled
 * body must not delay them for long.
 */
const MAX_ERROR_BODY_WAIT_MS = 1_000;

/**
 * How long to wait for a failed stream to end. If this was the last attempt, the SDK may need what
 * follows the error, such as the rest of its line break or a closing event.
 */
const MAX_WAIT_AFTER_ERROR_MS = 50;

/** A stream that has sent this much without beginning an event is passed on. */
const MAX_BYTES_BEFORE_EVENT = 65_536;

/** Returns the response to use, or throws if its body shows that the attempt failed. */
export async function inspectResponse(response: Response, exchange: Exchange): Promise<Response> {
  const { status, headers } = response;
  if (!canPeek(response) || !canCopy(response)) return response;
  if (status >= 400) return inspectFailure(response, exchange);
  if (status !== 200 || response.body === null) return response;
  const type = headers.get('content-type') ?? '';
  if (/^text\/event-stream/i.test(type)) return inspectEvents(response, exchange);
  // A GET gives the state of a stored job, and so does a request to cancel one.
  const runsJob = exchange._method === 'POST' && !exchange._path.endsWith('/cancel');
  return runsJob && /^application\/json\b/i.test(type) ? inspectJson(response, exchange) : response;
}

async function inspectFailure(response: Response, exchange: Exchange): Promise<Response> {
  const json = new JsonStart();
  const body = peekBody(response, exchange._context, json);
  const maxWaitMs = Math.min(
    MAX_ERROR_BODY_WAIT_MS,
    holdLimitMs(exchange._context, exchange._sentAt),
  );
  await body._readUntil(() => json._isComplete || !json._mayBegin('{['), maxWaitMs);
  const copy = body._toResponse();
  addRetryHeaders(copy, errorInBody(json._take()));
  // A backup that lacks the key or the model must not end a call that the primary can still serve.
  const lacksAccess = copy.status >= 401 && copy.status <= 404 && !isRateLimited(returned(copy));
  if (exchange._wasMoved && lacksAccess) copy.headers.set(FAIL_OVER_HEADER, 'true');
  return copy;
}

/** Throws if the body holds, in place of an answer, an error that another attempt may not meet. */
async function inspectJson(response: Response, exchange: Exchange): Promise<Response> {
  const { _context: context, _sentAt: sentAt } = exchange;
  const json = new JsonStart();
  const body = peekBody(response, context, json);
  // A list is a stream of answers, which must not be held back.
  await body._readUntil(
    () => json._isComplete || !json._mayBegin('{'),
    holdLimitMs(context, sentAt),
  );
  const answer = json._take();
  const error = getProperty(answer, 'error');
  const hasFailed =
    isObject(error) &&
    (getProperty(answer, 'status') ?? 'failed') === 'failed' &&
    !getProperty(getProperty(answer, 'choices'), 'length');
  if (!hasFailed || !(isTransientStatus(statusFor(error) ?? 0) || isOutOfCredit(error)))
    return body._toResponse();
  body._close();
  throw failedAttempt(body._toResponse(), 'the response holds an error', error);
}

/**
 * Holds an event stream back until its first output. Throws if it fails before that, or if it ends,
 * which an SDK would report as an empty answer.
 */
async function inspectEvents(response: Response, exchange: Exchange): Promise<Response> {
  const { _context: context, _sentAt: sentAt } = exchange;
  const progress = new AnswerProgress(exchange._method, exchange._path);
  const body = peekBody(response, context, progress);
  const hasBegun = (): boolean => progress._stage !== 'no-event';
  await body._readUntil(
    () => hasBegun() || (body._size >= MAX_BYTES_BEFORE_EVENT && !progress._parser?._isInEvent),
  );
  if (progress._stage === 'preamble') {
    const maxWaitMs = holdLimitMs(context, sentAt);
    await body._readUntil(() => !progress._isBeforeOutput, maxWaitMs, idleLimitOf(context));
  }
  if (progress._stage === 'failed') {
    await body._readUntil(() => false, MAX_WAIT_AFTER_ERROR_MS);
    body._close();
    throw failedAttempt(body._toResponse(), 'the stream failed before any output', progress._error);
  }
  if (!progress._isBeforeOutput) return body._toResponse();
  if (body._ended) throw failedAttempt(body._toResponse(), 'the stream ended before any output');
  if (body._failure) throw body._failure.error;
  return body._toResponse();
}
