// "Do not retry here" does not mean "do not go elsewhere". Some faults show that one target will
// never serve this call, and say nothing about the others. Such a fault rules its target out: the
// call moves on, and does not come back under a retry while it has anywhere else to go.
import {
  errorOrValue,
  getProperty,
  type FailurePredicate,
  type Outcome,
} from '../../engine/index.js';
import { causeChainOf } from '../../faults/cause-chain.js';
import { isOutOfCredit } from '../../faults/out-of-credit.js';
import { responseInfoOf } from '../../faults/response-info.js';
import { isTransientStatus } from '../../faults/status.js';
import { isRateLimited } from '../../faults/throttling.js';

/** `llmFetch` adds this header to a response that only its body or its origin shows to be such. */
export const FAIL_OVER_HEADER = 'x-should-fail-over';

/** Whether a mirror was asked for the rest of a download, and does not have the same version. */
export const cannotResumeThere = (error: unknown): boolean =>
  getProperty(error, 'code') === 'LORIKEET_CANNOT_RESUME';

/** Whether a failure that is not worth a retry is still worth a move to another target. */
function mayPassElsewhere(outcome: Outcome): boolean {
  if (outcome.threw && causeChainOf(outcome.error).some(isOutOfCredit)) return true;
  const response = responseInfoOf(outcome);
  if (!response || response.status < 400) return false;
  if (response.header(FAIL_OVER_HEADER) === 'true') return true;
  return (
    response.header('x-should-retry') === 'false' &&
    (isTransientStatus(response.status) || isRateLimited(outcome))
  );
}

/** Whether this fault would only be repeated if the call went to the same target again. */
export function rulesOutTarget(fault: Outcome): boolean {
  if (mayPassElsewhere(fault) || cannotResumeThere(errorOrValue(fault))) return true;
  const response = responseInfoOf(fault);
  if (!response || response.header('x-should-retry') === 'true') return false;
  // The target does not accept the caller's account, or lacks what was asked for.
  return response.status >= 401 && response.status <= 404 && !isRateLimited(fault);
}

/**
 * `handleTransientHttp` says what is worth a retry. If a failover's matcher was built from it, this
 * adds what is only worth a move. Any other matcher is left as the user wrote it.
 */
export function matchingMoves(predicate: FailurePredicate): FailurePredicate {
  if (!predicate._resultTests?.some((test) => getProperty(test, '_isTransientHttp'))) {
    return predicate;
  }
  return {
    _checksResults: predicate._checksResults,
    _isFastSuccess: predicate._isFastSuccess,
    matches: (outcome) => mayPassElsewhere(outcome) || predicate.matches(outcome),
  };
}
