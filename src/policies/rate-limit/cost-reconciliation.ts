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

/** Whether a policy further in refused the call, and its action has not run since `runsBefore` was read. */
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
 * Runs a call that has been charged `cost`. If that proves wrong, `correct` is told the difference:
 * all of it back if a limit further in refused the call, or else what `actualCost` says at its end.
 * With `actualCost` the quota counts real use, so a call that any policy kept back costs nothing.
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
    // The call has its outcome, and neither waits for its bookkeeping nor fails by it.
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
