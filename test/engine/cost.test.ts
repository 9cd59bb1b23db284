import { bulkhead, circuitBreaker, failureRate, fallback, retry, timeout } from 'lorikeet';
import { waitAndRetry, wrap } from 'lorikeet';
import { beforeEach, expect, it, vi } from 'vitest';
import { useFakeClock } from '../support/clock.js';

useFakeClock();

const stack = () =>
  wrap(fallback({ value: 0 }), waitAndRetry(), circuitBreaker(), bulkhead(10), timeout(100));

let controllers;
const { signal } = new AbortController();
beforeEach(() => {
  controllers = 0;
  vi.stubGlobal(
    'AbortController',
    class extends AbortController {
      number = ++controllers;
    },
  );
});

it('building policies makes no timer, controller or random number', () => {
  const random = vi.spyOn(Math, 'random');
  stack().subscribe(() => undefined);
  circuitBreaker({ trip: failureRate() });
  expect([vi.getTimerCount(), controllers, random.mock.calls.length]).toEqual([0, 0, 0]);
});

it.each([[undefined], [{ signal }]])(
  'a call makes a signal only if it is read',
  async (options) => {
    await stack().execute(() => 1, options);
    expect(controllers).toBe(0);
    await stack().execute((context) => [context.signal, context.signal], options);
    expect(controllers).toBe(1);
  },
);

it('a call makes a correlation id only if it is read', async () => {
  const random = vi.spyOn(Math, 'random');
  await stack().execute(() => 1);
  expect(random).not.toHaveBeenCalled();
});

it('a success through a retry, a closed breaker and a bulkhead reads the clock once', async () => {
  const policy = wrap(retry(), circuitBreaker(), bulkhead(1));
  const clock = vi.spyOn(performance, 'now');
  await policy.execute(() => 1);
  expect(clock).toHaveBeenCalledTimes(1);
});

it('a timeout shares that reading', async () => {
  const clock = vi.spyOn(performance, 'now');
  await stack().execute(() => 1);
  expect(clock).toHaveBeenCalledTimes(1);
});
