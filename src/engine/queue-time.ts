// The time that a call spends waiting on us: in a queue, for Redis, at a gate, or in a backoff.
// Whatever measures a dependency leaves that out.
import { enclosingContext, type CallContext, type QueueTime } from './call.js';
import { now } from './time.js';

const queueTimeOf = (context: CallContext): QueueTime =>
  (context._queueTime ??= {
    _waiting: 0,
    _changedAt: 0,
    _totalMs: 0,
    _branches: 0,
    _parallelBranches: 0,
  });

/** Whether a timeout around this layer will expire. */
export const hasDeadline = (context: CallContext): boolean =>
  (context._scope?._deadline ?? Infinity) < Infinity;

/** Visits this layer and those around it: all of them under a timeout, else those being timed. */
function visitOutwards(context: CallContext, visit: (waits: QueueTime) => void): void {
  // Not this layer's deadline alone: a cache's load has none, though its caller may.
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

/** Says that a wait at this layer begins (1) or ends (-1). */
export function trackWait(context: CallContext, change: 1 | -1): void {
  // A wait beside something that runs held the call up only if it was then served.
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

/** Says that a hedged attempt or a nested call begins (1) or ends (-1) directly inside this layer. */
export function trackBranch(context: CallContext, change: 1 | -1): void {
  const own = queueTimeOf(context);
  const before = own._branches;
  own._branches += change;
  if (before && own._branches) trackParallelBranch(context, change);
}

/** Says that a run begins (1) or ends (-1) beside another one, directly inside this context. */
export function trackParallelBranch(context: CallContext, change: 1 | -1): void {
  visitOutwards(context, (waits) => {
    // Up to now everything was waiting, whatever the new one goes on to do.
    if (waits._waiting > waits._parallelBranches) {
      const at = now();
      waits._totalMs += at - waits._changedAt;
      waits._changedAt = at;
    }
    waits._parallelBranches = Math.max(0, waits._parallelBranches + change);
  });
}

/** Whether all that goes on inside this layer is waiting. */
export const isQueued = ({ _queueTime: waits }: CallContext): boolean =>
  !!waits && waits._waiting > waits._parallelBranches;

/** How long this layer has waited so far. */
export function queuedMs(context: CallContext): number {
  const waits = context._queueTime;
  return waits ? waits._totalMs + (isQueued(context) ? now() - waits._changedAt : 0) : 0;
}

/** A clock that stands still while this layer waits. Two readings give the dependency's time. */
export function serviceClock(context: CallContext): number {
  queueTimeOf(context);
  return now() - queuedMs(context);
}
