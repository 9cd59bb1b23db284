import { describe, expect, it } from 'vitest';
import {
  circuitBreaker,
  consecutiveFailures,
  failover,
  logging,
  partition,
  policiesIn,
  resilientFetch,
  wrap,
} from 'lorikeet';
import { logEvents, openTelemetry } from 'lorikeet/telemetry';
import { failing, record } from '../support/calls.js';
import { tick, useFakeClock } from '../support/clock.js';
import { plainLogger } from '../support/loggers.js';
import { BACKENDS } from '../support/metrics.js';
import { serve } from '../support/server.js';
import { realTracer } from '../support/tracer.js';

const breaker = () => circuitBreaker({ trip: consecutiveFailures(1), breakMs: 1_000 });
const byTenant = (options?) =>
  partition({ key: (context) => context.get('tenant'), create: breaker, ...options });
const as = (tenant) => ({ data: { tenant } });
const nameOf = (key) => `tenant ${key}`;

/** Attaches a logger and a tracer. Each list that it gives has `[event, partition]` pairs. */
function watch(source) {
  const [{ logger, lines }, { tracer, spans }] = [plainLogger(), realTracer()];
  logEvents(source, logger);
  openTelemetry(source, { tracer });
  const spanEvents = () => spans().flatMap((span) => span.events);
  return {
    lines,
    logged: () => lines.map((line) => [line.event, line.partition]),
    traced: () =>
      spanEvents().map(({ name, attributes }) => [
        name.replace('lorikeet.', '').replace('_', '-'),
        attributes['lorikeet.partition.name'],
      ]),
    everything: () => JSON.stringify([lines, spanEvents(), spans().map((span) => span.attributes)]),
  };
}

describe('a partition', () => {
  useFakeClock();

  it('names the key of a circuit that opens, rejects, half-opens and closes', async () => {
    const policy = byTenant({ nameOf });
    const { logged, traced } = watch(policy);
    await policy.executeAndCapture(failing(), as('a'));
    await policy.executeAndCapture(failing(), as('b'));
    await policy.executeAndCapture(() => 1, as('a'));
    await tick(1_000);
    await policy.execute(() => 1, as('b'));
    const expected = [
      ['break', 'tenant a'],
      ['break', 'tenant b'],
      ['rejected', 'tenant a'],
      ['half-open', 'tenant b'],
      ['reset', 'tenant b'],
    ];
    expect(logged()).toEqual(expected);
    expect(traced()).toEqual(expected);
  });

  it.each(['secret', 'https://user:secret@example.com', 'https://example.com/?token=secret'])(
    'shows nothing of the key %s',
    async (key) => {
      const policy = byTenant();
      const { logged, everything } = watch(policy);
      await policy.executeAndCapture(failing(), as(key));
      policiesIn(policy, 'circuitBreaker')[0].policy.isolate();
      expect(logged()).toEqual([
        ['break', undefined],
        ['break', undefined],
      ]);
      expect(everything()).not.toContain('secret');
    },
  );

  it('names the key of a circuit that is isolated and reset outside any call', async () => {
    const policy = wrap(byTenant({ nameOf, create: () => wrap(breaker()) }));
    const { logged } = watch(policy);
    const events = record(policy);
    for (const tenant of 'abc') await policy.execute(() => 1, as(tenant));
    const { policy: second } = policiesIn(policy, 'circuitBreaker')[1];
    second.isolate();
    second.reset();
    expect(logged()).toEqual([
      ['break', 'tenant b'],
      ['reset', 'tenant b'],
    ]);
    expect(Object.keys(events[1])).toEqual(['type', 'policy', 'pipeline', 'context']);
  });

  it('names no key for an isolated circuit that several keys share, or that is outside', async () => {
    const [outside, shared] = [breaker(), breaker()];
    const policy = wrap(outside, byTenant({ nameOf, create: () => shared }));
    const { logged } = watch(policy);
    for (const tenant of 'ab') await policy.execute(() => 1, as(tenant));
    shared.isolate();
    outside.isolate();
    await policy.executeAndCapture(() => 1, as('a'));
    expect(logged()).toEqual([
      ['break', undefined],
      ['break', undefined],
      ['rejected', undefined],
    ]);
  });

  it('shows the nearest key that has a name, in a call and outside one', async () => {
    const hidden = () => partition({ key: () => 'secret', create: breaker });
    const policy = byTenant({ nameOf, create: hidden });
    const { logged } = watch(policy);
    await policy.executeAndCapture(failing(), as('a'));
    policiesIn(policy, 'circuitBreaker')[0].policy.reset();
    expect(logged()).toEqual([
      ['break', 'tenant a'],
      ['reset', 'tenant a'],
    ]);
  });

  it("gives both the key and the target of a failover's circuit", async () => {
    const create = () =>
      failover({ targets: ['north'], nameOf: String, trip: consecutiveFailures(1) });
    const policy = byTenant({ nameOf, create });
    const { lines } = watch(policy);
    await policy.executeAndCapture(failing(), as('a'));
    expect(lines[0]).toMatchObject({ event: 'break', partition: 'tenant a', target: 'north' });
  });

  it('gives its key to a logging policy inside it', async () => {
    const { logger, lines } = plainLogger();
    const policy = wrap(logging({ logger }), byTenant({ nameOf }), logging({ logger }));
    await policy.executeAndCapture(failing(), as('a'));
    expect(lines.map((line) => line.partition)).toEqual(['tenant a', undefined]);
  });

  it.each(BACKENDS)('puts no key in a label of %s', async (_name, backend) => {
    const { attach, read } = backend();
    const policy = byTenant({ nameOf });
    attach(policy);
    await policy.executeAndCapture(failing(), as('a'));
    for (const metric of ['call.duration', 'queue.duration', 'events', 'circuit.state']) {
      const series = await read(metric);
      expect(series).not.toEqual([]);
      expect(JSON.stringify(series)).not.toContain('tenant');
    }
  });
});

it('names the origin whose circuit a resilient client opens, and no more of the URL', async () => {
  const [healthy, broken] = await Promise.all(
    [200, 500].map((status) => serve((_request, response) => response.writeHead(status).end())),
  );
  const fetch = resilientFetch({
    retry: false,
    circuitBreaker: { trip: consecutiveFailures(1), breakMs: 600_000 },
  });
  const { logged, traced, everything } = watch(fetch);
  await fetch(healthy.url);
  await fetch(`${broken.url}/secret?token=secret`);
  await expect(fetch(`${broken.url}/secret`)).rejects.toMatchObject({ name: 'BrokenCircuitError' });
  const inCalls = [
    ['break', broken.url],
    ['rejected', broken.url],
  ];
  expect(traced()).toEqual(inCalls);
  policiesIn(fetch, 'circuitBreaker')[0].policy.isolate();
  expect(logged()).toEqual([...inCalls, ['break', healthy.url]]);
  expect(everything()).not.toContain('secret');
});
