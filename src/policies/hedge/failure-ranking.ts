import { isLocalRejection, type CallContext, type Outcome } from '../../engine/index.js';

/** An attempt that has ended. */
export interface EndedAttempt {
  readonly _context: CallContext;
  readonly _outcome: Outcome;
}

/** Whether a policy inside turned the attempt away, so that the action did not run. */
export const wasRejectedLocally = (outcome: Outcome): boolean =>
  outcome.threw && isLocalRejection(outcome.error);

/**
 * Whether `failure` is a truer end for the call than `kept`. The caller, and any retry further out,
 * will judge from this one outcome what the action may have done, so it must not say too little.
 * `isAlone` tells that no other attempt is under way.
 */
export function outranks(failure: EndedAttempt, kept: EndedAttempt, isAlone: boolean): boolean {
  const rejected = wasRejectedLocally(failure._outcome);
  if (rejected !== wasRejectedLocally(kept._outcome)) return !rejected;
  if (failure._context.attempt < kept._context.attempt) return true;
  // Such as a write that was cut off, after an attempt that could not even connect.
  return isAlone && !rejected && !failure._context.canRepeat(failure._outcome);
}
