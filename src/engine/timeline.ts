// A timeline is the record of a call's attempts. `explain` makes its report from one, and our own
// errors take their details from it.
//
// A healthy call has none. It notes only when it began, and keeps the promise of its first
// attempt. The timeline is opened at the first sign of trouble, such as a fault, a timeout, a
// rejection or a second attempt, and learns the first outcome from that promise.
import { summaryOf, type AttemptSummary } from './attempt-summary.js';
import { correlationOf, type Call, type CallContext, type Correlation } from './call.js';
import { rejectionName } from './errors.js';
import type { GiveUpEvent } from './events.js';
import { partitionNameAt, targetNameAt } from './location.js';
import { errorOrValue, getProperty, returned, thrown, type Outcome } from './outcome.js';
import { now } from './time.js';

export type AttemptOutcome =
  'returned' | 'threw' | 'timed-out' | 'cancelled' | 'rejected' | 'injected';

/** One run of the action, or one local rejection. Its times are on the monotonic clock. */
export interface AttemptRecord {
  /** Where it ran. Unset when the call ends, so that an error does not keep the call alive. */
  _context: CallContext | undefined;
  readonly _startedAt: number;
  _queuedMs: number;
  readonly _number: number;
  readonly _target: string | undefined;
  /** Set while it waits for a pooled connection. */
  _queuedSince?: number | undefined;
  _endedAt: number | undefined;
  /** Unset until it has ended. */
  _outcome?: AttemptOutcome;
  _summary?: AttemptSummary;
  /** The name of the policy that ended it, if the action did not. */
  _policy?: string;
  /** The wait that its outcome asked for. */
  _retryAfterMs?: number;
  /** When the wait after it ended. */
  _waitedUntil?: number;
}

/** A policy's decision to end the call. It stands unless an attempt starts or settles afterwards. */
export interface Decision {
  readonly _reason: GiveUpEvent['reason'] | 'timeout' | 'rejected';
  readonly _policy: string;
  /** Whether it was about an error, and not a result. */
  readonly _threw: boolean;
}

export interface Timeline {
  readonly _pipeline: string;
  readonly _operationKey: string | undefined;
  readonly _correlation: Correlation;
  readonly _method: string | undefined;
  /** The request's origin, or else the name of the latest attempt's partition. */
  _key: string | undefined;
  readonly _startedAt: number;
  /** The first attempts and the latest. `_attemptCount` counts them all. */
  readonly _attempts: AttemptRecord[];
  _attemptCount: number;
  /** The time in queues, with that of waits which led to no attempt. */
  _queuedMs: number;
  _isBackingOff?: boolean;
  _lastFailure?: AttemptSummary;
  _decision?: Decision | undefined;
  /** The error of the call's latest timeout. Unset when the call ends. */
  _timeoutError?: Error | undefined;
  /** The latest nested call of the latest attempt that has a timeline. */
  _nested?: Timeline | undefined;
  /** Whether the call waited for a cache's load that another call ran. That one is `_nested`. */
  _joinedLoad?: boolean | undefined;
  _endedAt?: number;
  _ending?: 'returned' | 'threw' | 'fallback' | 'cancelled';
  /** What the call threw, or the response that it returned. */
  _final?: AttemptSummary;
}

/** What stands for a policy's name when a stream's idle limit has run out. */
export const IDLE_LIMIT = 'idleMs';

const FIRST_KEPT = 5;
const LATEST_KEPT = 15;

/** The call's timeline, if it has one. */
export const timelineIn = (call: Call): Timeline | undefined =>
  call._timeline as Timeline | undefined;

/** The call's timeline, which is opened if need be. So are those of the calls it is nested in. */
export function timelineOf(context: CallContext): Timeline {
  const call = context._call;
  // Work can outlive its call, as a cache's refresh does. That goes into a timeline nobody keeps.
  if (call._phase === 'ended') return newTimeline(call);
  if (call._timeline) return call._timeline as Timeline;
  const timeline = open(context);
  for (let nested = timeline, parent = call._parent; parent; parent = parent._call._parent) {
    if (parent._call._phase === 'ended') break;
    const known = timelineIn(parent._call);
    const outer = known ?? open(parent);
    outer._nested = nested;
    if (known) break;
    nested = outer;
  }
  return timeline;
}

const newTimeline = (call: Call): Timeline => ({
  _pipeline: call._policy?.name ?? '',
  _operationKey: call._operationKey,
  _correlation: correlationOf(call),
  _method: call._request?._method,
  _key: call._request?._origin,
  _startedAt: (call._startedAt ??= now()),
  _attempts: [],
  _attemptCount: 0,
  _queuedMs: 0,
});

function open(context: CallContext): Timeline {
  const call = context._call;
  const timeline = (call._timeline = newTimeline(call));
  if (call._owner) call._owner._timeline = timeline;
  const run = call._firstRun;
  call._firstRun = undefined;
  if (run) {
    const first = addAttempt(timeline, run._context, timeline._startedAt, run._queuedMs ?? 0);
    first._queuedSince = run._queuedSince;
    first._endedAt = run._endedAt;
    run._running?.then(
      (value) => endAttempt(timeline, first, returned(value), run._context),
      (error: unknown) => endAttempt(timeline, first, thrown(error), run._context),
    );
  } else {
    let root = context;
    while (root._outer) root = root._outer;
    root._attemptStartedAt = timeline._startedAt;
  }
  return timeline;
}

export function addAttempt(
  timeline: Timeline,
  context: CallContext,
  startedAt: number,
  queuedMs: number,
): AttemptRecord {
  const attempt: AttemptRecord = {
    _context: context,
    _startedAt: startedAt,
    _queuedMs: queuedMs,
    _number: ++timeline._attemptCount,
    _target: targetNameAt(context),
    _endedAt: undefined,
  };
  if (!timeline._method) timeline._key = partitionNameAt(context) ?? timeline._key;
  timeline._queuedMs += queuedMs;
  timeline._decision = timeline._nested = timeline._joinedLoad = undefined;
  if (timeline._attempts.push(attempt) > FIRST_KEPT + LATEST_KEPT) {
    timeline._attempts.splice(FIRST_KEPT, 1);
  }
  return attempt;
}

/** Records how a run ended, unless that is known already. */
export function endAttempt(
  timeline: Timeline,
  attempt: AttemptRecord,
  outcome: Outcome,
  context = attempt._context,
): void {
  if (attempt._outcome) return;
  const isNews = attempt._endedAt === undefined;
  attempt._endedAt ??= now();
  const scope = context?._scope;
  // After an abort, an action's error is only the way in which it stopped.
  const wasAborted = outcome.threw && !!scope?.aborted;
  const ending = wasAborted ? thrown(scope.reason) : outcome;
  const subject = errorOrValue(ending);
  const summary = summaryOf(ending);
  if (wasAborted && rejectionName(subject) === 'TimeoutRejectedError') {
    attempt._outcome = 'timed-out';
    attempt._policy = getProperty(subject, 'policy') as string;
  } else if (subject && subject === timeline._timeoutError) {
    // A stream's idle limit is the one timeout that does not abort the attempt's own scope.
    attempt._outcome = 'timed-out';
    attempt._policy = IDLE_LIMIT;
  } else if (wasAborted) {
    attempt._outcome = 'cancelled';
    return;
  } else {
    attempt._outcome = outcome.threw ? 'threw' : 'returned';
    if (outcome.threw || (summary.status ?? 0) >= 400) timeline._lastFailure = summary;
    if (isNews) timeline._decision = undefined;
  }
  attempt._summary = summary;
}

/** Ends the attempts that have been aborted, since their actions may never settle. */
export function endAbortedAttempts(timeline: Timeline): void {
  for (const attempt of timeline._attempts) {
    const scope = attempt._context?._scope;
    if (scope?.aborted) endAttempt(timeline, attempt, thrown(scope.reason));
  }
}
