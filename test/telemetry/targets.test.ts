import {
  createDenyListAttributesProcessor,
  MeterProvider,
  MetricReader,
} from '@opentelemetry/sdk-metrics';
import {
  bulkhead,
  circuitBreaker,
  consecutiveFailures,
  failover,
  gate,
  noOp,
  partition,
  rateLimit,
  timeout,
  wrap,
} from 'lorikeet';
import { logEvents, openTelemetry, prometheus } from 'lorikeet/telemetry';
import client from 'prom-client';
import { describe, expect, it } from 'vitest';
import { down, hang, regions } from '../compose/failover/support.js';
import { held } from '../support/calls.js';
import { tick, useFakeClock } from '../support/clock.js';
import { BACKENDS } from '../support/metrics.js';

useFakeClock();

const trip = consecutiveFailures(1);

/** Prometheus's text for a policy, as the function that gives one metric's lines. */
function scraped(policy) {
  const registry = new client.Registry();
  prometheus(policy, { client, registry, name: 'api', prefix: '' });
  return async (name) =>
    (await registry.metrics())
      .split('\n')
      .filter((line) => line.startsWith(`${name}{`))
      .map((line) => line.slice(name.length).replace(/pipeline="api",|"/g, ''));
}

function logged(policy) {
  const lines = [];
  const at = (level) => (message, fields) => lines.push({ level, message, ...fields });
  logEvents(policy, { debug: at('debug'), info: at('info'), warn: at('warn'), error: at('error') });
  return lines;
}

describe('a failover', () => {
  it('shows which target served, which failed and which is out', async () => {
    const { policy, calls } = regions({ name: 'db', trip, targets: ['a', 'b'] }, { a: down });
    const read = scraped(policy);
    await calls(2);
    expect(await read('events_total')).toEqual([
      '{policy=db,target=a,event=break,detail=open,error_type=Error} 1',
      '{policy=db,target=b,event=failover,detail=a,error_type=Error} 1',
      '{policy=db,target=b,event=served} 2',
    ]);
    expect(await read('attempt_duration_seconds_count')).toEqual([
      '{status=failed,error_type=Error,target=a} 1',
      '{status=succeeded,target=b} 2',
    ]);
    expect(await read('call_duration_seconds_count')).toEqual(['{status=succeeded} 2']);
    expect((await read('circuit_state')).filter((line) => line.endsWith(' 1'))).toEqual([
      '{policy=db,target=a,state=open} 1',
      '{policy=db,target=b,state=closed} 1',
    ]);
  });

  it("labels the events and state of a target's own policy", async () => {
    const create = () => wrap(bulkhead(5), timeout(10));
    const { policy, call } = regions({ create, targets: ['a', 'b'] }, { a: hang });
    const read = scraped(policy);
    void call();
    expect(await read('bulkhead_active')).toEqual([
      '{policy=bulkhead,target=a} 1',
      '{policy=bulkhead,target=b} 0',
    ]);
    await tick(10);
    expect(await read('events_total')).toContain('{policy=timeout,target=a,event=timeout} 1');
  });

  it('has a bounded number of series, however many its targets', async () => {
    const policy = failover({ targets: Array.from({ length: 300 }, (_, i) => i) });
    const lines = await scraped(wrap(policy, circuitBreaker({ name: 'last' })))('circuit_state');
    expect(lines).toHaveLength(4 * 102);
    expect(lines).toContain('{policy=failover,target=_OTHER,state=closed} 200');
    expect(lines).toContain('{policy=last,state=closed} 1');
  });

  it('names targets in its log lines', async () => {
    const { policy, call } = regions({ name: 'db', trip }, { a: down });
    const lines = logged(policy);
    await call();
    expect(lines).toMatchObject([
      { level: 'error', message: 'lorikeet: circuit opened', policy: 'db', target: 'a' },
      { level: 'warn', message: 'lorikeet: failing over', detail: 'a', target: 'b' },
      { level: 'debug', message: 'lorikeet: target served', target: 'b' },
    ]);
  });
});

it('tells a rejection that was only observed from a real one', async () => {
  const watching = circuitBreaker({ name: 'trial', observeOnly: true });
  const real = circuitBreaker({ name: 'real' });
  watching.isolate();
  real.isolate();
  const policy = wrap(watching, real);
  const [read, lines] = [scraped(policy), logged(policy)];
  await policy.executeAndCapture(() => 1);
  expect(await read('events_total')).toEqual([
    '{policy=trial,event=rejected,detail=observe-only,error_type=IsolatedCircuitError} 1',
    '{policy=real,event=rejected,error_type=IsolatedCircuitError} 1',
  ]);
  expect(lines).toMatchObject([
    { level: 'info', message: 'lorikeet: call would be rejected', detail: 'observe-only' },
    { level: 'warn', message: 'lorikeet: call rejected' },
  ]);
});

it("shows a gate's state and calls, and the calls that wait for quota", async () => {
  const door = gate();
  const policy = wrap(door, rateLimit({ limit: 1, perMs: 1000, queue: 5 }));
  const read = scraped(policy);
  for (let i = 0; i < 3; i++) void policy.execute(held());
  door.pause();
  void policy.execute(held());
  expect(await read('gate_state')).toContain('{policy=gate,gate_state=paused} 1');
  expect(await read('gate_active')).toEqual(['{policy=gate} 3']);
  expect(await read('gate_queued')).toEqual(['{policy=gate} 1']);
  expect(await read('rate_limit_queued')).toEqual(['{policy=rateLimit} 2']);
  expect(await read('circuit_state')).toEqual([]);
});

describe('OpenTelemetry', () => {
  class Reader extends MetricReader {
    async onForceFlush() {}
    async onShutdown() {}
    async values(name) {
      const { resourceMetrics } = await this.collect();
      const metrics = resourceMetrics.scopeMetrics.flatMap((scope) => scope.metrics);
      const metric = metrics.find(({ descriptor }) => descriptor.name === name);
      return metric?.dataPoints.map(({ value }) => value);
    }
  }

  it('adds states up under a view that drops an attribute, for every reader', async () => {
    const readers = [new Reader(), new Reader()];
    const dropped = createDenyListAttributesProcessor(['lorikeet.policy.name']);
    const views = [{ instrumentName: 'lorikeet.*', attributesProcessors: [dropped] }];
    const meter = new MeterProvider({ readers, views }).getMeter('test');
    const [a, b] = [bulkhead({ name: 'a', limit: 3 }), bulkhead({ name: 'b', limit: 4 })];
    const policy = wrap(a, b);
    const detach = openTelemetry(policy, { meter });
    const action = held();
    void policy.execute(action);
    void a.execute(action);
    for (const reader of readers) {
      expect(await reader.values('lorikeet.bulkhead.limit')).toEqual([7]);
      expect(await reader.values('lorikeet.bulkhead.active')).toEqual([3]);
      expect(await reader.values('lorikeet.collection')).toBeUndefined();
    }
    action.runs[0].resolve();
    await tick();
    expect(await readers[0].values('lorikeet.bulkhead.active')).toEqual([1]);
    detach();
    for (const reader of readers)
      expect(await reader.values('lorikeet.bulkhead.limit')).toEqual([0]);
  });

  it('falls back to gauges for a hand-written meter that has no up-down counter', async () => {
    const reader = new Reader();
    const real = new MeterProvider({ readers: [reader] }).getMeter('test');
    const methods = ['createHistogram', 'createCounter', 'createObservableGauge'];
    const meter = Object.fromEntries(methods.map((name) => [name, real[name].bind(real)]));
    const policy = partition({ key: () => 'k', create: () => bulkhead(3) });
    openTelemetry(policy, { meter });
    await policy.execute(() => 1);
    expect(await reader.values('lorikeet.bulkhead.limit')).toEqual([3]);
  });
});

describe.each(BACKENDS)("%s classifies any client's response", (_name, backend) => {
  const failure = (name, fields) => Object.assign(new Error('no'), { name, ...fields });
  const headers = {};

  it.each([
    ["axios's response", { status: 503, headers, data: '' }, 'failed', '503'],
    ["undici's response", { statusCode: 429, headers }, 'failed', '429'],
    ["GitHub's rate limit", { status: 403, headers: { 'retry-after': '1' } }, 'failed', '403'],
    ['a response of 501', { status: 501, headers }, 'failed', '501'],
    ['a response of 403', { status: 403, headers }, 'succeeded', undefined],
    ['data that has a status', { status: 503 }, 'succeeded', undefined],
    [
      "axios's error",
      failure('AxiosError', { response: { status: 502, headers } }),
      'failed',
      '502',
    ],
    ["an SDK's error", failure('APIError', { status: 529, headers }), 'failed', '529'],
    ["an SDK's error for 404", failure('NotFound', { status: 404, headers }), 'failed', 'NotFound'],
    [
      'a class with no name of its own',
      new (class Declined extends Error {})(),
      'failed',
      'Declined',
    ],
  ])('%s', async (_, answer, status, type) => {
    const { attach, read } = backend();
    const policy = noOp();
    attach(policy);
    await policy.executeAndCapture(() =>
      answer instanceof Error ? Promise.reject(answer) : answer,
    );
    for (const histogram of ['call.duration', 'attempt.duration']) {
      const [series] = await read(histogram);
      expect([series.status, series.error_type]).toEqual([status, type]);
    }
  });
});
