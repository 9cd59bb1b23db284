import { idOf, now, printable, type AttemptRecord, type Timeline } from '../engine/index.js';
import { formatReport } from './format.js';
import type { AttemptReport, CallReport } from './report.js';

/** Calls can be nested far deeper than anybody would read. */
const MAX_NESTING = 4;

/** Leaves out the fields that are `undefined`, so that the report equals its own JSON. */
const compact = <T extends object>(fields: T): T =>
  Object.fromEntries(Object.entries(fields).filter(([, value]) => value !== undefined)) as T;

/** A stream has a timeline even if all goes well. */
const isUneventful = (timeline: Timeline): boolean =>
  (timeline._ending ?? 'returned') === 'returned' &&
  timeline._attemptCount <= 1 &&
  timeline._attempts.every((attempt) => (attempt._outcome ?? 'returned') === 'returned') &&
  !timeline._decision;

/**
 * Gives `undefined` if there is nothing to tell. `wasCutShort` says that the attempt in which this
 * call is nested has been aborted. The call may not have noticed yet, but is as good as cancelled.
 */
export function reportOf(
  timeline: Timeline | undefined,
  depth = 0,
  wasCutShort = false,
): CallReport | undefined {
  if (!timeline || depth > MAX_NESTING) return undefined;
  const { _startedAt: startedAt, _endedAt: endedAt = now() } = timeline;
  // The moments are rounded, and not the durations, so that the durations add up exactly.
  const clock = (at: number): number => Math.round(Math.min(at, endedAt) - startedAt);
  const unfinished = wasCutShort ? 'cancelled' : 'running';
  const attempts = timeline._attempts.map((attempt) => attemptReportOf(attempt, clock, unfinished));
  const last = attempts.at(-1);
  const cutsNestedShort = last?.outcome === 'timed-out' || last?.outcome === 'cancelled';
  const nested = reportOf(timeline._nested, depth + 1, cutsNestedShort);
  if (!nested && isUneventful(timeline)) return undefined;

  const outcome = outcomeOf(timeline) ?? unfinished;
  const decision = outcome === 'failed' || outcome === 'fallback' ? timeline._decision : undefined;
  const method = timeline._method && printable(timeline._method);
  const report = compact<Omit<CallReport, 'toString'>>({
    pipeline: timeline._pipeline,
    operationKey: timeline._operationKey,
    correlationId: idOf(timeline._correlation),
    method,
    origin: method && timeline._key,
    key: method ? undefined : timeline._key,
    outcome,
    reason:
      decision?._reason ?? (outcome === 'failed' ? reasonWithoutDecision(timeline) : undefined),
    policy: decision?._policy,
    ...timeline._final,
    durationMs: clock(endedAt),
    queuedMs: Math.round(timeline._queuedMs),
    attemptCount: timeline._attemptCount,
    attempts,
    sharedLoad: timeline._joinedLoad ? true : undefined,
    nested,
  });
  return Object.defineProperty(report, 'toString', { value: () => formatReport(report) });
}

function outcomeOf(timeline: Timeline): CallReport['outcome'] | undefined {
  const { _ending: ending, _decision: decision, _final: final } = timeline;
  if (ending === 'threw') return 'failed';
  const last = timeline._attempts.at(-1);
  // An injected result is marked as a fallback result, but stands for the action's own.
  const isInjected =
    last?._outcome === 'injected' &&
    !last._summary?.error &&
    last._summary?.status === final?.status;
  if (ending !== 'returned' && !(ending === 'fallback' && isInjected)) return ending;
  return decision?._threw === false || (final?.status ?? 0) >= 400 ? 'failed' : 'succeeded';
}

/** The call ended either with an attempt's own outcome, or with an error from somewhere else. */
function reasonWithoutDecision(timeline: Timeline): CallReport['reason'] {
  const { _final: final } = timeline;
  const isOfAttempt = timeline._attempts.some(
    ({ _summary: summary }) =>
      summary && summary.error === final?.error && summary.code === final?.code,
  );
  return isOfAttempt || timeline._joinedLoad || !final?.error ? 'not-retried' : 'interrupted';
}

function attemptReportOf(
  attempt: AttemptRecord,
  clock: (at: number) => number,
  unfinished: AttemptReport['outcome'],
): AttemptReport {
  const { _startedAt: startedAt, _endedAt: endedAt = Infinity, _retryAfterMs: asked } = attempt;
  const startMs = clock(startedAt);
  const endMs = clock(endedAt);
  const isStillQueued = attempt._queuedSince !== undefined;
  const ranMs = isStillQueued ? endMs : Math.min(endMs, startMs + Math.round(attempt._queuedMs));
  return compact<AttemptReport>({
    attempt: attempt._number,
    startMs,
    queuedMs: ranMs - startMs,
    durationMs: endMs - ranMs,
    delayMs: clock(attempt._waitedUntil ?? endedAt) - endMs,
    outcome: attempt._outcome ?? unfinished,
    ...attempt._summary,
    policy: attempt._policy,
    target: attempt._target,
    // JSON has no `Infinity`.
    retryAfterMs: Number.isFinite(asked) ? Math.ceil(asked as number) : undefined,
  });
}
