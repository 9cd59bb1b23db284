import { bulkhead, consecutiveFailures, failureRate, reconfigure, timeout, wrap } from 'lorikeet';
import { sharedCircuitBreaker } from 'lorikeet/redis';
import { describe, expect, it, vi } from 'vitest';
import { record, typesOf } from '../support/calls.js';
import { breakers, CIRCUIT_KEY, statesOf, syncAll } from './support/breakers.js';
import {
  countOf,
  ending,
  fail,
  hold,
  ISOLATED,
  OPEN,
  PATIENT,
  repeat,
  settlesAtOnce,
  succeed,
  together,
  until,
  useRedis,
} from './support/harness.js';

const server = useRedis();
const fleetOf = (count, options) => breakers('ioredis', server, count, options);
const stored = async () => JSON.parse(await server.admin.get(CIRCUIT_KEY));

describe('under failureRate', () => {
  it.each([1, 2])(
    'a success that fills the window opens nothing, on %i instances',
    async (size) => {
      const fleet = await fleetOf(size, { trip: failureRate({ minimumCalls: 4 }) });
      await repeat(3, (i) => fail(fleet[i % size]));
      await succeed(fleet.at(-1));
      await syncAll(fleet);
      expect(statesOf(fleet)).toEqual(Array(size).fill('closed'));
      await fail(fleet[0]);
      await syncAll(fleet);
      expect(statesOf(fleet)).toEqual(Array(size).fill('open'));
    },
  );

  it("the quick errors of a fleet's burst open nothing", async () => {
    const fleet = await fleetOf(8, { trip: failureRate() });
    const burst = (breaker) =>
      Array.from({ length: 200 }, (_, i) => (i % 7 === 6 ? fail(breaker) : hold(breaker)));
    const calls = fleet.flatMap(burst);
    await Promise.all(calls.map((call) => call.admitted ?? call));
    await syncAll(fleet);
    expect((await stored()).window.length).toBeGreaterThan(0);
    expect(countOf(statesOf(fleet), 'closed')).toBe(8);
  });

  it('failingForMs opens a lone instance at any rate of calls, and tells the fleet', async () => {
    const [breaker] = await fleetOf(1, { trip: failureRate({ failingForMs: 0 }) });
    await repeat(8, () => fail(breaker));
    await syncAll([breaker]);
    expect((await stored()).state).toBe('open');
  });
});

describe('a call that has waited in a queue', () => {
  async function waiting() {
    const [breaker, other] = await fleetOf(2, { trip: failureRate() });
    const slots = bulkhead({ limit: 1, queue: 1 });
    const blocker = hold(slots);
    const waiter = succeed(wrap(breaker, slots));
    await until(() => slots.queued);
    const wall = Date.now;
    const leave = () => {
      vi.spyOn(Date, 'now').mockImplementation(() => wall() + 1_001);
      void blocker.end();
      return waiter;
    };
    return { breaker, other, leave };
  }

  it('meets the circuit as the fleet has it now, though its instance was idle', async () => {
    const { other, leave } = await waiting();
    await other.isolate();
    expect(await leave()).toBe(ISOLATED);
  });

  it('is counted once', async () => {
    const { breaker, leave } = await waiting();
    expect(await leave()).toBe('ok');
    await breaker.sync();
    expect((await stored()).window).toMatchObject([{ calls: 1 }]);
  });
});

it('a timeout while Redis is asked is no mark against the dependency', async () => {
  const silent = () => new Promise(() => {});
  const redis = { eval: silent, evalsha: silent };
  const trip = consecutiveFailures(1);
  const [outer] = await fleetOf(1, { trip });
  await outer.sync();
  const inner = sharedCircuitBreaker({ redis, name: 'inner', commandTimeoutMs: 2_000 });
  expect(await ending(wrap(timeout(20), outer, inner).execute(() => 1))).toBe('LORIKEET_TIMEOUT');
  expect(outer.state).toBe('closed');
});

describe('under observeOnly', () => {
  const refusals = (events) => events.filter(({ type }) => type === 'rejected');

  it("a new instance's first call runs at once, and is reported when the fleet's state is known", async () => {
    const [breaker, other] = await fleetOf(2, { observeOnly: true });
    await other.isolate();
    const events = record(breaker);
    const call = succeed(breaker);
    expect([await settlesAtOnce(call), await call]).toEqual([true, 'ok']);
    await breaker.sync();
    expect(await succeed(breaker)).toBe('ok');
    expect(refusals(events)).toMatchObject(
      Array(2).fill({ observeOnly: true, error: { code: ISOLATED } }),
    );
  });

  it("only the call that has the fleet's lease counts as a probe", async () => {
    const open = { state: 'open', openUntil: Date.now() - 1, breakMs: 60_000, breaks: 1 };
    const circuit = { lorikeet: 1, epoch: 'e', commandAt: '0', ...open };
    await server.admin.set(CIRCUIT_KEY, JSON.stringify(circuit));
    const fleet = await fleetOf(2, { observeOnly: true });
    await syncAll(fleet);
    const events = record(fleet[1]);
    const probe = hold(fleet[0]);
    expect(await settlesAtOnce(probe.admitted)).toBe(true);
    await fleet[0].sync();
    expect(await fail(fleet[1])).toBe('failed');
    await syncAll(fleet);
    expect([statesOf(fleet), refusals(events).length]).toEqual([['half-open', 'half-open'], 1]);
    await probe.end();
    await syncAll(fleet);
    expect(statesOf(fleet)).toEqual(['closed', 'closed']);
    expect(typesOf(events)).not.toContain('break');
  });

  it('it rejects calls once that is switched off', async () => {
    const [breaker] = await fleetOf(1, { observeOnly: true });
    expect(await repeat(7, () => fail(breaker))).toEqual(Array(7).fill('failed'));
    reconfigure(breaker, { db: { observeOnly: false } });
    expect(await succeed(breaker)).toBe(OPEN);
  });
});

describe('reconfigured', () => {
  it("it checks the fleet's counts so far against the new trip", async () => {
    const fleet = await fleetOf(2, { trip: failureRate({ minimumCalls: 50 }) });
    await together(6, (i) => fail(fleet[i % 2]));
    await syncAll(fleet);
    reconfigure(fleet[0], { db: { trip: { minimumCalls: 7 }, breakMs: [30_000] } });
    await fail(fleet[0]);
    await syncAll(fleet);
    expect([statesOf(fleet), (await stored()).breakMs]).toEqual([['open', 'open'], 30_000]);
  });

  it('to another kind of trip, it opens as that kind does', async () => {
    const fleet = await fleetOf(3, { trip: failureRate() });
    await syncAll(fleet);
    reconfigure(fleet[0], { db: { trip: { kind: 'consecutiveFailures', failures: 2 } } });
    await repeat(2, () => fail(fleet[0]));
    await syncAll(fleet);
    expect(statesOf(fleet)).toEqual(['open', 'open', 'open']);
  });

  it('to another kind and back, it has no streak that a success has ended meanwhile', async () => {
    const [breaker] = await fleetOf(1, { trip: consecutiveFailures(3) });
    await repeat(2, () => fail(breaker));
    await breaker.sync();
    reconfigure(breaker, { db: { trip: { kind: 'failureRate' } } });
    await succeed(breaker);
    await breaker.sync();
    reconfigure(breaker, { db: { trip: { kind: 'consecutiveFailures', failures: 3 } } });
    await fail(breaker);
    await syncAll([breaker]);
    expect(breaker.state).toBe('closed');
  });

  it.each([
    [{ prefix: 'other:' }, 'db.prefix cannot change in place'],
    [{ probes: 0 }, 'db.probes must be'],
  ])('it refuses %o by name', (change, message) => {
    const breaker = sharedCircuitBreaker({ redis: server.admin, name: 'db', ...PATIENT });
    expect(() => reconfigure(breaker, { db: change })).toThrow(message);
  });
});
