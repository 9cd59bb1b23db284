import {
  intercept,
  reportOnce,
  toCallContext,
  type CallContext,
  type Interceptor,
  type PolicyBase,
  type PolicyEvent,
} from '../engine/index.js';
import { detachAll, type Detach } from './attach.js';
import { faultOf, noteGiveUp, watchCall, type Report } from './endings.js';
import { detailOf, figuresOf, outcomeOf, policyNameOf, targetNameOf } from './event-facts.js';
import type { MetricsOptions } from './metrics.js';
import { attributesOf, type Attributes, type Span, type Tracer } from './otel-api.js';

/** `SpanStatusCode.ERROR`. */
const ERROR = 2;

/** Runs each call of a policy in a span, which gets the call's events. */
export function trace(policy: PolicyBase, tracer: Tracer, options: MetricsOptions): Detach {
  const { name: pipeline = policy.name, operationKey } = options;
  const name = `lorikeet ${pipeline}`;
  /** The spans of the calls in flight, by the layer that each began. */
  const spans = new WeakMap<CallContext, Span>();

  const end: Report = ({ status, errorType }, _durationMs, context) => {
    const span = spans.get(context) as Span;
    spans.delete(context);
    if (span.isRecording()) {
      const operation = operationKey ? context.operationKey : undefined;
      span.setAttributes({
        ...attributesOf({ operation, status, error_type: errorType }),
        'lorikeet.correlation.id': context.correlationId,
      });
      // No description and no recorded exception: an error's message may hold a URL or a token.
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
        running = watchCall(run, next, context, end);
      });
    } catch (error) {
      reportOnce(tracer, error);
    }
    return running ?? run(next, outer);
  };

  const addEvent = (event: PolicyEvent): void => {
    noteGiveUp(event);
    // By the event's context, not the active span: an abort runs in the context of whoever caused it.
    let layer = event.context && toCallContext(event.context);
    while (layer && !spans.has(layer)) layer = layer._outer;
    const span = layer && spans.get(layer);
    if (span?.isRecording()) span.addEvent(`lorikeet.${snakeCase(event.type)}`, factsOf(event));
  };

  return detachAll(intercept(policy, inSpan), policy.subscribe(addEvent));
}

const snakeCase = (name: string): string =>
  name
    .replace(/([a-z\d])([A-Z])/g, '$1_$2')
    .replaceAll('-', '_')
    .toLowerCase();

function factsOf(event: PolicyEvent): Attributes {
  const outcome = outcomeOf(event);
  const facts: Attributes = {};
  for (const [field, value] of Object.entries(figuresOf(event))) {
    facts[`lorikeet.event.${snakeCase(field)}`] = value;
  }
  const labels = {
    policy: policyNameOf(event),
    target: targetNameOf(event),
    detail: detailOf(event),
    error_type: outcome && faultOf(outcome),
  };
  return Object.assign(facts, attributesOf(labels));
}
