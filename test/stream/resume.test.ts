import { bulkhead, circuitBreaker, consecutiveFailures, executeStream, fallback } from 'lorikeet';
import {
  failureRate,
  handle,
  noOp,
  retry,
  retryBudget,
  timeout,
  waitAndRetry,
  wrap,
} from 'lorikeet';
import { expect, it, vi } from 'vitest';
import { record, typesOf } from '../support/calls.js';
import { tick, useFakeClock } from '../support/clock.js';
import { collect, consume, fed, giving } from '../support/streams.js';

useFakeClock();
const CUT = new Error('cut');
const resume = true;

/** Counts to 6, and is cut after each number but the last. */
const counting = (_context, last = 0) => (last === 5 ? giving(6) : giving(last + 1, CUT));

it('goes on from the last item, and progress starts the count of retries afresh', async () => {
  const policy = retry(1);
  const events = record(policy);
  expect(await collect(executeStream(policy, counting, { resume }))).toEqual([1, 2, 3, 4, 5, 6]);
  expect(events.map(({ type, attempt }) => type + attempt)).toEqual(Array(5).fill('retry1'));
});

it.each([
  ['without the option', retry(), {}],
  ['without a retry', noOp(), { resume }],
  ['for a fault that the retry does not handle', retry({ handle: handle(RangeError) }), { resume }],
  ['for a call that must not repeat', retry(), { resume, canRepeat: false }],
  ['with no budget left', retry({ budget: retryBudget({ minPerSecond: 0 }) }), { resume }],
])('does not resume %s', async (_name, policy, options) => {
  const call = consume(executeStream(policy, counting, options));
  await tick();
  expect([call.items, call.error]).toEqual([[1], CUT]);
});

it('gives up with the last error when resuming makes no progress', async () => {
  const down = new Error('down');
  const action = vi.fn((_context, last) => (last ? giving(down) : giving(1, CUT)));
  const call = consume(executeStream(retry(2), action, { resume }));
  await tick();
  expect([call.items, call.error, action.mock.calls.map(([, last]) => last)]).toEqual([
    [1],
    down,
    [undefined, 1, 1],
  ]);
});

it('lets an outer retry take over from an inner one that gave up', async () => {
  let runs = 0;
  const action = (_context, last) => (last ? giving(++runs < 3 ? CUT : 2) : giving(1, CUT));
  expect(await collect(executeStream(wrap(retry(1), retry(1)), action, { resume }))).toEqual([
    1, 2,
  ]);
});

it('resumes after a stall, long after the total timeout, and each attempt has its own', async () => {
  const action = fed();
  const policy = wrap(timeout(500), waitAndRetry({ delayMs: 10 }), timeout(100));
  const call = consume(executeStream(policy, action, { resume, idleMs: 1_000 }));
  action.runs[0].push('a');
  await tick(1_000 + 10 + 100 + 10);
  action.runs[2].push('b');
  await tick();
  expect([call.items, action.runs.map(({ closed }) => closed)]).toEqual([
    ['a', 'b'],
    [true, true, false],
  ]);
});

it('what is outside the retry sees one call, and what is inside sees each part', async () => {
  const [outer, inner] = [bulkhead(1), bulkhead(1)];
  const whole = circuitBreaker({ trip: consecutiveFailures(1) });
  const parts = circuitBreaker({ trip: failureRate() });
  const policy = wrap(outer, whole, waitAndRetry({ delayMs: 10 }), parts, inner);
  const call = consume(executeStream(policy, counting, { resume }));
  await tick(25);
  const [[, calls, failures]] = parts.snapshot().history;
  expect([outer.active, inner.active, calls, failures]).toEqual([1, 0, 3, 1]);
  await tick(25);
  expect([call.state, outer.active, whole.state]).toEqual(['fulfilled', 0, 'closed']);
});

it('a stream that keeps making progress does not open the circuit on itself', async () => {
  const policy = wrap(retry(1), circuitBreaker({ trip: consecutiveFailures(2) }));
  expect(await collect(executeStream(policy, counting, { resume }))).toEqual([1, 2, 3, 4, 5, 6]);
});

it('never splices a fallback into a stream that has begun', async () => {
  const substitute = vi.fn(() => ['x']);
  const action = (_context, last) => (last ? giving(new Error('down')) : giving(1, CUT));
  const call = consume(
    executeStream(wrap(retry(1), fallback({ action: substitute })), action, { resume }),
  );
  await tick();
  expect([call.items, call.error, substitute.mock.calls]).toEqual([[1], CUT, []]);
});

it("never continues a fallback's stream with the action's", async () => {
  const policy = wrap(retry(1), fallback({ action: () => giving('x', CUT) }));
  const action = (_context, last) => (last ? giving('real') : giving(new Error('down')));
  const call = consume(executeStream(policy, action, { resume }));
  await tick();
  expect([call.items, call.error]).toEqual([['x'], CUT]);
});

it.each([
  ['return()', (stream) => stream.return(), undefined],
  ['an abort', (_stream, controller) => controller.abort('left'), 'left'],
])('%s ends the wait before resuming', async (_name, stop, error) => {
  const [controller, slots] = [new AbortController(), bulkhead(1)];
  const policy = wrap(slots, waitAndRetry({ delayMs: 1_000 }));
  const events = record(policy);
  const stream = executeStream(policy, counting, { resume, signal: controller.signal });
  const call = consume(stream);
  await tick(10);
  stop(stream, controller);
  await tick();
  expect([call.state === 'pending', call.error, slots.active, vi.getTimerCount()]).toEqual([
    false,
    error,
    0,
    0,
  ]);
  expect(typesOf(events)).toEqual(['retry']);
});

it.each([
  ['retry', retry(3)],
  ['waitAndRetry', waitAndRetry({ delayMs: 0 })],
])(
  'under %s, a source that keeps failing with no I/O lets a timer abort it',
  async (_name, policy) => {
    const controller = new AbortController();
    setTimeout(() => controller.abort('left'), 3);
    const action = (_context, last = 0) => (last < 10_000 ? giving(last + 1, CUT) : giving());
    const call = consume(executeStream(policy, action, { resume, signal: controller.signal }));
    await tick(3);
    expect([call.error, vi.getTimerCount()]).toEqual(['left', 0]);
    expect(call.items).toEqual(call.items.map((_item, i) => i + 1));
  },
);
