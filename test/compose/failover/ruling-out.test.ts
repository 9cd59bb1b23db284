import {
  consecutiveFailures,
  handle,
  handleTransient,
  handleTransientHttp,
  RateLimitRejectedError,
  retry,
  timeout,
  waitAndRetry,
  wrap,
} from 'lorikeet';
import { expect, test, vi } from 'vitest';
import { track } from '../../support/calls.js';
import { tick, useFakeClock } from '../../support/clock.js';
import { asksFor, down, regions } from './support.js';

useFakeClock();

const fails =
  (status, fields = {}) =>
  (target) =>
    Promise.reject(Object.assign(new Error(`${target}: ${status}`), { status, ...fields }));
const NO_RETRY = { headers: { 'x-should-retry': 'false' } };
const targets = ['a', 'b'];

test.each([
  ['handleTransientHttp()', handleTransientHttp(), fails(503, NO_RETRY), 'ab'],
  ['handleTransient()', handleTransient(), fails(503, NO_RETRY), 'ab'],
  ['a matcher built on it', handleTransientHttp().or(RangeError), fails(429, NO_RETRY), 'ab'],
  ['it, and spent credit', handleTransientHttp(), fails(402, { type: 'billing_error' }), 'ab'],
  ['it, and a declined card', handleTransientHttp(), fails(402, NO_RETRY), 'a'],
  ['it, and a bad request', handleTransientHttp(), fails(400, NO_RETRY), 'a'],
  ['another matcher', handle(RangeError), fails(503, NO_RETRY), 'a'],
])('where a call goes that is not to be retried, under %s', async (_name, matcher, a, visits) => {
  const { call, visited } = regions({ handle: matcher }, { a });
  await call();
  expect(visited()).toBe(visits);
});

test.each([
  ['says not to retry', fails(503, NO_RETRY)],
  ['has no credit', fails(429, { code: 'insufficient_quota' })],
  ['refuses the key', fails(401)],
])('a retry keeps away from a target that %s, and does not hear of it', async (_name, b) => {
  const { policy, call, visited } = regions({ targets }, { a: fails(503), b });
  const error = await call(wrap(retry({ retries: 2, handle: handleTransientHttp() }), policy));
  expect([error.message, visited()]).toEqual(['a: 503', 'abaa']);
});

test('a retry that goes on when all are ruled out tries them all again', async () => {
  const { policy, call, visited } = regions({ targets }, { a: fails(401), b: fails(403) });
  expect([(await call(wrap(retry(1), policy))).message, visited()]).toEqual(['a: 401', 'abab']);
});

test('an ejected target is the last resort when the others are ruled out', async () => {
  const { call, does, visited } = regions({ targets, trip: consecutiveFailures(1) }, { a: down });
  await call();
  Object.assign(does, { a: undefined, b: fails(401) });
  expect([await call(), visited()]).toEqual(['a', 'abba']);
});

test('a call gets the wait of a resting target when the others are ruled out', async () => {
  const { call } = regions({ targets }, { a: asksFor(5), b: fails(401) });
  await call();
  await tick(1_000);
  const error = await call();
  expect([error instanceof RateLimitRejectedError, error.retryAfterMs]).toEqual([true, 4_000]);
});

test('the response that is not kept is freed', async () => {
  const cancel = vi.fn();
  const a = () => new Response('busy', { status: 503 });
  const b = () => new Response(new ReadableStream({ cancel }), { status: 500, ...NO_RETRY });
  const { call } = regions({ targets, handle: handleTransientHttp() }, { a, b });
  expect(await (await call()).text()).toBe('busy');
  expect(cancel).toHaveBeenCalledOnce();
});

test.each([
  ['waits for the first target', 30, 'abba', 'fulfilled'],
  ['does not wait for longer than the retry allows', 90, 'abbb', 'rejected'],
])('the last retry %s', async (_name, seconds, visits, state) => {
  const { policy, action, does, visited } = regions({ targets }, { a: asksFor(seconds), b: down });
  const call = track(wrap(waitAndRetry({ retries: 2, delayMs: 10 }), policy).execute(action));
  await tick(5);
  does.a = undefined;
  await tick(30_000);
  expect([visited(), call.state]).toEqual([visits, state]);
});

test.each([
  ['waits for the first target if that takes up to 5 s', 5, 60_000, 'ab'],
  ['goes to the others if it takes longer', 6, 60_000, 'abb'],
  ['goes to the others if it takes over half of the time left', 2, 3_000, 'abb'],
])('an earlier retry %s', async (_name, seconds, timeoutMs, visits) => {
  const { policy, call, does, visited } = regions({ targets }, { a: asksFor(seconds), b: down });
  track(call(wrap(timeout(timeoutMs), waitAndRetry({ retries: 2, delayMs: 10 }), policy)));
  await tick(5);
  does.b = undefined;
  await tick(1_000);
  expect(visited()).toBe(visits);
});

test('a retry that rules out the last untried target goes back to a tried one', async () => {
  const a = vi.fn().mockImplementationOnce(fails(409)).mockReturnValue('a');
  const { policy, call, visited } = regions(
    { handle: handleTransientHttp() },
    { a, b: fails(503, NO_RETRY), c: fails(500, NO_RETRY) },
  );
  expect([await call(wrap(retry(1), policy)), visited()]).toEqual(['a', 'abca']);
});

test('a target that fails after its wait stays a last resort until it fails a second probe', async () => {
  const { call, does, visited } = regions({ targets }, { a: asksFor(1) });
  await call();
  Object.assign(does, { a: down, b: down });
  await tick(1_000);
  await call();
  await call();
  expect(visited()).toBe('ababba');
  await tick(5_000);
  await call();
  await call();
  expect(visited()).toBe('abb');
});
