import { consecutiveFailures, failureRate } from 'lorikeet';
import { describe, expect, it, vi } from 'vitest';
import { held, record, typesOf } from '../support/calls.js';
import { breakers, CIRCUIT_KEY, statesOf, syncAll } from './support/breakers.js';
import {
  CLIENTS,
  connect,
  ending,
  fail,
  OPEN,
  repeat,
  sleep,
  succeed,
  until,
  useRedis,
} from './support/harness.js';

const server = useRedis();

describe.each(CLIENTS)('a shared breaker on %s', (kind) => {
  const fleetOf = (count, options) => breakers(kind, server, count, options);

  describe('under consecutiveFailures', () => {
    it('opens here at once and then everywhere when one instance has a streak', async () => {
      const [a, b] = await fleetOf(2);
      await succeed(b);
      const [eventsA, eventsB] = [record(a), record(b)];
      expect(await repeat(6, () => fail(a))).toEqual([...Array(5).fill('failed'), OPEN]);
      await syncAll([a, b]);
      const error = await b.execute(() => 1).catch((e) => e);
      expect(error.code).toBe(OPEN);
      expect(error.retryAfterMs).toBeGreaterThan(30_000);
      expect(error.retryAfterMs).toBeLessThanOrEqual(61_000);
      expect(typesOf(eventsA)).toEqual(['break', 'rejected']);
      expect(eventsA[0].outcome.error.message).toBe('boom');
      expect(typesOf(eventsB)).toEqual(['break', 'rejected']);
      expect(eventsB[0]).toMatchObject({ state: 'open', breakMs: 60_000, outcome: undefined });
    });

    it('adds up the failures of different instances, and opens on the fifth', async () => {
      const fleet = await fleetOf(5);
      for (const breaker of fleet.slice(1)) await fail(breaker);
      await syncAll(fleet);
      expect(statesOf(fleet)).toEqual(Array(5).fill('closed'));
      await fail(fleet[0]);
      await until(() => fleet[0].state === 'open');
      await syncAll(fleet);
      expect(statesOf(fleet)).toEqual(Array(5).fill('open'));
    });

    it('ends the streak at a success anywhere', async () => {
      const [a, b, c] = await fleetOf(3);
      await repeat(4, () => fail(a));
      await a.sync();
      await sleep(300);
      await succeed(b);
      await b.sync();
      await repeat(4, () => fail(c));
      await sleep(500);
      await syncAll([a, b, c]);
      expect(statesOf([a, b, c])).toEqual(['closed', 'closed', 'closed']);
    });

    it('counts a streak although older successes are reported in the middle of it', async () => {
      const [a, b] = await fleetOf(2);
      for (const breaker of [a, b]) await repeat(3, () => succeed(breaker));
      await sleep(150);
      await repeat(3, () => fail(a));
      await repeat(3, () => fail(b));
      await until(() => statesOf([a, b]).includes('open'));
      await syncAll([a, b]);
      expect(statesOf([a, b])).toEqual(['open', 'open']);
    });

    it('is not tripped by failures that outrun the successes between them', async () => {
      const fleet = await fleetOf(8);
      const opened = vi.fn();
      for (const breaker of fleet) breaker.subscribe((e) => e.type === 'break' && opened());
      await repeat(60, async () => {
        for (const breaker of fleet) await succeed(breaker).then(() => fail(breaker));
        await sleep(5);
      });
      // The last failures came too close together for any clock to tell that they were no streak.
      await sleep(50);
      await succeed(fleet[0]);
      await sleep(600);
      await syncAll(fleet);
      expect(opened).not.toHaveBeenCalled();
    });

    it('gives one break per instance when several trip together', async () => {
      const fleet = await fleetOf(4, { trip: consecutiveFailures(1) });
      await syncAll(fleet);
      const events = fleet.map(record);
      await Promise.all(fleet.map(fail));
      await syncAll(fleet);
      expect(events.map(typesOf)).toEqual(Array(4).fill(['break']));
      expect(JSON.parse(await server.admin.get(CIRCUIT_KEY)).breaks).toBe(1);
    });

    it('ignores a call that began before the last change of state', async () => {
      const [a, b] = await fleetOf(2, { trip: consecutiveFailures(1) });
      const action = held();
      const slow = ending(a.execute(action));
      await until(() => action.runs.length);
      await fail(b);
      await b.reset();
      await a.sync();
      action.runs[0].reject(new Error('late'));
      await slow;
      await syncAll([a, b]);
      expect(statesOf([a, b])).toEqual(['closed', 'closed']);
    });

    it('reports a breakMs that throws after the call has ended, and stays closed', async () => {
      const report = vi.spyOn(console, 'error').mockImplementation(() => {});
      const fleet = await fleetOf(2, { trip: consecutiveFailures(2), breakMs: () => NaN });
      for (const breaker of fleet) await fail(breaker);
      await until(() => report.mock.calls.length);
      expect(report.mock.calls[0][1].message).toMatch(
        /sharedCircuitBreaker: the result of breakMs/,
      );
      expect(statesOf(fleet)).toEqual(['closed', 'closed']);
    });
  });

  describe.each([{ windowMs: 60_000 }, { windowCalls: 100 }])('under failureRate(%o)', (window) => {
    const trip = failureRate({ ...window, minimumCalls: 20 });

    it('opens at the threshold, though no instance has seen minimumCalls', async () => {
      const fleet = await fleetOf(4, { trip });
      await repeat(10, (i) => succeed(fleet[i % 4]));
      await repeat(9, (i) => fail(fleet[i % 4]));
      await syncAll(fleet);
      expect(statesOf(fleet)).toEqual(Array(4).fill('closed'));
      await fail(fleet[0]);
      await syncAll(fleet);
      expect(statesOf(fleet)).toEqual(Array(4).fill('open'));
    });

    it('stops a sick instance alone, even if it makes most of the calls', async () => {
      const [sick, ...healthy] = await fleetOf(4, { trip });
      for (const breaker of healthy) await succeed(breaker);
      expect((await repeat(500, () => fail(sick))).indexOf(OPEN)).toBe(20);
      await syncAll([sick, ...healthy]);
      expect(sick.state).toBe('open');
      expect(await Promise.all(healthy.map((b) => succeed(b)))).toEqual(['ok', 'ok', 'ok']);
    });

    it('stays closed when a sick instance and stray failures are under the threshold', async () => {
      const [sick, ...healthy] = await fleetOf(4, { trip });
      await repeat(60, (i) => (i % 20 ? succeed : fail)(healthy[i % 3]));
      await syncAll(healthy);
      await repeat(500, () => fail(sick));
      await syncAll([sick, ...healthy]);
      expect(statesOf([sick, ...healthy])).toEqual(['open', 'closed', 'closed', 'closed']);
    });

    it('opens for all once a second instance confirms the failures', async () => {
      const fleet = await fleetOf(4, { trip });
      await syncAll(fleet);
      await repeat(20, () => fail(fleet[0]));
      await syncAll(fleet);
      await fail(fleet[1]);
      await syncAll(fleet);
      expect(statesOf(fleet)).toEqual(Array(4).fill('open'));
    });

    it("shares the only instance's break with one that starts later", async () => {
      const [first, later] = await fleetOf(2, { trip });
      await repeat(20, () => fail(first));
      await syncAll([first]);
      expect(await succeed(later)).toBe(OPEN);
    });

    it('lets a sick instance recover by a probe of its own', async () => {
      const [sick, ...healthy] = await fleetOf(3, { trip, breakMs: 100 });
      await syncAll(healthy);
      const events = healthy.map(record);
      await repeat(20, () => fail(sick));
      await until(() => sick.state === 'half-open');
      expect(await succeed(sick)).toBe('ok');
      await syncAll([sick, ...healthy]);
      expect(sick.state).toBe('closed');
      expect(events).toEqual([[], []]);
    });
  });

  it('forgets failures older than windowMs', async () => {
    const fleet = await fleetOf(2, { trip: failureRate({ windowMs: 300, minimumCalls: 6 }) });
    await repeat(5, () => fail(fleet[0]));
    await fleet[0].sync();
    await sleep(400);
    await repeat(5, () => fail(fleet[1]));
    await syncAll(fleet);
    expect(statesOf(fleet)).toEqual(['closed', 'closed']);
  });

  it("counts only the fleet's last windowCalls", async () => {
    const fleet = await fleetOf(4, { trip: failureRate({ windowCalls: 20 }) });
    await repeat(1_000, () => succeed(fleet[0]));
    await fleet[0].sync();
    await repeat(9, (i) => fail(fleet[1 + (i % 3)]));
    await syncAll(fleet);
    expect(statesOf(fleet)).toEqual(Array(4).fill('closed'));
    await fail(fleet[1]);
    await syncAll(fleet);
    expect(statesOf(fleet)).toEqual(Array(4).fill('open'));
  });

  it('sees a run of failures that follows many successes in one report', async () => {
    const [a, b] = await fleetOf(2, { trip: failureRate({ windowCalls: 20 }) });
    await syncAll([a, b]);
    await repeat(1_010, (i) => (i < 1_000 ? succeed(a) : fail(a)));
    await syncAll([a, b]);
    expect(statesOf([a, b])).toEqual(['open', 'open']);
  });

  it('counts a streak once when the client sends its commands twice', async () => {
    const client = await connect(kind, server);
    const twice =
      (send) =>
      async (...args) => (await send(...args), send(...args));
    const names = ['eval', kind === 'ioredis' ? 'evalsha' : 'evalSha'];
    const redis = Object.fromEntries(names.map((name) => [name, twice(client[name].bind(client))]));
    const fleet = await fleetOf(2, { redis });
    await repeat(4, (i) => fail(fleet[i % 2]));
    await syncAll(fleet);
    expect(statesOf(fleet)).toEqual(['closed', 'closed']);
    await fail(fleet[0]);
    await syncAll(fleet);
    expect(statesOf(fleet)).toEqual(['open', 'open']);
  });

  it('counts slow calls as failures across instances', async () => {
    const fleet = await fleetOf(2, { trip: failureRate({ minimumCalls: 4, slowCallMs: 5 }) });
    await repeat(4, (i) => fleet[i % 2].execute(() => sleep(20)));
    await syncAll(fleet);
    expect(statesOf(fleet)).toEqual(['open', 'open']);
  });
});
