// Times calls and attempts, and gives each the `status` and `error_type` that metrics and spans
// show.
import {
  errorTypeOf,
  isFallbackResult,
  now,
  onRunEnd,
  reportOnce,
  thrown,
  toCallContext,
  unregister,
  type AbortListener,
  type CallContext,
  type DependencyCallEvent,
  type Next,
  type Outcome,
  type PolicyEvent,
  type PolicyRun,
} from '../engine/index.js';
import { responseInfoOf } from '../faults/response-info.js';
import { isTransientStatus } from '../faults/status.js';
import { isRateLimited } from '../faults/throttling.js';

/** How a call or an attempt ended. Only a failure has an error type. */
export interface OutcomeStatus {
  readonly status: DependencyCallEvent['status'];
  readonly errorType?: string;
}

export type StatusListener = (
  outcomeStatus: OutcomeStatus,
  durationMs: number,
  context: CallContext,
) => void;

export const SUCCEEDED: OutcomeStatus = { status: 'succeeded' };
const FELL_BACK: OutcomeStatus = { status: 'fallback' };
const CANCELLED: OutcomeStatus = { status: 'cancelled' };

/**
 * The HTTP status as text, if it is a 5xx, a 408, a 429 or a 403 that reports a rate limit. It
 * makes no difference whether the client returned the response or threw it.
 */
function failureStatusOf(outcome: Outcome): string | undefined {
  const status = responseInfoOf(outcome)?.status ?? 0;
  const isFailure =
    (status >= 500 && status < 600) ||
    isTransientStatus(status) ||
    (status === 403 && isRateLimited(outcome));
  return isFailure ? String(status) : undefined;
}

/** The `error_type` of an outcome: a failing HTTP status, or else the type of a thrown error. */
export const errorTypeLabelOf = (outcome: Outcome): string | undefined =>
  failureStatusOf(outcome) ?? (outcome.threw ? errorTypeOf(outcome.error) : undefined);

/**
 * For each call, the last result on which a policy gave up. This is how telemetry learns that a
 * result was a fault. Asking the matchers would run the user's predicates a second time, and a
 * predicate may read a body.
 */
const lastGiveUps = new WeakMap<object, { readonly value: unknown }>();

export function recordGiveUp(event: PolicyEvent): void {
  if (event.type === 'give-up' && event.outcome?.threw === false) {
    lastGiveUps.set(toCallContext(event.context)._call, event.outcome);
  }
}

function attemptStatusOf(outcome: Outcome): OutcomeStatus {
  const errorType = errorTypeLabelOf(outcome);
  return errorType === undefined ? SUCCEEDED : { status: 'failed', errorType };
}

function callStatusOf(outcome: Outcome, context: CallContext): OutcomeStatus {
  if (outcome.threw && context._scope?.aborted) return CANCELLED;
  const outcomeStatus = attemptStatusOf(outcome);
  if (outcome.threw || outcomeStatus !== SUCCEEDED) return outcomeStatus;
  const fault = lastGiveUps.get(context._call);
  if (fault && Object.is(fault.value, outcome.value)) {
    return { status: 'failed', errorType: 'handled-result' };
  }
  return isFallbackResult(context) ? FELL_BACK : SUCCEEDED;
}

/**
 * Runs a call and reports how it ended. `context` must be derived for this run alone, so that a
 * fallback result from elsewhere in the call is not taken for this run's. If `report` throws, the
 * call is not affected.
 */
export function observeCall(
  run: PolicyRun,
  next: Next,
  context: CallContext,
  report: StatusListener,
): Promise<unknown> {
  const startedAt = now();
  let running;
  try {
    running = run(next, context);
  } catch (error) {
    running = Promise.reject(error);
  }
  return onRunEnd(running, context, (outcome) => {
    try {
      report(callStatusOf(outcome, context), now() - startedAt, context);
    } catch (error) {
      reportOnce(report, error);
    }
  });
}

/**
 * Runs an attempt and reports it once: when it ends, or when it is aborted if that comes first. An
 * aborted attempt may never end, and would otherwise be missing from the metrics.
 */
export function observeAttempt(
  next: Next,
  context: CallContext,
  report: StatusListener,
): Promise<unknown> {
  const scope = context._scope;
  // The action will not run, so there is no attempt to report.
  if (scope?.aborted) return next(context);
  const startedAt = now();
  let reported = false;
  const end = (outcome?: Outcome): void => {
    if (reported) return;
    reported = true;
    unregister(registration);
    try {
      report(outcome ? attemptStatusOf(outcome) : CANCELLED, now() - startedAt, context);
    } catch (error) {
      reportOnce(report, error);
    }
  };
  // As in a breaker, a timeout of this call counts as a failure. Any other abort is a cancellation.
  const onAbort: AbortListener = (reason, timedOutCall) =>
    end(timedOutCall === context._call ? thrown(reason) : undefined);
  const registration = scope?._register(onAbort);
  return onRunEnd(next(context), context, end);
}
