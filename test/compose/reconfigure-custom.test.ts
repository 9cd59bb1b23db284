// `reconfigure` on policies made with `definePolicy`.
import * as lorikeet from 'lorikeet';
import { describe, expect, it, vi } from 'vitest';
import { useFakeClock } from '../support/clock.js';
import { customTimeout } from '../support/custom-policies.js';

const { definePolicy, exponentialBackoff, failureRate, partition, reconfigure } = lorikeet;
const { retry, retryBudget, timeout, wrap } = lorikeet;

useFakeClock();

const remainingMs = (policy, options) => policy.execute((context) => context.remainingMs, options);
const own = (settings, configure) =>
  definePolicy({ kind: 'own', settings, configure, run: (next) => next() });

/** A policy that takes any settings, with the list of those that it has applied. */
function taking(settings) {
  const applied = [];
  return { applied, policy: own(settings, (next) => () => applied.push(next)) };
}

it('changes what the policy does, and what it describes', async () => {
  const policy = customTimeout(100);
  reconfigure(wrap(retry(), policy), { customTimeout: { ms: 250 } });
  expect([await remainingMs(policy), policy.describe().settings]).toEqual([250, { ms: 250 }]);
});

it('gives configure the whole settings, and leaves the given object alone', () => {
  const { policy, applied } = taking(Object.freeze({ a: 1, b: 2 }));
  reconfigure(policy, { own: { a: 3 } });
  reconfigure(policy, { own: { b: 4 } });
  expect(applied).toEqual([
    { a: 3, b: 2 },
    { a: 3, b: 4 },
  ]);
});

it('reaches the policies that a partition has made, and those that it makes later', async () => {
  const policy = partition({ key: ({ cacheKey }) => cacheKey, create: () => customTimeout(100) });
  await remainingMs(policy, { cacheKey: 'early' });
  reconfigure(policy, { customTimeout: { ms: 250 } });
  const keys = ['early', 'late'];
  expect(await Promise.all(keys.map((cacheKey) => remainingMs(policy, { cacheKey })))).toEqual([
    250, 250,
  ]);
});

it('does not call configure if nothing changes', () => {
  const settings = {
    limit: Infinity,
    none: null,
    steps: [1, Infinity],
    pick: () => 1,
    nested: { most: Infinity, pick: () => 1 },
    delayMs: exponentialBackoff(),
    trip: failureRate(),
    allowance: retryBudget(),
  };
  const configure = vi.fn();
  const policy = own(settings, configure);
  reconfigure(policy, { own: JSON.parse(JSON.stringify(policy.describe().settings)) });
  expect(configure).not.toHaveBeenCalled();
});

describe('the values', () => {
  it.each([
    ['null for a number', 5, null, Infinity],
    ['null in a list of numbers', [1, 2], [1, null], [1, Infinity]],
    ['null for text', 'eu', null, null],
    ['some fields of an object', { a: 1, b: 2 }, { b: null }, { a: 1, b: Infinity }],
    ['an object of another kind', { kind: 'x', a: 1 }, { kind: 'y' }, { kind: 'y' }],
    ['an object for a number', 5, { a: 1 }, { a: 1 }],
  ])('%s', (_name, before, given, after) => {
    // The name means nothing special in a custom policy.
    const { policy, applied } = taking({ budget: before });
    reconfigure(policy, { own: { budget: given } });
    expect(applied).toEqual([{ budget: after }]);
  });

  it('a backoff is rebuilt, also after it has been a number', () => {
    const { policy, applied } = taking({ wait: exponentialBackoff({ jitter: 'none' }) });
    reconfigure(policy, { own: { wait: { baseMs: 7 } } });
    reconfigure(policy, { own: { wait: 5 } });
    reconfigure(policy, { own: { wait: { kind: 'linearBackoff', baseMs: 3, jitter: 'none' } } });
    const third = ({ wait }) => (typeof wait === 'number' ? wait : wait({ attempt: 3 }));
    expect(applied.map(third)).toEqual([28, 5, 9]);
  });

  it("an object ends up the same in a partition's later policies", async () => {
    const create = () => taking({ sizes: { a: 1, b: 1, c: 1 } }).policy;
    const policy = partition({ key: ({ cacheKey }) => cacheKey, create });
    await remainingMs(policy, { cacheKey: 'early' });
    reconfigure(policy, { own: { sizes: { a: 2 } } });
    reconfigure(policy, { own: { sizes: { b: 3 } } });
    await remainingMs(policy, { cacheKey: 'late' });
    const sizes = policy.describe().policies.map(({ settings }) => settings.sizes);
    expect(sizes).toEqual(Array(2).fill({ a: 2, b: 3, c: 1 }));
  });
});

describe('nothing changes', () => {
  const throwing = (error) => () => {
    throw error;
  };

  it.each([
    [throwing(new RangeError('size must be even')), RangeError, 'own.size must be even'],
    [throwing(new Error('no good')), TypeError, 'own: no good'],
    [throwing('a string'), TypeError, 'own: a string'],
    [throwing(undefined), TypeError, 'own: undefined'],
    [() => {}, TypeError, 'own: the result of configure must be a function; got undefined'],
    [
      () => Promise.reject(new Error('later')),
      TypeError,
      'own: the result of configure must be a function; got object',
    ],
    [undefined, TypeError, 'own.size cannot change in place: its definition has no configure'],
  ])('if the policy refuses: %#', (configure, Class, message) => {
    const policy = wrap(timeout(5), own({ size: 2 }, configure));
    const before = policy.describe();
    const change = () => reconfigure(policy, { timeout: { ms: 9 }, own: { size: 3 } });
    expect(change).toThrow(Class);
    expect(change).toThrow(`reconfigure: ${message}`);
    expect(policy.describe()).toEqual(before);
  });

  it('if another policy refuses', () => {
    const { policy, applied } = taking({ size: 2 });
    const change = { own: { size: 3 }, timeout: { ms: -1 } };
    expect(() => reconfigure(wrap(policy, timeout(5)), change)).toThrow('timeout.ms must be');
    expect([applied, policy.describe().settings]).toEqual([[], { size: 2 }]);
  });

  it('for a setting that the policy does not have', () => {
    const { policy, applied } = taking({ size: 2 });
    expect(() => reconfigure(policy, { own: { sise: 3 } })).toThrow(
      'own.sise is no setting of own; it has: size',
    );
    expect(applied).toEqual([]);
  });
});

it('a function that fails to apply is reported, and the other policies still act', () => {
  const failure = new Error('could not apply');
  const broken = own({ size: 1 }, () => () => {
    throw failure;
  });
  const slots = lorikeet.bulkhead({ limit: 1, queue: 1 });
  for (let i = 0; i < 2; i++) void slots.execute(() => new Promise(() => {}));
  const change = { own: { size: 2 }, bulkhead: { limit: 2 } };
  expect(() => reconfigure(wrap(broken, slots), change)).toThrow(failure);
  expect([slots.active, slots.queued]).toEqual([2, 0]);
});

it('a configure that is no function is refused when the policy is built', () => {
  expect(() => own({}, {})).toThrow('definePolicy: configure must be a function');
});
