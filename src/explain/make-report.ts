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

/** Gives `undefined` if there is nothing to tell. */
export function reportOf(timeline: Timeline | undefined, depth = 0): CallReport | undefined {
  if (!timeline || depth > MAX_NESTING) return undefined;
  const nested = reportOf(timeline._nested, depth + 1);
  if (!nested && isUneventful(timeline)) return undefined;
  const { _startedAt: startedAt, _endedAt: endedAt = now() } = timeline;
  // The moments are rounded, and not the durations, so that the durations add up exactly.
  const clock = (at: number): number => Math.round(Math.min(at, endedAt) - startedAt);
  const outcome = outcomeOf(timeline);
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
    reason: decision?._reason ?? (outcome === 'failed' ? 'not-retried' : undefined),
    policy: decision?._policy,
    durationMs: clock(endedAt),
    queuedMs: Math.round(timeline._queuedMs),
    attemptCount: timeline._attemptCount,
    attempts: timeline._attempts.map((attempt) => attemptReportOf(attempt, clock)),
    nested,
  });
  return Object.defineProperty(report, 'toString', { value: () => formatReport(report) });
}

function outcomeOf(timeline: Timeline): CallReport['outcome'] {
  const { _ending: ending = 'running' } = timeline;
  if (ending === 'threw') return 'failed';
  if (ending !== 'returned') return ending;
  return timeline._decision || returnedBadStatus(timeline) ? 'failed' : 'succeeded';
}

/** Goes by the attempt that returned last, since a hedge's attempts end in any order. */
function returnedBadStatus({ _attempts: attempts }: Timeline): boolean {
  const results = attempts.filter((attempt) => attempt._outcome === 'returned');
  const last = results.sort((a, b) => (a._endedAt ?? 0) - (b._endedAt ?? 0)).at(-1);
  return (last?._summary?.status ?? 0) >= 400;
}

function attemptReportOf(attempt: AttemptRecord, clock: (at: number) => number): AttemptReport {
  const { _startedAt: startedAt, _endedAt: endedAt = Infinity, _retryAfterMs: asked } = attempt;
  const startMs = clock(startedAt);
  const endMs = clock(endedAt);
  const isStillQueued = attempt._queuedSince !== undefined;
  const ranMs = isStillQueued ? endMs : Math.min(endMs, clock(startedAt + attempt._queuedMs));
  return compact<AttemptReport>({
    attempt: attempt._number,
    startMs,
    queuedMs: ranMs - startMs,
    durationMs: endMs - ranMs,
    delayMs: clock(attempt._waitedUntil ?? endedAt) - endMs,
    outcome: attempt._outcome ?? 'running',
    ...attempt._summary,
    policy: attempt._policy,
    target: attempt._target,
    // JSON has no `Infinity`.
    retryAfterMs: Number.isFinite(asked) ? Math.ceil(asked as number) : undefined,
  });
}
