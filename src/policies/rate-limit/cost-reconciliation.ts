// A rate limit charges a call its estimated cost when it starts. This corrects the charge when the
// call has ended: by what `actualCost` says, or with a refund if the action never ran.
import {
  announceOutcome,
  check,
  FINITE,
  isLocalRejection,
  isThenable,
  onRunEnd,
  rejectionName,
  reportOnce,
  type Awaitable,
  type CallContext,
  type Context,
  type Next,
  type Outcome,
  type PolicyBase,
} from '../../engine/index.js';

/** What a call turned out to cost, or `undefined` to keep the estimate. */
export type ActualCost = (ended: {
  readonly outcome: Outcome;
  readonly context: Context;
}) => Awaitable<number | undefined>;

/**
 * Whether a policy further in rejected the call before its action ran. `runsBefore` is the call's
 * `_actionRuns` from before the run.
 */
export const wasRejectedBeforeAction = (
  outcome: Outcome,
  context: CallContext,
  runsBefore: number,
): boolean =>
  outcome.threw && isLocalRejection(outcome.error) && context._call._actionRuns === runsBefore;

function isLimitRejection(error: unknown): boolean {
  const name = rejectionName(error);
  return (
    name === 'RateLimitRejectedError' ||
    name === 'BulkheadRejectedError' ||
    name === 'ThrottleRejectedError'
  );
}

/**
 * Runs a call that has been charged `cost`. If that proves wrong, `correct` is called with the
 * difference, which is negative for a refund.
 *
 * Without `actualCost`, the only correction is a full refund when a rate limit, bulkhead or
 * throttle further in rejects the call before its action runs. With `actualCost` the quota counts
 * real use, so every local rejection is refunded, and any other call costs what `actualCost` says.
 */
export function runCharged(
  policy: PolicyBase,
  run: Next,
  context: CallContext,
  cost: number,
  correct: (change: number) => void,
): Promise<unknown> {
  const actualCost = policy._settings.actualCost as ActualCost | undefined;
  const runsBefore = context._call._actionRuns;
  if (!actualCost) {
    // Only a failure can change the charge, so a success does no more work.
    return run(context).then(undefined, (error: unknown) => {
      if (cost && isLimitRejection(error) && context._call._actionRuns === runsBefore)
        correct(-cost);
      throw error;
    });
  }
  const onEnd = (outcome: Outcome): void => {
    if (wasRejectedBeforeAction(outcome, context, runsBefore)) {
      if (cost) correct(-cost);
      return;
    }
    const reconcile = (actual: number | undefined): void => {
      if (actual === undefined) return;
      const change =
        Math.ceil(check(policy._kind, 'the result of actualCost', actual, FINITE)) - cost;
      // A refund may let a queued call in.
      if (change < 0) announceOutcome(context);
      if (change) correct(change);
    };
    // The call does not wait for `actualCost`, and an error from that does not change its outcome.
    try {
      const actual = actualCost({ outcome, context });
      if (!isThenable(actual)) reconcile(actual);
      else
        actual.then(reconcile).then(undefined, (error: unknown) => reportOnce(actualCost, error));
    } catch (error) {
      reportOnce(actualCost, error);
    }
  };
  return onRunEnd(run(context), context, onEnd);
}
