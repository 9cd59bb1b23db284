// A timeout inside a cache ends when a response's headers arrive, but the cache then goes on to
// read the body. That must not keep callers waiting for longer than the timeout would have. The
// cache cannot see the deadlines of the layers inside it, so it has the action record them.
import {
  getAttribute,
  setAttribute,
  type Action,
  type CallAttribute,
  type CallContext,
} from '../../engine/index.js';

const DEADLINE: CallAttribute<number> = 'attemptDeadline';

/** The deadline of the call's latest attempt since `trackAttemptDeadlines`, or `Infinity`. */
export const attemptDeadline = (context: CallContext): number =>
  getAttribute(context, DEADLINE) ?? Infinity;

/** Wraps the call's action, once, so that each attempt records its deadline. */
export function trackAttemptDeadlines(context: CallContext): void {
  if (getAttribute(context, DEADLINE)) return;
  setAttribute(context, DEADLINE, Infinity);
  const action = context._call._action as Action;
  context._call._action = (attempt) => {
    setAttribute(attempt, DEADLINE, attempt._scope?._deadline ?? Infinity);
    return action(attempt);
  };
}
