import {
  intercept,
  partitionNameAt,
  reportOnce,
  toCallContext,
  type CallContext,
  type Interceptor,
  type PolicyBase,
  type PolicyEvent,
} from '../engine/index.js';
import { detachAll, type Detach } from './detach.js';
import { detailOf, outcomeOf, policyNameOf, scalarFieldsOf, targetNameOf } from './event-fields.js';
import type { MetricsOptions } from './metrics.js';
import { attributesOf, type Attributes, type Span, type Tracer } from './otel-api.js';
import {
  errorTypeLabelOf,
  observeCall,
  recordGiveUp,
  type StatusListener,
} from './outcome-status.js';

/** `SpanStatusCode.ERROR`. */
const ERROR = 2;

/** Runs each call of a policy in a span, which gets the call's events. */
export function attachTracing(policy: PolicyBase, tracer: Tracer, options: MetricsOptions): Detach {
  const { name: pipeline = policy.name, operationKey } = options;
  const name = `lorikeet ${pipeline}`;
  /** The spans of the calls in flight, by the context that was derived for each. */
  const spans = new WeakMap<CallContext, Span>();

  const end: StatusListener = ({ status, errorType }, _durationMs, context) => {
    const span = spans.get(context) as Span;
    spans.delete(context);
    if (span.isRecording()) {
      const operation = operationKey ? context.operationKey : undefined;
      span.setAttributes({
        ...attributesOf({ operation, status, error_type: errorType }),
        'lorikeet.correlation.id': context.correlationId,
      });
      // The span gets no description and no recorded exception, because an error's message may hold
      // a URL or a token.
      if (status === 'failed') span.setStatus({ code: ERROR });
    }
    span.end();
  };

  const inSpan: Interceptor = (run) => (next, outer) => {
    let running: Promise<unknown> | undefined;
    try {
      tracer.startActiveSpan(name, { attributes: attributesOf({ pipeline }) }, (span) => {
        const context = outer._derive();
        spans.set(context, span);
        running = observeCall(run, next, context, end);
      });
    } catch (error) {
      reportOnce(tracer, error);
    }
    return running ?? run(next, outer);
  };

  const addEvent = (event: PolicyEvent): void => {
    recordGiveUp(event);
    // The span is found through the event's context. The active span may be another call's, because
    // an abort's listeners run in the async context of whoever aborted.
    let current = event.context && toCallContext(event.context);
    while (current && !spans.has(current)) current = current._outer;
    const span = current && spans.get(current);
    if (span?.isRecording())
      span.addEvent(`lorikeet.${snakeCase(event.type)}`, eventAttributesOf(event));
  };

  return detachAll(intercept(policy, inSpan), policy.subscribe(addEvent));
}

const snakeCase = (name: string): string =>
  name
    .replace(/([a-z\d])([A-Z])/g, '$1_$2')
    .replaceAll('-', '_')
    .toLowerCase();

function eventAttributesOf(event: PolicyEvent): Attributes {
  const outcome = outcomeOf(event);
  const attributes: Attributes = {};
  for (const [field, value] of Object.entries(scalarFieldsOf(event))) {
    attributes[`lorikeet.event.${snakeCase(field)}`] = value;
  }
  const partition = partitionNameAt(event.context && toCallContext(event.context));
  if (partition !== undefined) attributes['lorikeet.partition.name'] = partition;
  const labels = {
    policy: policyNameOf(event),
    target: targetNameOf(event),
    detail: detailOf(event),
    error_type: outcome && errorTypeLabelOf(outcome),
  };
  return Object.assign(attributes, attributesOf(labels));
}
