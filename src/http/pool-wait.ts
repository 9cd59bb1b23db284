// A client with a connection pool, such as undici, makes a request wait when all of its connections
// are busy. That wait says nothing about the server, so it is queue time. It is also marked as a
// pool wait, because the standard policy's attempt timeout does not run during one.
import {
  getAttribute,
  now,
  setAttribute,
  timelineIn,
  trackWait,
  type CallAttribute,
  type CallContext,
} from '../engine/index.js';

/** The contexts of a call inside which a request has waited for a pool. */
const POOL_WAITS: CallAttribute<WeakSet<CallContext>> = 'poolWaits';

/** Says that a wait for a pooled connection begins (1) or ends (-1). */
export function trackPoolWait(context: CallContext, change: 1 | -1): void {
  trackWait(context, change);
  recordPoolWait(context, change);
  if (change < 0) return;
  const marked =
    getAttribute(context, POOL_WAITS) ?? setAttribute(context, POOL_WAITS, new WeakSet());
  for (let current: CallContext | undefined = context; current; current = current._outer) {
    marked.add(current);
  }
}

/** The action is running already, so its attempt goes back to being queued. */
function recordPoolWait(context: CallContext, change: 1 | -1): void {
  const timeline = timelineIn(context._call);
  const attempt = timeline
    ? timeline._attempts
        .filter((each) => each._context && !each._outcome && context._isWithin(each._context))
        .at(-1)
    : context._call._firstRun;
  if (!attempt) return;
  const at = now();
  const waitedMs = at - (attempt._queuedSince ?? at);
  attempt._queuedSince = change > 0 ? at : undefined;
  attempt._queuedMs = (attempt._queuedMs ?? 0) + waitedMs;
  if (timeline) timeline._queuedMs += waitedMs;
}

export const hasWaitedForPool = (context: CallContext): boolean =>
  !!getAttribute(context, POOL_WAITS)?.has(context);
