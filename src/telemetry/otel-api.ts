import { presentLabels, type Label, type Labels } from './metric-definitions.js';

// The parts of `@opentelemetry/api` that are used here, by shape, so that the published types
// compile without that package.

export type Attributes = Record<string, string | number | boolean | undefined>;

interface InstrumentOptions {
  description?: string;
  unit?: string;
  advice?: { explicitBucketBoundaries?: number[] };
}

export type GaugeCallback = (result: {
  observe(value: number, attributes?: Attributes): void;
}) => void;

export interface Meter {
  createHistogram(
    name: string,
    options?: InstrumentOptions,
  ): { record(value: number, attributes?: Attributes): void };
  createCounter(
    name: string,
    options?: InstrumentOptions,
  ): { add(value: number, attributes?: Attributes): void };
  /** Optional, so that a hand-written meter without it still works. */
  createUpDownCounter?(
    name: string,
    options?: InstrumentOptions,
  ): { add(value: number, attributes?: Attributes): void };
  createObservableGauge(
    name: string,
    options?: InstrumentOptions,
  ): { addCallback(callback: GaugeCallback): void; removeCallback(callback: GaugeCallback): void };
}

export interface Span {
  isRecording(): boolean;
  setAttributes(attributes: Attributes): unknown;
  addEvent(name: string, attributes?: Attributes): unknown;
  setStatus(status: { code: number }): unknown;
  end(): void;
}

export interface Tracer {
  startActiveSpan(
    name: string,
    options: { attributes?: Attributes },
    run: (span: Span) => unknown,
  ): unknown;
}

const ATTRIBUTES: Record<Label, string> = {
  pipeline: 'lorikeet.pipeline.name',
  policy: 'lorikeet.policy.name',
  operation: 'lorikeet.operation.key',
  status: 'lorikeet.status',
  error_type: 'error.type',
  event: 'lorikeet.event.type',
  detail: 'lorikeet.event.detail',
  state: 'lorikeet.circuit.state',
  gate_state: 'lorikeet.gate.state',
  target: 'lorikeet.target.name',
};

export const attributesOf = (labels: Labels): Record<string, string> =>
  presentLabels(labels, ATTRIBUTES);
