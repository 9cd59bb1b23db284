import type { PolicyBase } from '../engine/index.js';
import { withoutTarget } from './event-fields.js';
import type { Label, Labels, MetricDefinition } from './metric-definitions.js';

/** A metric that is read from a policy's current state, and that can be summed over policies. */
export interface GaugeDefinition extends MetricDefinition {
  /**
   * Matches the kinds of policy that have this gauge. It matches the end of the kind, so that the
   * shared and adaptive variants are included.
   */
  readonly _kinds: RegExp;
  _read(policy: PolicyBase): [value: number, labels?: Labels][];
}

const POLICY_LABELS: readonly Label[] = ['pipeline', 'policy', 'target'];

/**
 * A gauge of calls. The end of its name is the field that it reads from the policy's state or
 * settings: `bulkhead.queued` reads `queued`.
 */
const callCountGauge = (name: string, kinds: RegExp, which: string): GaugeDefinition => ({
  name,
  description: `Number of calls ${which}.`,
  unit: '{call}',
  labels: POLICY_LABELS,
  _kinds: kinds,
  _read(policy) {
    const field = name.slice(name.indexOf('.') + 1);
    const value = policy._state?.()[field] ?? policy._settings[field];
    return Number.isFinite(value) ? [[value as number]] : [];
  },
});

/** A gauge with a series for each state. A policy gives 1 to its state and 0 to the others. */
const stateGauge = (
  thing: string,
  kinds: RegExp,
  label: Label,
  all: readonly string[],
): GaugeDefinition => ({
  name: `${thing}.state`,
  description: `Number of ${thing}s in each state.`,
  unit: `{${thing}}`,
  labels: [...POLICY_LABELS, label],
  _kinds: kinds,
  _read(policy) {
    const state = policy._state?.().state as string;
    return all.includes(state)
      ? all.map((each) => [Number(each === state), { [label]: each }])
      : [];
  },
});

export const allGauges = (): GaugeDefinition[] => [
  stateGauge('circuit', /circuitBreaker$/i, 'state', ['closed', 'open', 'half-open', 'isolated']),
  callCountGauge('bulkhead.active', /bulkhead$/i, 'that hold a slot in a bulkhead'),
  callCountGauge('bulkhead.queued', /bulkhead$/i, 'that wait for a slot in a bulkhead'),
  callCountGauge('bulkhead.limit', /bulkhead$/i, 'that a bulkhead lets run at once'),
  callCountGauge('rate_limit.queued', /rateLimit$/i, 'that wait for quota'),
  stateGauge('gate', /^gate$/, 'gate_state', ['open', 'paused', 'closed']),
  callCountGauge('gate.active', /^gate$/, 'inside a gate'),
  callCountGauge('gate.queued', /^gate$/, 'that wait at a paused gate'),
];

/** An attached policy, as the gauges see it. */
export interface AttachedPolicy {
  readonly _policy: PolicyBase;
  readonly _pipeline: string;
  /** The label for an inner policy's name. */
  readonly _nameOf: (name: string) => string;
  /**
   * The label for a target's name. It is missing if an earlier release of this package, which
   * shares the registry, attached the policy.
   */
  readonly _targetOf?: (name: string | undefined) => string | undefined;
}

/** A gauge's series, by a key that is the same from one reading to the next. */
export type GaugeReadings = Map<string, { readonly labels: Labels; value: number }>;

/**
 * Reads one gauge by walking the attached policies and all those inside them. This happens when
 * metrics are collected, so calls pay nothing for gauges. Policies with the same labels, such as a
 * partition's, are summed. A policy that is reached twice in one pipeline counts once.
 */
export function readGauge(
  gauge: GaugeDefinition,
  attached: Iterable<AttachedPolicy>,
): GaugeReadings {
  const readings: GaugeReadings = new Map();
  const seenByPipeline = new Map<string, Set<PolicyBase>>();
  for (const attachment of attached) {
    const { _pipeline: pipeline, _nameOf: nameOf, _targetOf: targetOf } = attachment;
    const seen = seenByPipeline.get(pipeline) ?? new Set();
    seenByPipeline.set(pipeline, seen);
    const visit = (policy: PolicyBase, target?: string): void => {
      if (seen.has(policy)) return;
      seen.add(policy);
      for (const [value, more] of gauge._kinds.test(policy._kind) ? gauge._read(policy) : []) {
        const name = nameOf(withoutTarget(policy.name, target));
        const labels = { pipeline, policy: name, target: targetOf?.(target), ...more };
        const key = JSON.stringify(labels);
        readings.set(key, { labels, value: value + (readings.get(key)?.value ?? 0) });
      }
      // Only a failover's keys become labels. A partition's keys may be secrets.
      const targets = policy._kind === 'failover' ? policy._keys?.() : undefined;
      policy._inner().forEach((inner, i) => visit(inner, targets?.[i] ?? target));
    };
    visit(attachment._policy);
  }
  return readings;
}
