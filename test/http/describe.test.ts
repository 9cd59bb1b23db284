import {
  noOp,
  partition,
  policiesIn,
  reconfigure,
  resilientFetch,
  standardHttpPolicy,
} from 'lorikeet';
import { prometheus } from 'lorikeet/telemetry';
import client from 'prom-client';
import { expect, it, vi } from 'vitest';

const partitionOf = (policy, name = 'origins') =>
  policy.describe().policies.find((layer) => layer.name === name);
const settingsOf = ({ policies }) =>
  Object.fromEntries(policies.map(({ kind, settings }) => [kind, settings]));
const fetch = async () => new Response();

it("shows each origin's bulkhead and breaker before any call", () => {
  const { template, ...released } = partitionOf(standardHttpPolicy({ bulkhead: 7 }));
  expect(released).toEqual({
    kind: 'partition',
    name: 'origins',
    settings: { maxKeys: 1_000 },
    state: { keys: 0 },
    policies: [],
  });
  expect(template.policies).toMatchObject([
    { kind: 'bulkhead', settings: { limit: 7, queue: 10_000 } },
    { kind: 'circuitBreaker', settings: { trip: { threshold: 0.9 } } },
  ]);
  expect(template.policies.map(({ state }) => state)).toEqual([{}, {}]);
});

it.each([
  ['circuitBreaker', 'bulkhead'],
  ['bulkhead', 'circuitBreaker'],
])('shows no %s if that is turned off', (off, left) => {
  const { template } = partitionOf(standardHttpPolicy({ [off]: false }));
  expect(Object.keys(settingsOf(template))).toEqual([left]);
});

it("shows each account's adaptive rate limit", () => {
  const policy = standardHttpPolicy({ adaptiveRateLimit: { queue: 5 } });
  reconfigure(policy, { adaptiveRateLimit: { maxWaitMs: 9 } });
  expect(partitionOf(policy, 'quotas').template).toMatchObject({
    kind: 'adaptiveRateLimit',
    settings: { queue: 5, maxWaitMs: 9 },
  });
});

it('shows what reconfigure has changed, which is what the next origin gets', async () => {
  const api = resilientFetch({ fetch });
  reconfigure(api.policy, { bulkhead: { limit: 3 } });
  expect(settingsOf(partitionOf(api.policy).template).bulkhead.limit).toBe(3);
  await api('https://a.test/');
  reconfigure(api.policy, { circuitBreaker: { trip: { threshold: 0.4 } } });
  const { template } = partitionOf(api.policy);
  expect(settingsOf(template)).toMatchObject({
    bulkhead: { limit: 3 },
    circuitBreaker: { trip: { threshold: 0.4, minimumCalls: 50 } },
  });
  await api('https://b.test/');
  expect(partitionOf(api.policy).policies.map(settingsOf)).toEqual([
    settingsOf(template),
    settingsOf(template),
  ]);
});

it('adds no circuit for policiesIn or the gauges to count', async () => {
  const api = resilientFetch({ fetch });
  const registry = new client.Registry();
  prometheus(api.policy, { client, registry });
  const before = await registry.metrics();
  api.policy.describe();
  expect(policiesIn(api.policy, 'circuitBreaker')).toEqual([]);
  expect(await registry.metrics()).toBe(before);
  expect(before).not.toMatch(/^\w*circuit\w*\{/m);
  await api('https://a.test/');
  expect(await registry.metrics()).toMatch(/^\w*circuit\w*\{/m);
});

it("does not call the create of a user's partition", () => {
  const create = vi.fn(() => noOp());
  expect(partition({ key: () => 'a', create }).describe()).not.toHaveProperty('template');
  expect(create).not.toHaveBeenCalled();
});
