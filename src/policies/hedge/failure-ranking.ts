// Which failure a hedged call ends with when none of its attempts wins.
import { isLocalRejection, type CallContext, type Outcome } from '../../engine/index.js';

/** An attempt that has ended. */
export interface EndedAttempt {
  readonly _context: CallContext;
  readonly _outcome: Outcome;
}

/** Whether a policy inside the hedge rejected the attempt, so that the action did not run. */
export const wasRejectedLocally = (outcome: Outcome): boolean =>
  outcome.threw && isLocalRejection(outcome.error);

/**
 * Whether the call should end with `failure` in place of `kept`. The caller, and any retry further
 * out, will decide from this one outcome what the action may have done, so it must not understate
 * that. The rules, in order:
 *
 * 1. An attempt that ran outranks one that was rejected locally.
 * 2. An earlier attempt outranks a later one.
 * 3. But a later attempt that ran outranks an earlier one if its failure makes the call unsafe to
 *    repeat. This applies only if `isAlone`, which means that no other attempt is running or about
 *    to.
 */
export function outranks(failure: EndedAttempt, kept: EndedAttempt, isAlone: boolean): boolean {
  const rejected = wasRejectedLocally(failure._outcome);
  if (rejected !== wasRejectedLocally(kept._outcome)) return !rejected;
  if (failure._context.attempt < kept._context.attempt) return true;
  // For example, a write was cut off halfway, after an attempt that could not even connect.
  return isAlone && !rejected && !failure._context.canRepeat(failure._outcome);
}
