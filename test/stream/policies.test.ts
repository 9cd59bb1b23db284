import { bulkhead, cache, circuitBreaker, consecutiveFailures, definePolicy } from 'lorikeet';
import { adaptiveThrottle, dependencyCall, executeStream, failureRate, fallback } from 'lorikeet';
import { handleResult, hedge, logging, partition, retry, timeout, wrap } from 'lorikeet';
import { describe, expect, it, vi } from 'vitest';
import { record, typesOf } from '../support/calls.js';
import { silentLogger } from '../support/catalogue.js';
import { tick, useFakeClock } from '../support/clock.js';
import { BACKENDS } from '../support/metrics.js';
import { collect, consume, fed, giving } from '../support/streams.js';

useFakeClock();
const CUT = new Error('cut');
const cutAfterOne = (policy) =>
  collect(executeStream(policy, () => giving(1, CUT))).catch((error) => error);

it('twenty streams go through a bulkhead of two, two at a time', async () => {
  const [action, slots] = [fed(), bulkhead({ limit: 2, queue: 18 })];
  const calls = Array.from({ length: 20 }, () => consume(executeStream(slots, action)));
  for (let ended = 0; ended < 20; ended++) {
    action.runs[ended].push(ended);
    await tick();
    expect(action.runs).toHaveLength(Math.min(20, ended + 2));
    action.runs[ended].end();
    await tick();
  }
  expect(calls.flatMap(({ items }) => items)).toEqual([...Array(20).keys()]);
});

it('a timeout limits the wait for the commit, and no more', async () => {
  const action = fed();
  const call = consume(executeStream(wrap(timeout(300), retry(), timeout(100)), action));
  await tick(100);
  action.runs[1].push('a');
  await tick(10_000);
  expect([action.runs[0].closed, call.items, call.state]).toEqual([true, ['a'], 'pending']);
});

it('a hedge takes the first stream to commit, and closes the other', async () => {
  const action = fed();
  const call = consume(executeStream(hedge({ delayMs: 10 }), action));
  await tick(10);
  action.runs[1].push('second');
  action.runs[0].push('first');
  await tick();
  expect([call.items, action.runs.map(({ closed }) => closed)]).toEqual([
    ['second'],
    [true, false],
  ]);
});

it("a hedge's own action must commit to win", async () => {
  const [first, elsewhere] = [fed(), fed()];
  const policy = hedge({ delayMs: 10, action: ({ context }) => elsewhere(context) });
  const call = consume(executeStream(policy, first));
  await tick(20);
  first.runs[0].push('a');
  await tick();
  expect([call.items, elsewhere.runs[0].closed]).toEqual([['a'], true]);
});

it("a fallback's items stand in before the commit only, and hold the slots outside it", async () => {
  const slots = bulkhead(1);
  const policy = wrap(slots, fallback({ value: ['x', 'y'] }));
  const stream = executeStream(policy, () => giving(CUT));
  expect([(await stream.next()).value, slots.active]).toEqual(['x', 1]);
  expect([await collect(stream), slots.active]).toEqual([['y'], 0]);
  expect(await cutAfterOne(policy)).toBe(CUT);
});

it('a cache passes', async () => {
  const policy = cache({ ttlMs: 1e6 });
  const read = (item) => collect(executeStream(policy, () => giving(item), { cacheKey: 'k' }));
  expect(await Promise.all([read(1), read(2)])).toEqual([[1], [2]]);
  expect(await read(3)).toEqual([3]);
});

it('predicates on results are not asked', async () => {
  const predicate = vi.fn(() => true);
  const stream = executeStream(retry({ handle: handleResult(predicate) }), () => giving(1));
  expect([await collect(stream), predicate.mock.calls]).toEqual([[1], []]);
});

it('a partition keeps the key of an open stream', async () => {
  const create = vi.fn(() => bulkhead(1));
  const policy = partition({ key: ({ cacheKey }) => cacheKey, create, maxKeys: 1 });
  await executeStream(policy, () => giving(1), { cacheKey: 'a' }).next();
  await policy.execute(() => 1, { cacheKey: 'b' });
  await expect(policy.execute(() => 1, { cacheKey: 'a' })).rejects.toThrow('full');
});

describe('a breaker', () => {
  it('opens on streams that are cut', async () => {
    const breaker = circuitBreaker();
    for (let i = 0; i < 4; i++) await cutAfterOne(breaker);
    expect(breaker.state).toBe('closed');
    await cutAfterOne(breaker);
    expect(breaker.state).toBe('open');
  });

  it('counts a stall, and neither a break nor an abort', async () => {
    const breaker = circuitBreaker({ trip: consecutiveFailures(1) });
    for await (const item of executeStream(breaker, () => giving(1, CUT))) if (item) break;
    const controller = new AbortController();
    await executeStream(breaker, () => giving(1, CUT), { signal: controller.signal }).next();
    controller.abort();
    const action = fed();
    consume(executeStream(breaker, action, { idleMs: 10 }));
    action.runs[0].push(1);
    await tick(9);
    expect(breaker.state).toBe('closed');
    await tick(1);
    expect(breaker.state).toBe('open');
  });

  it('passes a probe at its commit', async () => {
    const breaker = circuitBreaker({ trip: consecutiveFailures(1), breakMs: 10 });
    await cutAfterOne(breaker);
    await tick(10);
    await executeStream(breaker, () => giving(1, 2)).next();
    expect(breaker.state).toBe('closed');
  });

  it.each([
    [99, 'closed'],
    [101, 'open'],
  ])('takes the time to the commit for latency (%i ms)', async (ms, state) => {
    const breaker = circuitBreaker({ trip: failureRate({ minimumCalls: 1, slowCallMs: 100 }) });
    const action = fed();
    consume(executeStream(breaker, action));
    await tick(ms);
    action.runs[0].push(1);
    await tick(5_000);
    action.runs[0].end();
    await tick();
    expect(breaker.state).toBe(state);
  });
});

it('a throttle counts a cut stream as refused', async () => {
  const throttle = adaptiveThrottle({ random: () => 1 });
  for (let i = 0; i < 30; i++) await cutAfterOne(throttle);
  expect(throttle.rejectionRate).toBeGreaterThan(0.5);
});

it('logging and a dependency call report a cut, once', async () => {
  const { policy } = dependencyCall({
    name: 'model',
    execute() {},
    policy: logging({ logger: silentLogger }),
  });
  const events = record(policy);
  await cutAfterOne(policy);
  await tick();
  expect(typesOf(events).sort()).toEqual(['custom', 'dependency-call']);
  expect(events.find(({ status }) => status).status).toBe('failed');
});

it.each(BACKENDS)('%s records one outcome for a stream, at its end', async (_name, backend) => {
  const { attach, read } = backend();
  const [policy, action] = [retry(), fed()];
  attach(policy);
  consume(executeStream(policy, action));
  action.runs[0].push(1);
  await tick(2_000);
  expect(await read('call.duration')).toEqual([]);
  action.runs[0].fail(CUT);
  await tick();
  for (const metric of ['call.duration', 'attempt.duration']) {
    expect(await read(metric)).toMatchObject([{ status: 'failed', count: 1 }]);
  }
});

describe('a custom policy', () => {
  const doubling = () =>
    definePolicy({
      kind: 'doubling',
      async run(next) {
        const items = await next();
        return (async function* () {
          for await (const item of items) yield item * 2;
        })();
      },
    });

  it('may put an iterable of its own around the stream', async () => {
    const slots = bulkhead(1);
    const stream = executeStream(wrap(slots, doubling()), () => giving(1, 2));
    expect([(await stream.next()).value, slots.active]).toEqual([2, 1]);
    expect([await collect(stream), slots.active]).toEqual([[4], 0]);
  });

  it('leaves nothing open when that iterable is stopped in a stall', async () => {
    const [slots, action] = [bulkhead(1), fed()];
    const stream = executeStream(wrap(doubling(), slots), action);
    consume(stream);
    action.runs[0].push(1);
    await tick();
    await stream.return();
    expect([slots.active, action.runs[0].closed]).toEqual([0, true]);
  });

  it('hears through onEnd when a run is over, with or without a stream', async () => {
    const onEnd = vi.fn();
    const policy = definePolicy({ kind: 'own', run: (next) => next({ onEnd }) });
    const stream = executeStream(policy, () => giving(1, CUT));
    await stream.next();
    expect(onEnd).not.toHaveBeenCalled();
    await stream.next().catch(() => {});
    await policy.execute(() => 1);
    expect(onEnd.mock.calls).toEqual([[{ threw: true, error: CUT }], [{ threw: false, value: 1 }]]);
  });

  it('has the streams that it drops closed', async () => {
    const action = fed();
    const twice = definePolicy({
      kind: 'twice',
      run: async (next) => (await Promise.all([next(), next()]))[1],
    });
    const call = consume(executeStream(twice, action));
    action.runs.forEach((run, i) => run.push(i));
    await tick();
    expect([call.items, action.runs.map(({ closed }) => closed)]).toEqual([[1], [true, false]]);
  });
});
