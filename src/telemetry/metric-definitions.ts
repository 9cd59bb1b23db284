// The names, labels and buckets of the metrics, which OpenTelemetry and Prometheus share.

/** A label, by its name in Prometheus. */
export type Label =
  | 'pipeline'
  | 'policy'
  | 'operation'
  | 'status'
  | 'error_type'
  | 'event'
  | 'detail'
  | 'state'
  | 'gate_state'
  | 'target';

export type Labels = Partial<Record<Label, string>>;

/** Drops the labels that are undefined. If `names` is given, the rest are renamed by it. */
export function presentLabels(
  labels: Labels,
  names?: Record<Label, string>,
): Record<string, string> {
  const present: Record<string, string> = {};
  for (const label of Object.keys(labels) as Label[]) {
    const value = labels[label];
    if (value !== undefined) present[names?.[label] ?? label] = value;
  }
  return present;
}

export interface MetricDefinition {
  /** The name in OpenTelemetry's dotted form, without the leading `lorikeet.`. */
  readonly name: string;
  readonly description: string;
  readonly unit: string;
  readonly labels: readonly Label[];
}

const DURATION_LABELS = ['pipeline', 'operation', 'status', 'error_type'] as const;

export const CALL_DURATION: MetricDefinition = {
  name: 'call.duration',
  description: 'Duration of calls, with all their attempts and waits.',
  unit: 's',
  labels: DURATION_LABELS,
};

export const ATTEMPT_DURATION: MetricDefinition = {
  name: 'attempt.duration',
  description: 'Duration of single runs of the action.',
  unit: 's',
  labels: [...DURATION_LABELS, 'target'],
};

export const QUEUE_DURATION: MetricDefinition = {
  name: 'queue.duration',
  description: 'Time that calls waited for a slot, a quota, a gate or a connection. No backoff.',
  unit: 's',
  labels: ['pipeline', 'operation', 'status'],
};

export const EVENTS: MetricDefinition = {
  name: 'events',
  description: 'Number of steps that policies took, such as retries, timeouts and rejections.',
  unit: '{event}',
  labels: ['pipeline', 'policy', 'target', 'operation', 'event', 'detail', 'error_type'],
};

/** The histograms' bounds, in seconds. */
export const BUCKETS: readonly number[] = [
  0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300,
];
