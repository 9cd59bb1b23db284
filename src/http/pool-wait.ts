// A client with a connection pool, such as undici, makes a request wait when all of its connections
// are busy. That wait says nothing about the server, so it is queue time. It is also marked as a
// pool wait, because the standard policy's attempt timeout does not run during one.
import {
  getAttribute,
  setAttribute,
  trackWait,
  type CallAttribute,
  type CallContext,
} from '../engine/index.js';

/** The contexts of a call inside which a request has waited for a pool. */
const POOL_WAITS: CallAttribute<WeakSet<CallContext>> = 'poolWaits';

/** Says that a wait for a pooled connection begins (1) or ends (-1). */
export function trackPoolWait(context: CallContext, change: 1 | -1): void {
  trackWait(context, change);
  if (change < 0) return;
  const marked =
    getAttribute(context, POOL_WAITS) ?? setAttribute(context, POOL_WAITS, new WeakSet());
  for (let current: CallContext | undefined = context; current; current = current._outer) {
    marked.add(current);
  }
}

export const hasWaitedForPool = (context: CallContext): boolean =>
  !!getAttribute(context, POOL_WAITS)?.has(context);
