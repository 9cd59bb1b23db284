// Queue time is the time that a call spends waiting on our side: in a queue, in a backoff, at a
// gate or for Redis. The rest is service time. Breakers and adaptive limits measure service time
// only. Otherwise a long queue of ours would look like a slow dependency, and open its circuit.
//
// A wait is added to the context at which it happens and to the contexts around it, those of parent
// calls included. To keep calls cheap, that is done only for contexts that need it: those under a
// timeout, and those whose `serviceClock` has been read.
//
// Runs can go on side by side, as hedged attempts and nested calls do. A context is queued only
// while all of its runs are waiting.
import { enclosingContext, type CallContext, type QueueTime } from './call.js';
import { now } from './time.js';
import { recordWait } from './timeline-attempts.js';

const queueTimeOf = (context: CallContext): QueueTime =>
  (context._queueTime ??= {
    _waiting: 0,
    _changedAt: 0,
    _totalMs: 0,
    _branches: 0,
    _parallelBranches: 0,
  });

/** Whether there is a timeout with a finite limit around this context. */
export const hasDeadline = (context: CallContext): boolean =>
  (context._scope?._deadline ?? Infinity) < Infinity;

/** Visits the queue time of this context and of those around it, where it is being tracked. */
function visitOutwards(context: CallContext, visit: (waits: QueueTime) => void): void {
  // The outer contexts count too: a cache's load has no deadline, though its caller may have one.
  let limited: CallContext | undefined = context;
  while (limited && !hasDeadline(limited)) limited = enclosingContext(limited);
  for (
    let current: CallContext | undefined = context;
    current;
    current = enclosingContext(current)
  ) {
    if (limited ?? current._queueTime) visit(queueTimeOf(current));
  }
}

/**
 * Says that a wait at this context begins (1) or ends (-1). A backoff is no sign of a full limit,
 * so the call's wait listeners are not told of it.
 */
export function trackWait(context: CallContext, change: 1 | -1, isBackoff?: boolean): void {
  recordWait(context, change, isBackoff);
  for (let current: CallContext | undefined = context; current; current = current._outer) {
    if (!isBackoff) current._waitListener?._onWait(change);
  }
  // If another run was going on beside this wait, it counts only when it ends by being served. One
  // that is cancelled, as a losing hedge's is, held nothing up.
  const served = change < 0 && !context._scope?.aborted;
  let at: number | undefined;
  visitOutwards(context, (waits) => {
    at ??= now();
    if (waits._waiting > (served ? 0 : waits._parallelBranches))
      waits._totalMs += at - waits._changedAt;
    waits._changedAt = at;
    waits._waiting = Math.max(0, waits._waiting + change);
  });
}

/**
 * Says that a hedged attempt or a nested call begins (1) or ends (-1) directly inside this context.
 */
export function trackBranch(context: CallContext, change: 1 | -1): void {
  const own = queueTimeOf(context);
  const before = own._branches;
  own._branches += change;
  if (before && own._branches) trackParallelBranch(context, change);
}

/** Says that a run begins (1) or ends (-1) beside another one, directly inside this context. */
export function trackParallelBranch(context: CallContext, change: 1 | -1): void {
  visitOutwards(context, (waits) => {
    // If all runs were waiting until now, that time counts, whatever the new run goes on to do.
    if (waits._waiting > waits._parallelBranches) {
      const at = now();
      waits._totalMs += at - waits._changedAt;
      waits._changedAt = at;
    }
    waits._parallelBranches = Math.max(0, waits._parallelBranches + change);
  });
}

/** Whether every run inside this context is waiting. */
export const isQueued = ({ _queueTime: waits }: CallContext): boolean =>
  !!waits && waits._waiting > waits._parallelBranches;

/** The queue time inside this context so far. */
export function queuedMs(context: CallContext): number {
  const waits = context._queueTime;
  return waits ? waits._totalMs + (isQueued(context) ? now() - waits._changedAt : 0) : 0;
}

/**
 * A clock that stands still while this context is queued. Two readings give the service time
 * between them.
 */
export function serviceClock(context: CallContext): number {
  queueTimeOf(context);
  return now() - queuedMs(context);
}
