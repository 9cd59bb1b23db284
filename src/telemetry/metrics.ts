// Records metrics without knowing the library. open-telemetry.ts and prometheus.ts each supply the
// `Instruments` to record them with.
import {
  BOOLEAN,
  intercept,
  STRING,
  targetNameAt,
  type Context,
  type Next,
  type PolicyBase,
  type Rules,
} from '../engine/index.js';
import { detachAll, type Detach } from './detach.js';
import { detailOf, outcomeOf, policyNameOf, targetNameOf } from './event-fields.js';
import type { AttachedPolicy } from './gauges.js';
import type { Labels } from './metric-definitions.js';
import {
  errorTypeLabelOf,
  observeAttempt,
  observeCall,
  recordGiveUp,
  SUCCEEDED,
  type StatusListener,
} from './outcome-status.js';
import { QueueStopwatch } from './queue-stopwatch.js';

export interface MetricsOptions {
  /** The value of the pipeline label. Default: the policy's name. */
  name?: string;
  /** Whether to label by each call's `operationKey`. Default: false. */
  operationKey?: boolean;
}

export const metricsRules = (): Rules<MetricsOptions> => ({ name: STRING, operationKey: BOOLEAN });

type Attributes = Record<string, string>;

/**
 * The instruments of one meter or registry, which all policies attached to it share. Other copies
 * of this package, even of other releases, find them on a shared Prometheus registry. So the names
 * of these members, and of `AttachedPolicy`'s, must not change.
 */
export interface Instruments {
  /** Converts labels to the library's own form, and leaves out those that are undefined. */
  _attributes(labels: Labels): Attributes;
  /**
   * Whether the metrics have the `target` label. It is unset if an earlier release made them, and
   * Prometheus throws for a label that was not declared.
   */
  readonly _knowsTargets?: true;
  _call(seconds: number, attributes: Attributes): void;
  _attempt(seconds: number, attributes: Attributes): void;
  /** Missing if an earlier release made the metrics. */
  _queue?(seconds: number, attributes: Attributes): void;
  _event(attributes: Attributes): void;
  _gauge(attached: AttachedPolicy): Detach;
}

/** How many distinct values one attachment may give to a label whose values come from user code. */
const MAX_LABEL_VALUES = 100;

/**
 * Limits a label's cardinality, since every distinct value makes a new time series. The first
 * `MAX_LABEL_VALUES` values pass unchanged, and later ones become `_OTHER`, OpenTelemetry's
 * catch-all. Values are never evicted, because their series stay in the meter or registry.
 */
function cardinalityLimiter(): <Value extends string | undefined>(value: Value) => Value | string {
  const seen = new Set<string>();
  return (value) => {
    if (value === undefined || seen.has(value)) return value;
    if (seen.size >= MAX_LABEL_VALUES) return '_OTHER';
    seen.add(value);
    return value;
  };
}

/** Records a policy's calls, attempts, events and state. */
export function attachMetrics(
  policy: PolicyBase,
  instruments: Instruments,
  options: MetricsOptions,
): Detach {
  const { name: pipeline = policy.name, operationKey } = options;
  const [limitPolicyName, limitOperation, limitErrorType, limitDetail] = [
    cardinalityLimiter(),
    cardinalityLimiter(),
    cardinalityLimiter(),
    cardinalityLimiter(),
  ];
  const limitTarget = cardinalityLimiter();
  const targetOf = (name: string | undefined): string | undefined =>
    instruments._knowsTargets && limitTarget(name);
  const operationOf = (context: Context | undefined): string | undefined =>
    operationKey ? limitOperation(context?.operationKey) : undefined;
  // Most calls have exactly these attributes, so they are built once.
  const successAttributes = instruments._attributes({ pipeline, status: SUCCEEDED.status });
  let attached = true;

  const reportTo =
    (histogram: '_call' | '_attempt'): StatusListener =>
    (outcomeStatus, durationMs, context) => {
      if (!attached) return;
      const operation = operationOf(context);
      const target = histogram === '_attempt' ? targetOf(targetNameAt(context)) : undefined;
      const attributes =
        outcomeStatus === SUCCEEDED && operation === undefined && target === undefined
          ? successAttributes
          : instruments._attributes({
              pipeline,
              operation,
              status: outcomeStatus.status,
              error_type: limitErrorType(outcomeStatus.errorType),
              target,
            });
      instruments[histogram](durationMs / 1000, attributes);
      if (histogram === '_attempt') return;
      instruments._queue?.(
        (context._waitListener as QueueStopwatch)._elapsedMs() / 1000,
        outcomeStatus.errorType === undefined
          ? attributes
          : instruments._attributes({ pipeline, operation, status: outcomeStatus.status }),
      );
    };
  const reportCall = reportTo('_call');
  const reportAttempt = reportTo('_attempt');

  return detachAll(
    instruments._gauge({
      _policy: policy,
      _pipeline: pipeline,
      _nameOf: limitPolicyName,
      _targetOf: targetOf,
    }),
    intercept(policy, (run) => (next, outer) => {
      const context = outer._derive();
      context._waitListener = new QueueStopwatch();
      const attempt: Next = (inner) => observeAttempt(next, inner, reportAttempt);
      return observeCall(run, attempt, context, reportCall);
    }),
    policy.subscribe((event) => {
      recordGiveUp(event);
      const outcome = outcomeOf(event);
      let detail = detailOf(event);
      if (event.type === 'custom') detail = limitDetail(detail);
      if (event.type === 'failover') detail = limitTarget(detail);
      instruments._event(
        instruments._attributes({
          pipeline,
          policy: limitPolicyName(policyNameOf(event)),
          target: targetOf(targetNameOf(event)),
          operation: operationOf(event.context),
          event: event.type,
          detail,
          error_type: limitErrorType(outcome && errorTypeLabelOf(outcome)),
        }),
      );
    }),
    () => (attached = false),
  );
}
