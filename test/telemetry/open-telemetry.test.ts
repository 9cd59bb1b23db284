import { context as otelContext, SpanKind, SpanStatusCode, trace } from '@opentelemetry/api';
import { AsyncLocalStorageContextManager } from '@opentelemetry/context-async-hooks';
import { DataPointType } from '@opentelemetry/sdk-metrics';
import {
  BasicTracerProvider,
  InMemorySpanExporter,
  SimpleSpanProcessor,
} from '@opentelemetry/sdk-trace-base';
import { afterAll, beforeAll, beforeEach, describe, expect, it, vi } from 'vitest';
import {
  bulkhead,
  cache,
  circuitBreaker,
  consecutiveFailures,
  fallback,
  noOp,
  retry,
  timeout,
  waitAndRetry,
  wrap,
} from 'lorikeet';
import { openTelemetry } from 'lorikeet/telemetry';
import { failing, held } from '../support/calls.js';
import { realMeter } from '../support/metrics.js';

describe('with a meter', () => {
  it('makes instruments with conventional names, units and buckets', async () => {
    const { meter, collect } = realMeter();
    const policy = wrap(retry(1), circuitBreaker(), bulkhead(5));
    openTelemetry(policy, { meter });
    await policy.executeAndCapture(failing());
    const metrics = await collect();
    const { HISTOGRAM, SUM } = DataPointType;
    expect(metrics.map((m) => [m.descriptor.name, m.descriptor.unit, m.dataPointType])).toEqual([
      ['lorikeet.call.duration', 's', HISTOGRAM],
      ['lorikeet.attempt.duration', 's', HISTOGRAM],
      ['lorikeet.queue.duration', 's', HISTOGRAM],
      ['lorikeet.events', '{event}', SUM],
      ['lorikeet.circuit.state', '{circuit}', SUM],
      ['lorikeet.bulkhead.active', '{call}', SUM],
      ['lorikeet.bulkhead.queued', '{call}', SUM],
      ['lorikeet.bulkhead.limit', '{call}', SUM],
    ]);
    expect(metrics[0].dataPoints[0].value.buckets.boundaries).toContain(0.005);
  });

  it('removes its callbacks: at once, or after zeroing the series that it has shown', async () => {
    const { meter, collect } = realMeter();
    const callbacks = new Set();
    const create = meter.createObservableGauge.bind(meter);
    vi.spyOn(meter, 'createObservableGauge').mockImplementation((...args) => {
      const gauge = create(...args);
      return {
        addCallback: (callback) => (callbacks.add(callback), gauge.addCallback(callback)),
        removeCallback: (callback) => (callbacks.delete(callback), gauge.removeCallback(callback)),
      };
    });
    openTelemetry(circuitBreaker(), { meter })();
    expect(callbacks.size).toBe(0);
    const detach = openTelemetry(wrap(circuitBreaker(), bulkhead(5)), { meter });
    await collect();
    detach();
    const values = (await collect()).flatMap((metric) => metric.dataPoints.map((p) => p.value));
    expect(values).toEqual([0, 0, 0, 0, 0, 0, 0]);
    expect(callbacks.size).toBe(0);
  });
});

describe('with a tracer', () => {
  const exporter = new InMemorySpanExporter();
  const spanProcessors = [new SimpleSpanProcessor(exporter)];
  const tracer = new BasicTracerProvider({ spanProcessors }).getTracer('test');
  const spans = () => exporter.getFinishedSpans();
  const named = (name) => spans().filter((span) => span.name === name);
  const parentOf = (span) =>
    spans().find((other) => other.spanContext().spanId === span.parentSpanContext?.spanId);
  const within = (name, run) =>
    tracer.startActiveSpan(name, (span) => run().finally(() => span.end()));

  beforeAll(() => {
    otelContext.setGlobalContextManager(new AsyncLocalStorageContextManager().enable());
  });
  afterAll(() => otelContext.disable());
  beforeEach(() => exporter.reset());

  function api(...policies) {
    const policy = wrap({ name: 'api' }, ...policies);
    openTelemetry(policy, { tracer });
    return policy;
  }

  it('makes one span for a call, with its events', async () => {
    const { context } = await api(waitAndRetry({ delayMs: [1] })).executeAndCapture(
      ({ attempt }) => (attempt === 1 ? failing(new TypeError('flaky'))() : 'rows'),
      { operationKey: 'getUser' },
    );
    expect(spans()).toMatchObject([
      { name: 'lorikeet api', kind: SpanKind.INTERNAL, status: { code: SpanStatusCode.UNSET } },
    ]);
    expect(spans()[0].attributes).toEqual({
      'lorikeet.pipeline.name': 'api',
      'lorikeet.status': 'succeeded',
      'lorikeet.correlation.id': context.correlationId,
    });
    expect(spans()[0].events.map(({ name, attributes }) => [name, attributes])).toEqual([
      [
        'lorikeet.retry',
        {
          'lorikeet.policy.name': 'waitAndRetry',
          'lorikeet.event.attempt': 1,
          'lorikeet.event.retries_left': 1,
          'lorikeet.event.delay_ms': 1,
          'error.type': 'TypeError',
        },
      ],
    ]);
  });

  it("nests the action's spans beneath their own call, after a queue and a wait", async () => {
    const policy = api(waitAndRetry({ delayMs: [1] }), bulkhead({ limit: 1, queue: 9 }));
    const callers = ['a', 'b', 'c'];
    const request = (caller) =>
      policy.executeAndCapture(() => within(`query ${caller}`, failing()));
    await Promise.all(callers.map((caller) => within(caller, () => request(caller))));
    for (const caller of callers) {
      const parents = named(`query ${caller}`).map(parentOf);
      expect(parents.map((call) => [call.name, parentOf(call).name])).toEqual([
        ['lorikeet api', caller],
        ['lorikeet api', caller],
      ]);
      expect(parents[0].events.map(({ name }) => name)).toEqual([
        'lorikeet.retry',
        'lorikeet.give_up',
      ]);
    }
    expect(trace.getActiveSpan()).toBeUndefined();
  });

  it('marks a failure as the metrics do, and gives operationKey on request', async () => {
    const { meter, collect } = realMeter();
    const policy = timeout(1);
    openTelemetry(policy, { meter, tracer, operationKey: true });
    await policy.executeAndCapture(held(), { operationKey: 'getUser' });
    const { attributes } = (await collect())[0].dataPoints[0];
    expect(attributes).toMatchObject({
      'error.type': 'TimeoutRejectedError',
      'lorikeet.operation.key': 'getUser',
    });
    expect(spans()).toMatchObject([
      {
        status: { code: SpanStatusCode.ERROR },
        attributes,
        events: [{ name: 'lorikeet.timeout' }],
      },
    ]);
  });

  it('marks neither a fallback nor a cancellation as an error', async () => {
    const [policy, caller] = [api(fallback({ value: 0 })), new AbortController()];
    await policy.execute(failing());
    const call = policy.executeAndCapture(held({ honourSignal: true }), { signal: caller.signal });
    caller.abort();
    await call;
    expect(
      spans().map(({ status, attributes }) => [status.code, attributes['error.type']]),
    ).toEqual([
      [SpanStatusCode.UNSET, undefined],
      [SpanStatusCode.UNSET, undefined],
    ]);
    expect(spans().map((span) => span.attributes['lorikeet.status'])).toEqual([
      'fallback',
      'cancelled',
    ]);
  });

  it('puts a change of state on the span of the call that caused it, and no other', async () => {
    const breaker = circuitBreaker({ trip: consecutiveFailures(1) });
    const [policy, action] = [api(breaker), held()];
    const bystander = policy.execute(action);
    await policy.executeAndCapture(failing());
    breaker.reset();
    await breaker.executeAndCapture(failing());
    action.runs[0].resolve();
    await bystander;
    expect(spans().map(({ events }) => events.map(({ name }) => name))).toEqual([
      ['lorikeet.break'],
      [],
    ]);
  });

  it('records no message, key or header', async () => {
    const error = Object.assign(new Error('GET /?token=secret'), {
      config: { headers: { authorization: 'secret' } },
    });
    const policy = api(cache({ ttlMs: 1 }), retry(1));
    await policy.executeAndCapture(failing(error), { cacheKey: '/?token=secret' });
    const [{ attributes, events, status }] = spans();
    expect(events).toHaveLength(3);
    expect(JSON.stringify([attributes, events, status])).not.toContain('secret');
  });

  it('ends the span of a call in flight after detaching, and starts no other', async () => {
    const [policy, action] = [noOp(), held()];
    const detach = openTelemetry(policy, { tracer });
    const call = policy.execute(action);
    detach();
    await policy.execute(() => 1);
    expect(spans()).toHaveLength(0);
    action.runs[0].resolve();
    await call;
    expect(spans()).toHaveLength(1);
  });

  it('runs calls as usual under the no-op tracer', async () => {
    const report = vi.spyOn(console, 'error');
    const policy = retry(1);
    openTelemetry(policy, { tracer: trace.getTracer('unregistered') });
    expect(await policy.execute(({ attempt }) => (attempt === 1 ? failing()() : 2))).toBe(2);
    expect(report).not.toHaveBeenCalled();
  });
});
