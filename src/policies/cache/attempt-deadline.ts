import {
  getAttribute,
  setAttribute,
  type Action,
  type CallAttribute,
  type CallContext,
} from '../../engine/index.js';

const DEADLINE: CallAttribute<number> = 'attemptDeadline';

/** When the time of the call's latest attempt is up, since `trackAttemptDeadlines`. */
export const attemptDeadline = (context: CallContext): number =>
  getAttribute(context, DEADLINE) ?? Infinity;

/**
 * Has each attempt note its deadline. The timeouts inside a cache end with a response's headers,
 * and the cache, which goes on to read the body, must not keep its callers longer than they would.
 */
export function trackAttemptDeadlines(context: CallContext): void {
  if (getAttribute(context, DEADLINE)) return;
  setAttribute(context, DEADLINE, Infinity);
  const action = context._call._action as Action;
  context._call._action = (attempt) => {
    setAttribute(attempt, DEADLINE, attempt._scope?._deadline ?? Infinity);
    return action(attempt);
  };
}
