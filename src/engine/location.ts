// Where in its pipeline a context lies, in the words that errors, reports and logs use for it.
import type { CallContext } from './call.js';

/** This label of the nearest container around a context that has one. */
function labelAt(
  context: CallContext | undefined,
  label: '_targetName' | '_partitionName',
): string | undefined {
  return context && (context._container?.[label] ?? labelAt(context._outer, label));
}

/** The name of the target that the nearest enclosing failover chose for this context. */
export const targetNameAt = (context: CallContext | undefined): string | undefined =>
  labelAt(context, '_targetName');

/** The origin, or the named key, of the nearest enclosing partition that has one to show. */
export const partitionNameAt = (context: CallContext | undefined): string | undefined =>
  labelAt(context, '_partitionName');

/** The number of the attempt that a context lies in, if it is inside a retry or hedge. */
export const attemptAt = (context: CallContext | undefined): number | undefined =>
  context &&
  (context._beginsAttempt || context.attempt > 1 ? context.attempt : attemptAt(context._outer));
