import {
  consecutiveFailures,
  executeStream,
  failover,
  failureRate,
  IsolatedCircuitError,
  policiesIn,
  RateLimitRejectedError,
  reconfigure,
  retry,
  timeout,
  waitAndRetry,
  wrap,
} from 'lorikeet';
import { describe, expect, test, vi } from 'vitest';
import { record, track } from '../../support/calls.js';
import { tick, useFakeClock } from '../../support/clock.js';
import { asksFor, count, down, hang, regions, sleep, takes } from './support.js';

useFakeClock();

const trip = consecutiveFailures(1);
const breakerOf = (policy, target) =>
  policiesIn(policy, 'circuitBreaker').find(({ key }) => key === target).policy;

describe('a target that keeps failing', () => {
  test('is ejected, probed after the break, and brought back, with no timer', async () => {
    const { policy, does, calls, visited } = regions({ name: 'db' }, { a: down });
    const events = record(policy);
    await calls(7);
    expect(visited()).toBe('abababababbb');
    expect(vi.getTimerCount()).toBe(0);
    await tick(5000);
    await calls(2);
    expect(visited()).toBe('abb');
    delete does.a;
    await tick(5000);
    expect(await calls(2)).toEqual(['a', 'a']);
    const changes = events.filter((event) => event.policy === 'db:a' && event.target === 'a');
    expect(changes.map(({ type }) => type).join()).toBe('break,half-open,break,half-open,reset');
  });

  test('gets one probe at a time, and another if that is cancelled or overdue', async () => {
    const { policy, does, call, calls, visited } = regions({ trip }, { a: down });
    await call();
    await tick(5000);
    does.a = hang;
    const controller = new AbortController();
    void call(policy, { signal: controller.signal });
    await calls(2);
    expect(visited()).toBe('ababb');
    controller.abort();
    void call();
    await call();
    await tick(5000);
    void call();
    expect(visited()).toBe('aba');
  });

  test('is not where a call goes that has failed elsewhere', async () => {
    const { policy, call, visited } = regions({}, { b: down, c: down });
    reconfigure(policy, { 'failover:a': { trip: { failures: 1 } } });
    await policy.execute(() => down()).catch(() => {});
    await call();
    expect(visited()).toBe('bc');
  });

  test('may be one that is slow, whose result is still returned', async () => {
    const slow = failureRate({ minimumCalls: 1, slowCallMs: 50 });
    const { call, states } = regions({ trip: slow }, { a: takes(60) });
    const result = track(call());
    await tick(60);
    expect([result.value, states()[0]]).toEqual(['a', 'open']);
  });
});

describe('when every target is ejected', () => {
  test('each call goes to one, in turn, and the first to succeed is back at once', async () => {
    const { policy, does, calls, visited, states } = regions(
      { trip },
      { a: down, b: down, c: down },
    );
    await calls(1);
    visited();
    const events = record(policy);
    await calls(4);
    expect(visited()).toBe('abca');
    expect(events.filter(({ type }) => type === 'break')).toEqual([]);
    delete does.c;
    await calls(4);
    expect([visited(), states()]).toEqual(['bccc', ['open', 'open', 'closed']]);
  });

  test('a success does not undo an isolation that came meanwhile', async () => {
    const { policy, does, call, states } = regions({ trip, targets: ['a'] }, { a: down });
    await call();
    does.a = takes(10);
    void call();
    breakerOf(policy, 'a').isolate();
    await tick(10);
    expect(states()).toEqual(['isolated']);
  });
});

describe('a Retry-After', () => {
  test('ejects that target for so long, and the call moves at once', async () => {
    const { does, call, visited } = regions({}, { a: asksFor(30) });
    expect(await call()).toBe('b');
    delete does.a;
    await tick(29_999);
    await call();
    await tick(1);
    await call();
    expect(visited()).toBe('abba');
  });

  test('is one break, however many calls in flight hear it', async () => {
    const { policy, call } = regions({}, { a: asksFor(30) });
    const events = record(policy);
    await Promise.all([call(), call(), call()]);
    expect(events.filter(({ type }) => type === 'break')).toMatchObject([{ breakMs: 30_000 }]);
  });

  test('ejects a target for a day at most', async () => {
    const { call } = regions({ targets: ['a'] }, { a: asksFor(1e9) });
    await call();
    expect((await call()).retryAfterMs).toBe(86_400_000);
  });

  test('from every target rejects calls until the first wait ends, which a retry waits for', async () => {
    const does = { a: asksFor(3), b: asksFor(2), c: asksFor(4) };
    const { policy, call, visited } = regions({}, does);
    expect((await call()).status).toBe(429);
    const refusal = await call();
    expect(refusal).toBeInstanceOf(RateLimitRejectedError);
    expect(refusal.retryAfterMs).toBe(2000);
    delete does.b;
    const result = track(call(wrap(waitAndRetry({ retries: 1, delayMs: 0 }), policy)));
    await tick(3000);
    expect([result.value, visited()]).toEqual(['b', 'abcb']);
  });

  test.each([
    ['failed', down, 10],
    ['asked for less', asksFor(2), 2000],
  ])('does not hold a retry back from a target that %s', async (_name, fault, waitMs) => {
    const { policy, call, does, visited } = regions(
      { targets: ['a', 'b'] },
      { a: fault, b: asksFor(3600) },
    );
    const result = track(call(wrap(waitAndRetry({ retries: 1, delayMs: 10 }), policy)));
    await tick(waitMs - 1);
    expect(visited()).toBe('ab');
    delete does.a;
    await tick(1);
    expect(result.value).toBe('a');
  });

  test('is obeyed when an ejected target is the only other choice', async () => {
    const { calls, visited } = regions({ trip, targets: ['a', 'b'] }, { a: asksFor(9), b: down });
    await calls(3);
    expect(visited()).toBe('abbb');
  });
});

describe('an operator', () => {
  test('can isolate a target by its name, and bring it back', async () => {
    const { policy, call } = regions();
    const events = record(wrap(retry(), policy));
    breakerOf(policy, 'a').isolate();
    expect(events).toMatchObject([{ type: 'break', state: 'isolated', target: 'a' }]);
    expect(await call()).toBe('b');
    breakerOf(policy, 'a').reset();
    expect(await call()).toBe('a');
  });

  test('who isolates every target stops all calls', async () => {
    const { policy, call, visited } = regions();
    for (const entry of policiesIn(policy, 'circuitBreaker')) entry.policy.isolate();
    expect(await call()).toBeInstanceOf(IsolatedCircuitError);
    expect(visited()).toBe('');
  });

  test('sees positions and never the targets, unless they are given names', async () => {
    const policy = failover({ targets: ['postgres://me:secret@a', 'postgres://me:secret@b'] });
    const events = record(policy);
    await policy.execute((context) => policy.targetOf(context).endsWith('a') && down('it'));
    expect(policy.describe().state.targets).toEqual([
      { name: '0', state: 'closed', active: 0, served: 0 },
      { name: '1', state: 'closed', active: 0, served: 1 },
    ]);
    expect(JSON.stringify([policy.describe(), events])).not.toContain('secret');
  });

  test('can change the settings in place, for later targets too', async () => {
    const { policy, calls, visited, states } = regions(
      { create: () => timeout(1000) },
      { a: down },
    );
    await calls(1);
    reconfigure(policy, { failover: { trip: { failures: 2 }, breakMs: 100 }, timeout: { ms: 5 } });
    await calls(1);
    expect(states()[0]).toBe('open');
    await tick(100);
    expect(states()[0]).toBe('half-open');

    policy.setTargets(['c', 'd']);
    reconfigure(policy, { failover: { pick: 'weighted' } });
    visited();
    await calls(4);
    expect(count(visited(), 'd')).toBe(2);
    const ofNewcomer = policiesIn(policy).filter(({ key }) => key === 'd');
    expect(ofNewcomer.map((entry) => entry.policy.describe().settings)).toMatchObject([
      { trip: { failures: 2 }, breakMs: 100 },
      { ms: 5 },
    ]);
    expect(() => reconfigure(policy, { failover: { pick: 'best' } })).toThrow('failover.pick must');
  });
});

describe('a stream', () => {
  const gives = (items, failure) =>
    async function* () {
      yield* items;
      if (failure) throw failure;
    };
  async function read(stream) {
    const items = [];
    try {
      for await (const item of stream) items.push(item);
    } catch (error) {
      items.push(error.message);
    }
    return items;
  }

  test('moves before its first item, and occupies its target to the end', async () => {
    const does = { a: gives([], new Error('cut')), b: gives([1, 2]) };
    const { policy, action, active } = regions({}, does);
    const stream = executeStream(policy, action);
    expect((await stream.next()).value).toBe(1);
    expect(active()).toEqual([0, 1, 0]);
    expect(await read(stream)).toEqual([2]);
    expect(active()).toEqual([0, 0, 0]);
  });

  test('stays after its first item, and records one outcome at its end', async () => {
    const options = { trip: consecutiveFailures(2) };
    const { policy, action, visited, states } = regions(options, {
      a: gives([1], new Error('cut')),
    });
    expect(await read(executeStream(policy, action))).toEqual([1, 'cut']);
    expect(states()[0]).toBe('closed');
    await read(executeStream(policy, action));
    expect([visited(), states()[0]]).toEqual(['aa', 'open']);
  });

  test('resumes on another target', async () => {
    const { policy, action } = regions({}, { a: gives([1], new Error('cut')), b: gives([2]) });
    const stream = executeStream(wrap(retry(1), policy), action, { resume: true });
    expect(await read(stream)).toEqual([1, 2]);
  });

  test('is timed to its first item', async () => {
    async function* a() {
      yield await sleep(20);
      yield await sleep(500);
    }
    const { policy, action } = regions({ targets: ['a'], pick: 'fastest' }, { a });
    void read(executeStream(policy, action));
    await tick(520);
    expect(policy.describe().state.targets).toMatchObject([{ latencyMs: 20, active: 0 }]);
  });
});
