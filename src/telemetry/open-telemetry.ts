import {
  checkOptions,
  getProperty,
  objectWithMethod,
  policyOf,
  type PolicySource,
} from '../engine/index.js';
import { detachAll } from './detach.js';
import {
  allGauges,
  readGauge,
  type AttachedPolicy,
  type GaugeDefinition,
  type GaugeReadings,
} from './gauges.js';
import {
  ATTEMPT_DURATION,
  BUCKETS,
  CALL_DURATION,
  EVENTS,
  QUEUE_DURATION,
  type MetricDefinition,
} from './metric-definitions.js';
import { attachMetrics, metricsRules, type Instruments, type MetricsOptions } from './metrics.js';
import { attributesOf, type GaugeCallback, type Meter, type Tracer } from './otel-api.js';
import { attachTracing } from './spans.js';

export interface OpenTelemetryOptions extends MetricsOptions {
  /**
   * The meter that records the metrics. Get it after the SDK is registered, because a meter
   * obtained earlier stays a no-op.
   */
  meter?: Meter;
  /** The tracer that makes one span for each call. */
  tracer?: Tracer;
}

/** Reports a policy's calls to a meter, a tracer or both. Returns a function that stops it. */
export function openTelemetry(source: PolicySource, options: OpenTelemetryOptions): () => void {
  const policy = policyOf('openTelemetry', source);
  checkOptions('openTelemetry', options, {
    meter: objectWithMethod('a Meter, from getMeter()', (value) =>
      getProperty(value, 'createHistogram'),
    ),
    tracer: objectWithMethod('a Tracer, from getTracer()', (value) =>
      getProperty(value, 'startActiveSpan'),
    ),
    ...metricsRules(),
  });
  const { meter, tracer } = options;
  if (!meter && !tracer) throw new TypeError('openTelemetry: give a meter, a tracer or both');
  return detachAll(
    meter && attachMetrics(policy, instrumentsOf(meter), options),
    tracer && attachTracing(policy, tracer, options),
  );
}

const nameOf = ({ name }: MetricDefinition): string => `lorikeet.${name}`;
const optionsOf = ({ description, unit }: MetricDefinition): object => ({ description, unit });

const instrumentsByMeter = new WeakMap<Meter, Instruments>();

function instrumentsOf(meter: Meter): Instruments {
  const shared = instrumentsByMeter.get(meter);
  if (shared) return shared;
  const histogram = (definition: MetricDefinition): ReturnType<Meter['createHistogram']> =>
    meter.createHistogram(nameOf(definition), {
      ...optionsOf(definition),
      advice: { explicitBucketBoundaries: [...BUCKETS] },
    });
  const calls = histogram(CALL_DURATION);
  const attempts = histogram(ATTEMPT_DURATION);
  const queueTimes = histogram(QUEUE_DURATION);
  const events = meter.createCounter(nameOf(EVENTS), optionsOf(EVENTS));
  const attachments = new Set<AttachedPolicy>();
  const gauges = allGauges().map((gauge) => observeGauge(meter, gauge, attachments));
  const instruments: Instruments = {
    _attributes: attributesOf,
    _knowsTargets: true,
    _call: (seconds, attributes) => calls.record(seconds, attributes),
    _attempt: (seconds, attributes) => attempts.record(seconds, attributes),
    _queue: (seconds, attributes) => queueTimes.record(seconds, attributes),
    _event: (attributes) => events.add(1, attributes),
    _gauge(attached) {
      attachments.add(attached);
      for (const update of gauges) update();
      return () => {
        attachments.delete(attached);
        for (const update of gauges) update();
      };
    },
  };
  instrumentsByMeter.set(meter, instruments);
  return instruments;
}

/**
 * Makes the instrument for a gauge. Returns a function to call whenever `attachments` has changed,
 * which adds or removes the collection callback.
 *
 * The instrument is an up-down counter, so that a view which drops an attribute gets the sum. It
 * cannot be an observable one, because under such a view the JavaScript SDK keeps only the last
 * value observed. So an observable gauge that reports nothing, `lorikeet.collection`, tells us when
 * metrics are being collected, and its callback adds the change since the last reading to the
 * counter. A meter that has no up-down counters gets an ordinary observable gauge.
 */
function observeGauge(
  meter: Meter,
  definition: GaugeDefinition,
  attachments: Set<AttachedPolicy>,
): () => void {
  const counter = meter.createUpDownCounter?.(nameOf(definition), optionsOf(definition));
  const gauge = counter
    ? meter.createObservableGauge('lorikeet.collection')
    : meter.createObservableGauge(nameOf(definition), optionsOf(definition));
  let last: GaugeReadings = new Map();
  let observing = false;
  const callback: GaugeCallback = (result) => {
    const readings = readGauge(definition, attachments);
    // Series that have gone are set to zero, or a breaker that was detached or replaced while open
    // would look open for ever.
    for (const [key, { labels }] of new Map([...last, ...readings])) {
      const value = readings.get(key)?.value ?? 0;
      if (counter) counter.add(value - (last.get(key)?.value ?? 0), attributesOf(labels));
      else result.observe(value, attributesOf(labels));
    }
    last = readings;
    // The callback is removed later, because the SDK is iterating over its callbacks, and would
    // skip the next one.
    if (!attachments.size) void Promise.resolve().then(update);
  };
  const update = (): void => {
    const needed = attachments.size > 0 || last.size > 0;
    if (needed === observing) return;
    observing = needed;
    if (needed) gauge.addCallback(callback);
    else gauge.removeCallback(callback);
  };
  return update;
}
