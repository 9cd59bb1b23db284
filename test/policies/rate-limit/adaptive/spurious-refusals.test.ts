import { afterEach, beforeEach, expect, it, vi } from 'vitest';
import { record } from '../../../support/calls.js';
import { tick, useFakeClock } from '../../../support/clock.js';
import { after, limiter, ok, order, perSecond, refusal } from './support.js';

useFakeClock();
beforeEach(() => void vi.spyOn(Math, 'random').mockReturnValue(0.5));
afterEach(() => void vi.restoreAllMocks());

/** Refuses one call in ten, by a seeded draw. */
function fickle(refused) {
  let seed = 7;
  return () => after(50, (seed = (seed * 48_271) % 2_147_483_647) % 10 ? ok() : refused);
}

/** Ten workers that call on and on. Gives a log of when each call left, and how it was answered. */
function work(policy, answer) {
  const log = [];
  const action = async () => {
    const entry = { sentAt: performance.now(), status: 0, answeredAt: Infinity };
    log.push(entry);
    const { status, headers } = await answer();
    Object.assign(entry, { status, answeredAt: performance.now() });
    return { status, headers };
  };
  const worker = async () => {
    for (;;) await policy.execute(action);
  };
  for (let i = 0; i < 10; i++) void worker();
  return log;
}

it('refusals that no rate would avoid soon hold no call back', async () => {
  const log = work(limiter().policy, fickle(refusal()));
  await tick(60_000);
  log.length = 0;
  await tick(10_000);
  // Ten workers can make 2,000 calls in that time.
  expect(log.length).toBeGreaterThan(1_900);
});

it('the Retry-After of such a refusal is still followed, and reported', async () => {
  const { policy } = limiter();
  const log = work(policy, fickle(order(1)));
  await tick(120_000);
  log.length = 0;
  const events = record(policy);
  await tick(30_000);
  for (const { status, answeredAt } of log) {
    if (status !== 429) continue;
    const early = log.filter(({ sentAt }) => sentAt > answeredAt && sentAt < answeredAt + 1_000);
    expect(early).toEqual([]);
  }
  expect(log.length).toBeGreaterThan(300);
  expect(events.length).toBeGreaterThan(20);
  expect(events[0]).toMatchObject({ type: 'pause', pauseMs: 1_000 });
});

it('a real quota that comes after them is kept to', async () => {
  let answer = fickle(refusal());
  work(limiter().policy, () => answer());
  await tick(60_000);
  const server = perSecond(20);
  answer = server.answer;
  await tick(60_000);
  expect(server.servedIn(0, 60)).toBeGreaterThan(800);
  expect(server.refused / server.servedIn(0, 60)).toBeLessThan(0.1);
});
