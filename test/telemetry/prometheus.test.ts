import client from 'prom-client';
import { expect, it, onTestFinished, vi } from 'vitest';
import { bulkhead, circuitBreaker, noOp, retry, wrap } from 'lorikeet';
import { prometheus } from 'lorikeet/telemetry';
import { failing } from '../support/calls.js';

const namesIn = (registry) => registry.getMetricsAsArray().map((metric) => metric.name);

it('exposes each metric under its name and type', async () => {
  const registry = new client.Registry();
  const policy = wrap({ name: 'api' }, retry(1), circuitBreaker(), bulkhead(5));
  prometheus(policy, { client, registry });
  await policy.executeAndCapture(failing());
  const lines = (await registry.metrics()).split('\n');
  expect(lines.filter((line) => line.startsWith('# TYPE'))).toEqual([
    '# TYPE lorikeet_call_duration_seconds histogram',
    '# TYPE lorikeet_attempt_duration_seconds histogram',
    '# TYPE lorikeet_queue_duration_seconds histogram',
    '# TYPE lorikeet_events_total counter',
    '# TYPE lorikeet_circuit_state gauge',
    '# TYPE lorikeet_bulkhead_active gauge',
    '# TYPE lorikeet_bulkhead_queued gauge',
    '# TYPE lorikeet_bulkhead_limit gauge',
    '# TYPE lorikeet_rate_limit_queued gauge',
    '# TYPE lorikeet_gate_state gauge',
    '# TYPE lorikeet_gate_active gauge',
    '# TYPE lorikeet_gate_queued gauge',
  ]);
  expect(lines).toContain(
    'lorikeet_events_total{pipeline="api",policy="retry",event="retry",error_type="Error"} 1',
  );
  expect(namesIn(client.register)).toEqual([]);
});

it.each([
  ['shop_', 'shop_events_total'],
  ['shop', 'shop_events_total'],
  ['', 'events_total'],
])('takes the prefix %j', (prefix, name) => {
  const registry = new client.Registry();
  prometheus(noOp(), { client, registry });
  prometheus(noOp(), { client, registry, prefix });
  expect(namesIn(registry)).toEqual(expect.arrayContaining([name, 'lorikeet_events_total']));
});

it("uses the client's global registry by default", () => {
  onTestFinished(() => client.register.clear());
  prometheus(noOp(), { client });
  expect(namesIn(client.register)).toContain('lorikeet_events_total');
});

it('shares a registry and a policy with another copy of the package', async () => {
  vi.resetModules();
  const copy = await import('lorikeet/telemetry');
  expect(copy.prometheus).not.toBe(prometheus);
  const [registry, policy] = [new client.Registry(), circuitBreaker()];
  const detach = prometheus(policy, { client, registry, name: 'one' });
  copy.prometheus(policy, { client, registry, name: 'two' });
  detach();
  await policy.execute(() => 1);
  const text = await registry.metrics();
  expect(text).toContain('_call_duration_seconds_count{pipeline="two",status="succeeded"} 1');
  expect(text).toContain('_state{pipeline="two",policy="circuitBreaker",state="closed"} 1');
  expect(text).not.toContain('"one"');
});

it('registers anew after the registry was cleared', async () => {
  const [registry, policy] = [new client.Registry(), noOp()];
  prometheus(noOp(), { client, registry });
  registry.clear();
  prometheus(policy, { client, registry });
  await policy.execute(() => 1);
  expect(await registry.metrics()).toContain('call_duration_seconds_count{pipeline="noOp"');
});

it("registers nothing if one of its names is the application's", () => {
  const registry = new client.Registry();
  new client.Counter({ name: 'shop_events_total', help: 'Sales.', registers: [registry] });
  expect(() => prometheus(noOp(), { client, registry, prefix: 'shop_' })).toThrow(
    'prometheus: the registry already has a shop_events_total; give another prefix',
  );
  expect(namesIn(registry)).toEqual(['shop_events_total']);
});

it('works with an OpenMetrics registry, also after a scrape', async () => {
  const registry = new client.Registry(client.Registry.OPENMETRICS_CONTENT_TYPE);
  const policy = retry(0);
  prometheus(noOp(), { client, registry });
  await registry.metrics();
  prometheus(policy, { client, registry });
  await policy.executeAndCapture(failing());
  expect(await registry.metrics()).toContain('\nlorikeet_events_total{pipeline="retry"');
});

it('keeps odd characters in a name as text', async () => {
  const registry = new client.Registry();
  const policy = circuitBreaker({ name: 'a"} 1\nforged{b="\\' });
  prometheus(policy, { client, registry });
  await policy.execute(() => 1);
  const text = await registry.metrics();
  expect(text).toContain(String.raw`pipeline="a\"} 1\nforged{b=\"\\"`);
  expect(text).not.toMatch(/^forged/m);
});
