import {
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
import { errorTypeOf } from '../faults/summary.js';
import { isRateLimited } from '../faults/throttling.js';

/** How a call or an attempt ended. Only a failure has an error type. */
export interface Ending {
  readonly status: DependencyCallEvent['status'];
  readonly errorType?: string;
}

export type Report = (ending: Ending, durationMs: number, context: CallContext) => void;

export const SUCCEEDED: Ending = { status: 'succeeded' };
const FELL_BACK: Ending = { status: 'fallback' };
const CANCELLED: Ending = { status: 'cancelled' };

/** The status, if a server said that it is in trouble, whether its client returned or threw that. */
function troubleOf(outcome: Outcome): string | undefined {
  const status = responseInfoOf(outcome)?.status ?? 0;
  const isTrouble =
    (status >= 500 && status < 600) ||
    isTransientStatus(status) ||
    (status === 403 && isRateLimited(outcome));
  return isTrouble ? String(status) : undefined;
}

/** That status, or else the type of an error. */
export const faultOf = (outcome: Outcome): string | undefined =>
  troubleOf(outcome) ?? (outcome.threw ? errorTypeOf(outcome.error) : undefined);

/**
 * The last result that a policy gave up on, by call. Telemetry learns the matchers' verdict this way
 * because asking them again would run the user's predicates twice, and they may read a body.
 */
const givenUp = new WeakMap<object, { readonly value: unknown }>();

export function noteGiveUp(event: PolicyEvent): void {
  if (event.type === 'give-up' && event.outcome?.threw === false) {
    givenUp.set(toCallContext(event.context)._call, event.outcome);
  }
}

function attemptEnding(outcome: Outcome): Ending {
  const errorType = faultOf(outcome);
  return errorType === undefined ? SUCCEEDED : { status: 'failed', errorType };
}

function callEnding(outcome: Outcome, context: CallContext): Ending {
  if (outcome.threw && context._scope?.aborted) return CANCELLED;
  const ending = attemptEnding(outcome);
  if (outcome.threw || ending !== SUCCEEDED) return ending;
  const fault = givenUp.get(context._call);
  if (fault && Object.is(fault.value, outcome.value)) {
    return { status: 'failed', errorType: 'handled-result' };
  }
  return isFallbackResult(context) ? FELL_BACK : SUCCEEDED;
}

/**
 * Runs a call and reports how it ended. `context` must be a layer of the caller's own, so that it
 * tells of this run's substitutes alone. A report that throws changes nothing.
 */
export function watchCall(
  run: PolicyRun,
  next: Next,
  context: CallContext,
  report: Report,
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
      report(callEnding(outcome, context), now() - startedAt, context);
    } catch (error) {
      reportOnce(report, error);
    }
  });
}

/** Runs an attempt and reports once: when it ends or is aborted, since it may then never end. */
export function watchAttempt(next: Next, context: CallContext, report: Report): Promise<unknown> {
  const scope = context._scope;
  // The action will not run.
  if (scope?.aborted) return next(context);
  const startedAt = now();
  let reported = false;
  const end = (outcome?: Outcome): void => {
    if (reported) return;
    reported = true;
    unregister(watch);
    try {
      report(outcome ? attemptEnding(outcome) : CANCELLED, now() - startedAt, context);
    } catch (error) {
      reportOnce(report, error);
    }
  };
  // As for a breaker, a timeout of this very call is a failure, and any other abort is not.
  const onAbort: AbortListener = (reason, expired) =>
    end(expired === context._call ? thrown(reason) : undefined);
  const watch = scope?._register(onAbort);
  return onRunEnd(next(context), context, end);
}
