import { adaptiveThrottle, circuitBreaker, consecutiveFailures, failover, gate } from 'lorikeet';
import { handleTransientHttp, policiesIn, timeout, waitAndRetry, wrap } from 'lorikeet';
import { describe, expect, it, vi } from 'vitest';
import { held, track } from '../../support/calls.js';
import { tick, useFakeClock } from '../../support/clock.js';

useFakeClock();

const noNetwork = new TypeError('Failed to fetch');
const unreachable = () => Promise.reject(noNetwork);
const trip = consecutiveFailures(1);
const fragile = () => circuitBreaker({ trip, handle: handleTransientHttp(), breakMs: 1_000 });
const setOnLine = (onLine) => vi.stubGlobal('navigator', { onLine });

async function stateAfter(action) {
  const breaker = fragile();
  track(wrap(breaker, timeout(100)).execute(action));
  await tick(100);
  return breaker.state;
}

describe('while offline', () => {
  it.each([
    ['a failed fetch', unreachable, 'closed'],
    ['one that an SDK wrapped', () => Promise.reject(Error('', { cause: noNetwork })), 'closed'],
    ['a timeout', () => new Promise(() => {}), 'closed'],
    ['a 503 from loopback', () => new Response('', { status: 503 }), 'open'],
    [
      'a 503 that was thrown',
      () => Promise.reject({ response: new Response('', { status: 503 }) }),
      'open',
    ],
  ])('%s leaves the circuit as it should', async (_name, action, state) => {
    setOnLine(false);
    expect(await stateAfter(action)).toBe(state);
  });

  it('a probe that fails starts no new break, and one that succeeds closes the circuit', async () => {
    const breaker = fragile();
    await breaker.executeAndCapture(unreachable);
    await tick(1_000);
    setOnLine(false);
    await expect(breaker.execute(unreachable)).rejects.toBe(noNetwork);
    expect([await breaker.execute(() => 'up'), breaker.state]).toEqual(['up', 'closed']);
  });

  it('a failover tries each target, and ejects none', async () => {
    setOnLine(false);
    const pool = failover({ targets: ['a', 'b'], trip });
    const action = vi.fn(unreachable);
    await expect(pool.execute(action)).rejects.toBe(noNetwork);
    const states = policiesIn(pool, 'circuitBreaker').map(({ policy }) => policy.state);
    expect([action.mock.calls.length, states]).toEqual([2, ['closed', 'closed']]);
  });

  it('an adaptive throttle sheds nothing', async () => {
    setOnLine(false);
    const throttle = adaptiveThrottle({ random: () => 0 });
    for (let i = 0; i < 200; i++)
      await expect(throttle.execute(unreachable)).rejects.toBe(noNetwork);
  });

  it('a paused gate inside the retry holds a call that lost the network midway', async () => {
    const online = gate();
    const action = held();
    const call = track(wrap(waitAndRetry(), online, fragile(), timeout(10_000)).execute(action));
    setOnLine(false);
    online.pause();
    action.runs[0].reject(noNetwork);
    await tick(60_000);
    expect(action.runs).toHaveLength(1);
    online.resume();
    await tick();
    action.runs[1].resolve('up');
    await tick();
    expect(call.value).toBe('up');
  });
});

it.each([undefined, null, {}, { onLine: undefined }, { onLine: true }])(
  'a failed fetch counts if navigator is %j',
  async (navigator) => {
    vi.stubGlobal('navigator', navigator);
    expect(await stateAfter(unreachable)).toBe('open');
  },
);
