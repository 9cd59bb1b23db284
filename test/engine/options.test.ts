import * as lorikeet from 'lorikeet';
import { describe, expect, it, vi } from 'vitest';
import { failing } from '../support/calls.js';
import { useFakeClock } from '../support/clock.js';
import { errorOf, gapsOf, scripted } from '../support/scripted.js';

const { bulkhead, consecutiveFailures, contextKey, createContext, failureRate } = lorikeet;
const { fallback, handleAll, noOp, retry, timeout, waitAndRetry, wrap } = lorikeet;

useFakeClock();

const fn = () => 1;

// For each kind of option: the words that say what is allowed, values that are, numbers that are
// out of range, and values of the wrong type.
const kind = (words, good, outOfRange, wrong) => ({ words, good, outOfRange, wrong });
const numeric = (words, good, outOfRange) =>
  kind(words, good, [NaN, -1, -Infinity, ...outOfRange], ['5000', null, true, 5n, {}]);

const name = kind('a string', ['users'], [], [5, null, {}]);
const hook = kind('a function', [fn], [], [5, 'log', null, {}]);
const handle = kind('a matcher', [handleAll], [], [TypeError, fn, [handleAll], null, {}, 5]);
const count = numeric('a whole number >= 0', [0, 1, Infinity], [1.5]);
const size = numeric('a finite whole number >= 1', [1, 20], [0, 1.5, Infinity]);
const duration = numeric('a number >= 0', [0, 0.5, Infinity], [-0.5]);
const computed = { ...duration, words: 'a number >= 0, or a function', good: [0, Infinity, fn] };
const finite = numeric('a finite number >= 0', [0, 0.5], [Infinity]);
const period = numeric('a finite number > 0', [0.5], [0, Infinity]);

const retrying = {
  name,
  retries: count,
  handle,
  onRetry: hook,
  budget: kind('a retryBudget()', [], [], [0.1, { ratio: 0.1 }, null]),
};
const backoff = {
  baseMs: finite,
  maxMs: duration,
  jitter: kind('"none" or "full" or "equal" or "decorrelated"', ['none'], [], [true, 'Full', 0.5]),
  random: hook,
};

const FACTORIES = {
  noOp: [{}, { name }],
  retry: [{}, retrying],
  waitAndRetry: [
    {},
    {
      ...retrying,
      delayMs: kind(
        'a number >= 0, or a list of them, or a function',
        [0, [], [0, 5], fn],
        [NaN, -1],
        ['200', null, {}, [1, -1], [1, '2'], [NaN], [1, undefined], Array(2)],
      ),
      retryAfter: kind('true or false, or a function', [true, false, fn], [], [5, 'false', null]),
      maxRetryAfterMs: duration,
    },
  ],
  exponentialBackoff: [{}, { ...backoff, factor: numeric('a number >= 1', [1, 1.5], [0.9]) }],
  linearBackoff: [{}, backoff],
  circuitBreaker: [
    {},
    {
      name,
      trip: kind(
        'consecutiveFailures() or failureRate()',
        [failureRate()],
        [],
        [5, {}, failureRate],
      ),
      breakMs: { ...computed, words: `${computed.words}, or a list of one or more such numbers` },
      probes: size,
      handle,
      restore: kind('an object', [], [], ['{"version":1}', 5]),
      onBreak: hook,
      onHalfOpen: hook,
      onReset: hook,
    },
  ],
  failureRate: [
    {},
    {
      threshold: numeric('above 0 and at most 1', [0.01, 1], [0, 1.01, 50]),
      minimumCalls: size,
      windowMs: period,
      windowCalls: size,
      slowCallMs: period,
    },
  ],
  timeout: [
    { ms: 1 },
    {
      name,
      ms: computed,
      strategy: kind('"pessimistic" or "optimistic"', ['optimistic'], [], ['aggressive', 1]),
      onTimeout: hook,
    },
  ],
  bulkhead: [
    { limit: 1 },
    {
      name,
      limit: numeric('a whole number >= 1', [1, Infinity], [0, 1.5]),
      queue: count,
      maxWaitMs: duration,
      onRejected: hook,
    },
  ],
  fallback: [{ action: fn }, { name, action: hook, handle, onFallback: hook }],
  wrap: [{}, { name }],
};

function thrownBy(build) {
  try {
    build();
  } catch (error) {
    return `${error.name}: ${error.message}`;
  }
  return 'nothing';
}

describe.each(Object.entries(FACTORIES))('%s', (factory, [required, kinds]) => {
  const build = (options) => thrownBy(() => lorikeet[factory]({ ...required, ...options }));

  it.each(Object.entries(kinds))('checks %s', (option, { words, good, outOfRange, wrong }) => {
    const start = `${factory}: ${option} must be ${words}`;
    for (const value of good) expect(build({ [option]: value })).toBe('nothing');
    for (const value of wrong) expect(build({ [option]: value })).toContain(`TypeError: ${start}`);
    for (const value of outOfRange) {
      expect(build({ [option]: value })).toBe(`RangeError: ${start}; got ${value}`);
    }
  });

  it('takes an undefined option for an absent one', () => {
    const blanks = Object.fromEntries(Object.keys(kinds).map((option) => [option, undefined]));
    expect(build({ ...blanks, ...required })).toBe('nothing');
  });

  it.each(['maxAttempts', 'toString'])('refuses the option %s, and lists its own', (unknown) => {
    const [start, allowed] = build({ [unknown]: 3 }).split('; allowed: ');
    expect(start).toBe(`TypeError: ${factory}: unknown option "${unknown}"`);
    expect(allowed.split(', ')).toEqual(expect.arrayContaining(Object.keys(kinds)));
  });

  it('refuses null and text in place of its options', () => {
    for (const options of [null, '5000']) {
      expect(thrownBy(() => lorikeet[factory](options))).toMatch(`TypeError: ${factory}: `);
    }
  });

  it('leaves its options unchanged', () => {
    expect(thrownBy(() => lorikeet[factory](Object.freeze({ ...required })))).toBe('nothing');
  });
});

it.each([
  ['RangeError: retry: retries must be a whole number >= 0; got -1', () => retry(-1)],
  ['TypeError: retry: retries must be a whole number >= 0; got "3"', () => retry('3')],
  ['TypeError: retry: options must be an object; got null', () => retry(null)],
  ['RangeError: waitAndRetry: retries must be a whole number >= 0; got -1', () => waitAndRetry(-1)],
  ['TypeError: retry: onGiveUp must be a function; got 1', () => retry({ onGiveUp: 1 })],
  ['RangeError: timeout: ms must be a number >= 0, or a function; got NaN', () => timeout(NaN)],
  ['TypeError: timeout: ms must be a number >= 0, or a function; got undefined', () => timeout()],
  ['TypeError: timeout: ms must be a number >= 0, or a function; got undefined', () => timeout({})],
  ['RangeError: bulkhead: limit must be a whole number >= 1; got 0', () => bulkhead(0)],
  ['TypeError: bulkhead: limit must be a whole number >= 1; got undefined', () => bulkhead({})],
  ['TypeError: fallback: give exactly one of value and action', () => fallback({})],
  [
    'TypeError: fallback: give exactly one of value and action',
    () => fallback({ value: 1, action: fn }),
  ],
  ['TypeError: contextKey: name must be a string; got undefined', () => contextKey()],
  ['TypeError: wrap: policy 2 must be a policy; got undefined', () => wrap(noOp(), undefined)],
  ['TypeError: wrap: policy 1 must be a policy; got function', () => wrap(retry)],
  ['TypeError: wrap: policy 1 must be a policy; got [object]', () => wrap([noOp()])],
  ['TypeError: wrap: policy 1 must be a policy; got object', () => wrap({ name: 'a' }, {})],
  ['TypeError: wrap: policy 2 must be a policy; got null', () => noOp().wrap(null)],
  [
    'RangeError: consecutiveFailures: the count must be a finite whole number >= 1; got 0',
    () => consecutiveFailures(0),
  ],
  [
    'TypeError: failureRate: give windowMs or windowCalls, not both',
    () => failureRate({ windowMs: 1_000, windowCalls: 10 }),
  ],
  [
    'RangeError: failureRate: minimumCalls must be at most windowCalls (10); got 11',
    () => failureRate({ windowCalls: 10, minimumCalls: 11 }),
  ],
])('throws %s', (message, build) => {
  expect(thrownBy(build)).toBe(message);
});

it.each([
  ['"say \\"5\\"\\n"', 'say "5"\n'],
  ['Symbol(five)', Symbol('five')],
  ['false', false],
  ['function', fn],
  ['object', { password: 'secret' }],
  ['object', Object.create(null)],
  ['[1, "2", [null]]', [1, '2', [null]]],
  ['[0, 0, 0, 0, 0, 0, 0, 0, 0]', Array(1_000).fill(0)],
])('shows a bad value as %s', (shown, retries) => {
  expect(thrownBy(() => retry({ retries })).split('; got ')[1]).toBe(shown);
});

it('a policy keeps the options that it was built with', async () => {
  const onRetry = vi.fn();
  const options = { delayMs: [10, 20], onRetry };
  const policy = waitAndRetry(options);
  options.delayMs.fill(NaN);
  Object.assign(options, { retries: 0, onRetry: undefined });
  const action = scripted(new Error('boom'));
  const call = errorOf(policy.execute(action));
  await vi.runAllTimersAsync();
  expect((await call).message).toBe('boom');
  expect([gapsOf(action), onRetry.mock.calls.length]).toEqual([[10, 20], 2]);
});

describe('the options of a call', () => {
  it.each([
    [null, 'options must be an object; got null'],
    ['getUser', 'options must be an object; got "getUser"'],
    [new AbortController().signal, 'unknown option'],
    [{ timeout: 5 }, 'unknown option "timeout"; allowed: '],
    [{ signal: new AbortController() }, 'signal must be an AbortSignal; got object'],
    [{ signal: false }, 'signal must be an AbortSignal; got false'],
    [{ operationKey: 5 }, 'operationKey must be a string; got 5'],
    [{ cacheKey: null }, 'cacheKey must be a string; got null'],
    [{ data: 'ab' }, 'data must be an object'],
    [{ data: null }, 'data must be an object'],
    [{ data: [1, 2] }, 'each entry of data must be a [key, value] pair; got 1'],
    [{ data: ['tenant', 'acme'] }, 'data'],
    [{ canRepeat: 'no' }, 'canRepeat must be true or false, or a function; got "no"'],
    [{ parent: {} }, 'parent must be a Context; got object'],
    [{ parent: null }, 'parent must be a Context; got null'],
  ])('%j reject the call, and make createContext throw', async (options, words) => {
    const action = vi.fn();
    const error = await errorOf(retry().execute(action, options));
    expect(error).toBeInstanceOf(TypeError);
    expect(error.message).toMatch(/^execute: /);
    expect(error.message).toContain(words);
    expect(action).not.toHaveBeenCalled();
    expect(() => createContext(options)).toThrow(words);
  });

  it('a promise in place of the action is refused, and no fallback hides that', async () => {
    await expect(fallback({ value: 1 }).execute(Promise.resolve())).rejects.toThrow(
      new TypeError('execute: the action must be a function; got object'),
    );
  });

  it('are read once, when the call starts', async () => {
    const options = { operationKey: 'first' };
    const call = retry().executeAndCapture(failing(), options);
    options.operationKey = 'second';
    expect((await call).context.operationKey).toBe('first');
  });
});
