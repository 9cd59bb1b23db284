import {
  checkOptions,
  getProperty,
  objectWithMethod,
  policyOf,
  type PolicySource,
  type Rule,
} from '../engine/index.js';
import { allGauges, readGauge, type AttachedPolicy } from './gauges.js';
import {
  ATTEMPT_DURATION,
  BUCKETS,
  CALL_DURATION,
  EVENTS,
  presentLabels,
  QUEUE_DURATION,
  type MetricDefinition,
} from './metric-definitions.js';
import { attachMetrics, metricsRules, type Instruments, type MetricsOptions } from './metrics.js';

type LabelValues = Record<string, string>;

/** The part of a `Registry` that is used here. */
interface Registry {
  getSingleMetric(name: string): unknown;
}

/** The part of the `prom-client` module that is used here. */
interface PromClient {
  readonly register: Registry;
  readonly Counter: new (config: never) => unknown;
  readonly Gauge: new (config: never) => unknown;
  readonly Histogram: new (config: never) => unknown;
}

export interface PrometheusOptions extends MetricsOptions {
  /** The `prom-client` or `@prometheus-io/client` module. */
  client: PromClient;
  /**
   * The registry that holds the metrics. Any number of policies may share it. Default:
   * `client.register`.
   */
  registry?: Registry;
  /** What every metric's name starts with. Default: `'lorikeet_'`. */
  prefix?: string;
}

const REGISTRY = objectWithMethod('a Registry', (value: Partial<Registry>) =>
  getProperty(value, 'getSingleMetric'),
);

const PREFIX: Rule = [
  'letters, digits and underscores, not starting with a digit',
  (value) => typeof value === 'string' && /^(?!\d)\w*$/.test(value),
];

/**
 * Records a policy's calls, events and state as Prometheus metrics. Returns a function that stops
 * it.
 */
export function prometheus(source: PolicySource, options: PrometheusOptions): () => void {
  const policy = policyOf('prometheus', source);
  checkOptions(
    'prometheus',
    options,
    {
      client: objectWithMethod(
        'the prom-client module',
        (value: Partial<PromClient>) => value.Histogram,
      ),
      registry: REGISTRY,
      prefix: PREFIX,
      ...metricsRules(),
    },
    {},
    'client',
  );
  const { client, registry = client.register, prefix = 'lorikeet_' } = options;
  return attachMetrics(
    policy,
    instrumentsOf(client, registry, prefix.replace(/[^_]$/, '$&_')),
    options,
  );
}

interface Metric {
  observe(labels: LabelValues, value: number): void;
  inc(labels: LabelValues): void;
  set(labels: object, value: number): void;
  reset(): void;
}

function instrumentsOf(client: PromClient, registry: Registry, prefix: string): Instruments {
  const nameOf = (definition: MetricDefinition): string =>
    prefix +
    definition.name.replaceAll('.', '_') +
    (definition === EVENTS ? '_total' : definition.unit === 's' ? '_seconds' : '');

  // The instruments are stored on one of the registry's metrics, and not in this module. That way
  // `registry.clear()` drops them, and they are found by another copy of the package or after a hot
  // reload.
  const instrumentsKey = Symbol.for('lorikeet.instruments.v1');
  const first = registry.getSingleMetric(nameOf(CALL_DURATION));
  const shared = (first as Record<symbol, Instruments | undefined> | undefined)?.[instrumentsKey];
  if (shared) return shared;

  const gauges = allGauges();
  const taken = [CALL_DURATION, ATTEMPT_DURATION, QUEUE_DURATION, EVENTS, ...gauges]
    .map(nameOf)
    .find((name) => registry.getSingleMetric(name));
  if (taken) {
    throw new TypeError(`prometheus: the registry already has a ${taken}; give another prefix`);
  }

  const make = (
    Class: PromClient['Counter'],
    definition: MetricDefinition,
    more?: object,
  ): Metric =>
    new Class({
      name: nameOf(definition),
      help: definition.description,
      labelNames: [...definition.labels],
      registers: [registry],
      ...more,
    } as never) as Metric;
  const histogram = (definition: MetricDefinition): Metric =>
    make(client.Histogram, definition, { buckets: [...BUCKETS] });
  const calls = histogram(CALL_DURATION);
  const attempts = histogram(ATTEMPT_DURATION);
  const queueTimes = histogram(QUEUE_DURATION);
  const events = make(client.Counter, EVENTS);
  const attachments = new Set<AttachedPolicy>();
  for (const gauge of gauges) {
    make(client.Gauge, gauge, {
      collect(this: Metric) {
        this.reset();
        for (const { labels, value } of readGauge(gauge, attachments).values()) {
          this.set(presentLabels(labels), value);
        }
      },
    });
  }

  const instruments: Instruments = {
    _attributes: presentLabels,
    _knowsTargets: true,
    _call: (seconds, labels) => calls.observe(labels, seconds),
    _attempt: (seconds, labels) => attempts.observe(labels, seconds),
    _queue: (seconds, labels) => queueTimes.observe(labels, seconds),
    _event: (labels) => events.inc(labels),
    _gauge(attached) {
      attachments.add(attached);
      return () => attachments.delete(attached);
    },
  };
  Object.defineProperty(calls, instrumentsKey, { value: instruments });
  return instruments;
}
