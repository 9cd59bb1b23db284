import { consecutiveFailures, handle } from 'lorikeet';
import { describe, expect, it } from 'vitest';
import { held, record, typesOf } from '../support/calls.js';
import { breakers, CIRCUIT_KEY, statesOf, syncAll } from './support/breakers.js';
import {
  CLIENTS,
  countOf,
  ending,
  fail,
  OPEN,
  repeat,
  settlesAtOnce,
  succeed,
  until,
  useRedis,
} from './support/harness.js';

const server = useRedis();

describe.each(CLIENTS)('the probes of a shared breaker on %s', (kind) => {
  /** Instances whose long break has just ended, so that no probe becomes overdue by accident. */
  async function halfOpen(count, options) {
    const circuit = { lorikeet: 1, epoch: 'e', state: 'open', commandAt: '0' };
    const past = { openUntil: Date.now() - 1_000, breakMs: 60_000, breaks: 1 };
    await server.admin.set(CIRCUIT_KEY, JSON.stringify({ ...circuit, ...past }));
    const fleet = await breakers(kind, server, count, options);
    await syncAll(fleet);
    return fleet;
  }

  it.each([1, 3])('number %i for the whole fleet, and close it for all', async (probes) => {
    const fleet = await halfOpen(4, { probes });
    const action = held();
    const endings = [];
    const calls = fleet.flatMap((breaker) =>
      Array.from({ length: 50 }, async () => endings.push(await ending(breaker.execute(action)))),
    );
    await until(() => endings.length + action.runs.length === 200);
    expect(action.runs).toHaveLength(probes);
    expect(countOf(endings, OPEN)).toBe(200 - probes);
    for (const run of action.runs) run.resolve();
    await Promise.all(calls);
    await syncAll(fleet);
    expect(statesOf(fleet)).toEqual(Array(4).fill('closed'));
  });

  it('must all succeed, on whichever instances they run', async () => {
    const fleet = await halfOpen(3, { probes: 3 });
    await succeed(fleet[0]);
    await succeed(fleet[1]);
    await syncAll(fleet);
    expect(statesOf(fleet)).toEqual(Array(3).fill('half-open'));
    expect(await repeat(2, () => succeed(fleet[2]))).toEqual(['ok', 'ok']);
    await syncAll(fleet);
    expect(statesOf(fleet)).toEqual(Array(3).fill('closed'));
  });

  it("open it again when one fails, with the fleet's count of breaks for the backoff", async () => {
    const breakMs = ({ attempt, previousDelayMs }) => attempt * 100_000 + previousDelayMs;
    const [a, b] = await halfOpen(2, { breakMs });
    const events = record(b);
    expect(await fail(a)).toBe('failed');
    await syncAll([a, b]);
    expect(events).toMatchObject([{ type: 'break', breakMs: 260_000 }]);
    expect(b.snapshot()).toMatchObject({ state: 'open', breaks: 2 });
  });

  it('leave other calls to be rejected with no round trip', async () => {
    const [a, b] = await halfOpen(2);
    const action = held();
    void a.execute(action);
    await until(() => action.runs.length);
    await b.sync();
    const call = succeed(b);
    expect(await settlesAtOnce(call)).toBe(true);
    expect(await call).toBe(OPEN);
  });

  it.each([
    ['an unhandled error', (breaker) => breaker.execute(() => Promise.reject(new TypeError()))],
    [
      'a cancellation while it runs',
      (breaker) => {
        const controller = new AbortController();
        const action = ({ signal }) => (controller.abort(), signal.throwIfAborted());
        return breaker.execute(action, { signal: controller.signal });
      },
    ],
    [
      'a cancellation while it asks for the place',
      (breaker) => {
        const controller = new AbortController();
        const call = breaker.execute(() => 1, { signal: controller.signal });
        controller.abort();
        return call;
      },
    ],
    ['a breakMs that throws', (breaker) => breaker.execute(() => Promise.reject(new RangeError()))],
  ])('give their place back after %s', async (_, probe) => {
    const [a, b] = await halfOpen(2, { handle: handle(RangeError), breakMs: () => -1 });
    await expect(probe(a)).rejects.toThrow();
    await syncAll([a, b]);
    expect(b.state).toBe('half-open');
    expect(await succeed(b)).toBe('ok');
  });

  it('let another in after breakMs when one hangs', async () => {
    const [a, b] = await breakers(kind, server, 2, { trip: consecutiveFailures(1), breakMs: 400 });
    await fail(a);
    await until(() => a.state === 'half-open');
    const hung = held();
    const startedAt = performance.now();
    await until(async () => (void ending(a.execute(hung)), await a.sync(), hung.runs.length));
    await until(async () => (await succeed(b)) === 'ok');
    expect(performance.now() - startedAt).toBeGreaterThan(390);
    expect(b.state).toBe('closed');
  });

  it('are followed at once by calls that count', async () => {
    const [a, b] = await halfOpen(2);
    const events = record(a);
    const endings = await repeat(7, (i) => (i ? fail(a) : succeed(a)));
    expect(endings).toEqual(['ok', ...Array(5).fill('failed'), OPEN]);
    await syncAll([a, b]);
    expect(statesOf([a, b])).toEqual(['open', 'open']);
    expect(typesOf(events)).toEqual(['half-open', 'reset', 'break', 'rejected']);
  });

  it('run as ordinary calls if the circuit closed meanwhile', async () => {
    const [a, b] = await halfOpen(2);
    await succeed(a);
    await a.sync();
    expect(await succeed(b)).toBe('ok');
    expect(b.state).toBe('closed');
  });

  it('do not close a circuit that was isolated while they ran', async () => {
    const [a, b] = await halfOpen(2);
    const action = held();
    const probe = a.execute(action);
    await until(() => action.runs.length);
    await b.isolate();
    action.runs[0].resolve();
    await probe;
    await syncAll([a, b]);
    expect(statesOf([a, b])).toEqual(['isolated', 'isolated']);
  });
});
