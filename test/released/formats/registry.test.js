import client from 'prom-client';
import { expect, it, vi } from 'vitest';
import { DIRECTIONS, succeed, today } from './builds.js';

it.each(DIRECTIONS)('shares a Prometheus registry, %s', async (_direction, first, second) => {
  const reported = vi.spyOn(console, 'error');
  const registry = new client.Registry();
  for (const [name, build] of Object.entries({ first, second })) {
    const policy = build.bulkhead({ name, limit: 1 });
    build.prometheus(policy, { client, registry });
    await succeed(policy);
  }
  const text = await registry.metrics();
  expect(text).toContain('call_duration_seconds_count{pipeline="first",status="succeeded"} 1');
  expect(text).toContain('call_duration_seconds_count{pipeline="second",status="succeeded"} 1');
  // The build that attaches first makes the metrics, and the release has none for queues.
  expect(text.includes('queue_duration_seconds_count{pipeline="first"')).toBe(first === today);
  expect(reported).not.toHaveBeenCalled();
});
