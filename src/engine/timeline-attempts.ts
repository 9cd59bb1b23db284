// How attempts get into a timeline. An attempt starts when the call does, or when a retry, hedge or
// failover says so. It is queued from then until the action runs or a policy rejects it.
import type { Action, CallContext } from './call.js';
import { errorOrValue, thrown, type Outcome } from './outcome.js';
import { invokeAction, onRunEnd, type Next } from './run.js';
import { now } from './time.js';
import { claimSubject } from './timeline-subjects.js';
import { summaryOf } from './attempt-summary.js';
import {
  addAttempt,
  endAbortedAttempts,
  endAttempt,
  timelineIn,
  timelineOf,
  type AttemptRecord,
  type Decision,
  type Timeline,
} from './timeline.js';

/** The innermost `Next` of every call. */
export const runAction: Next = (context) => {
  if (!context._scope?.aborted) context._call._actionRuns++;
  return runAttempt(invokeAction, context._call._action as Action, context);
};

/** Has `invoke` run an action, and records that run as an attempt. */
export function runAttempt(
  invoke: typeof invokeAction,
  action: Action,
  context: CallContext,
): Promise<unknown> {
  const call = context._call;
  if (context._scope?.aborted || call._phase === 'ended') return invoke(action, context);
  let attempt: AttemptRecord | undefined;
  // A stream's policies must hear of its end after the timeline does, so that cannot be left until
  // there is trouble.
  if (call._firstRun ?? call._timeline ?? call._streaming) attempt = addAttemptAt(context);
  else keepFirstRun(context);
  const running = invoke(action, context);
  if (call._firstRun) return (call._firstRun._running = running);
  // If this is the first run, the action has opened the timeline, as a nested call in trouble does.
  attempt ??= timelineOf(context)._attempts[0] as AttemptRecord;
  return endAttemptAfter(running, context, attempt);
}

function keepFirstRun(context: CallContext): void {
  const call = context._call;
  const startedAt = (call._startedAt ??= now());
  call._firstRun = { _context: context, _running: undefined };
  // An action that runs as soon as its call is made needs no second reading of the clock.
  if (call._phase !== 'starting') call._firstRun._queuedMs = now() - startedAt;
}

function endAttemptAfter(
  running: Promise<unknown>,
  context: CallContext,
  attempt: AttemptRecord,
): Promise<unknown> {
  const timeline = timelineOf(context);
  return onRunEnd(running, context, (outcome) => endAttempt(timeline, attempt, outcome, context));
}

function addAttemptAt(context: CallContext): AttemptRecord {
  const timeline = timelineOf(context);
  const at = now();
  const startedAt = takeStartTime(context) ?? at;
  return addAttempt(timeline, context, startedAt, at - startedAt);
}

/** When the attempt around this context started, if it has not run or been rejected yet. */
function takeStartTime(context: CallContext | undefined): number | undefined {
  if (!context) return undefined;
  const startedAt = context._attemptStartedAt;
  context._attemptStartedAt = undefined;
  return startedAt ?? takeStartTime(context._outer);
}

/** The attempt inside `context` that ended last, or one that is still running. */
export function latestAttempt(timeline: Timeline, context: CallContext): AttemptRecord | undefined {
  const endOf = (attempt: AttemptRecord): number => attempt._endedAt ?? Infinity;
  let latest: AttemptRecord | undefined;
  for (const attempt of timeline._attempts) {
    const isLater = !latest || endOf(attempt) >= endOf(latest);
    if (isLater && attempt._context?._isWithin(context)) latest = attempt;
  }
  // A stream is resumed in a new context, beside that of the attempt which broke off.
  return latest ?? timeline._attempts.at(-1);
}

function endDelay(timeline: Timeline, context: CallContext): void {
  const previous = latestAttempt(timeline, context);
  if (previous?._endedAt !== undefined) previous._waitedUntil ??= now();
}

/** Says that another attempt starts at `context`, which its policy has just derived. */
export function startAttempt(context: CallContext): void {
  const timeline = timelineOf(context);
  timeline._decision = undefined;
  endDelay(timeline, context._outer ?? context);
  context._attemptStartedAt = now();
}

/** Says that a policy is about to act on `fault` or, if there is none, on a slow attempt. */
export function recordFault(context: CallContext, fault?: Outcome): Timeline {
  const isFirstTrouble = !context._call._timeline;
  const timeline = timelineOf(context);
  const first = isFirstTrouble && timeline._attempts[0];
  if (fault) {
    // No policy has acted before, so this is the action's own outcome. Its promise would say so
    // too, but too late for a hook that calls `explain`.
    if (first && first._endedAt === undefined) endAttempt(timeline, first, fault);
    claimSubject(errorOrValue(fault), timeline);
  }
  endAbortedAttempts(timeline);
  return timeline;
}

export function recordDecision(
  context: CallContext,
  reason: Decision['_reason'],
  policy: string,
  outcome: Outcome,
): void {
  const timeline = timelineOf(context);
  timeline._decision = { _reason: reason, _policy: policy, _threw: outcome.threw };
  claimSubject(errorOrValue(outcome), timeline);
}

/** Says that a retry, hedge or failover passes `fault` on, and makes no further attempt. */
export function recordGiveUp(
  context: CallContext,
  reason: Decision['_reason'],
  policy: string,
  fault: Outcome,
): void {
  recordFault(context, fault);
  recordDecision(context, reason, policy, fault);
}

/** Records an attempt that `policy` ended with `outcome`, in place of running the action. */
export function recordUnsentAttempt(
  context: CallContext,
  how: 'rejected' | 'injected',
  policy: string,
  outcome: Outcome,
): void {
  const attempt = addAttemptAt(context);
  attempt._endedAt = attempt._startedAt + attempt._queuedMs;
  attempt._outcome = how;
  attempt._summary = summaryOf(outcome);
  attempt._policy = policy;
}

export function recordRejection(context: CallContext, policy: string, error: unknown): void {
  recordUnsentAttempt(context, 'rejected', policy, thrown(error));
  recordDecision(context, 'rejected', policy, thrown(error));
}

/** Says that a call no longer waits for a cache's load, which another call ran at `load`. */
export function recordJoinedLoad(context: CallContext, load: CallContext): void {
  const shared = timelineIn(load._call);
  const wasAborted = context._scope?.aborted;
  if (!shared && !wasAborted) return;
  const timeline = timelineOf(context);
  countAsQueued(timeline, context);
  timeline._joinedLoad = true;
  timeline._nested = shared;
  if (!wasAborted) timeline._decision = shared?._decision;
}

/** For an attempt that has started, and will not run. */
function countAsQueued(timeline: Timeline, context: CallContext): void {
  const at = now();
  timeline._queuedMs += at - (takeStartTime(context) ?? at);
}

/** Says that a wait begins (1) or ends (-1). One that is cut short leads to no attempt. */
export function recordWait(context: CallContext, change: 1 | -1, isBackoff?: boolean): void {
  const wasCutShort = change < 0 && context._scope?.aborted;
  if (isBackoff) {
    const timeline = timelineOf(context);
    timeline._isBackingOff = change > 0;
    if (wasCutShort) endDelay(timeline, context);
  } else if (wasCutShort) countAsQueued(timelineOf(context), context);
}
