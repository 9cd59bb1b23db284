import {
  adaptiveBulkhead,
  adaptiveThrottle,
  bulkhead,
  cache,
  circuitBreaker,
  definePolicy,
  dependencyCall,
} from 'lorikeet';
import {
  exponentialBackoff,
  failureRate,
  hedge,
  partition,
  percentile,
  PolicyRegistry,
  rateLimit,
} from 'lorikeet';
import {
  reconfigure,
  resilientFetch,
  retry,
  retryBudget,
  standardHttpPolicy,
  timeout,
} from 'lorikeet';
import { policiesIn, timing, waitAndRetry, wrap } from 'lorikeet';
import { injectError, injectLatency } from 'lorikeet/chaos';
import { describe, expect, it, vi } from 'vitest';
import { failing, held, record, track } from '../support/calls.js';
import { CATALOGUE } from '../support/catalogue.js';
import { tick, useFakeClock } from '../support/clock.js';

useFakeClock();

const settingsOf = (policy, name) =>
  policiesIn(policy)
    .filter((entry) => entry.name === name)
    .map((entry) => entry.policy.describe().settings);
const byKey = (create, options) =>
  partition({ key: ({ cacheKey }) => cacheKey, create, ...options });
const visit = (policy, cacheKey) => policy.execute(() => 1, { cacheKey });

describe('a change takes effect', () => {
  it('on a timeout and a retry, by name', async () => {
    const policy = wrap(retry(0), timeout({ name: 'attempt', ms: 1_000 }));
    reconfigure(policy, { retry: { retries: 2 }, attempt: { ms: 10 } });
    const action = held();
    const call = track(policy.execute(action));
    await tick(30);
    expect([call.state, action.runs.length]).toEqual(['rejected', 3]);
  });

  it.each([
    [{ baseMs: 50 }, [25, 50, 100]],
    [{ kind: 'linearBackoff', baseMs: 10 }, [5, 10, 15]],
    [
      [1, 2],
      [1, 2, 2],
    ],
    [7, [7, 7, 7]],
  ])('on a backoff: %j', async (delayMs, waits) => {
    const policy = waitAndRetry({ delayMs: exponentialBackoff({ random: () => 0.5 }) });
    reconfigure(policy, { waitAndRetry: { delayMs } });
    const events = record(policy);
    track(policy.execute(failing()));
    await tick(1_000);
    expect(events.flatMap((event) => event.delayMs ?? [])).toEqual(waits);
  });

  it('on a budget, for all who share it', () => {
    const budget = retryBudget();
    const [one, other] = [retry({ budget }), hedge({ delayMs: 1, budget })];
    reconfigure(one, { retry: { budget: { minPerSecond: 0 } } });
    expect([budget.available, other.describe().settings.budget]).toEqual([
      0,
      { ratio: 0.1, minPerSecond: 0 },
    ]);
  });

  it('on a hedge that goes from a percentile to a number', async () => {
    const [policy, action] = [hedge({ delayMs: percentile(0.9) }), held()];
    reconfigure(policy, { hedge: { delayMs: 5, hedges: 2 } });
    track(policy.execute(action));
    await tick(10);
    expect(action.runs).toHaveLength(3);
  });

  it('on the calls that wait in a bulkhead', async () => {
    const [policy, action] = [bulkhead({ limit: 1, queue: 9 }), held()];
    for (let i = 0; i < 4; i++) track(policy.execute(action));
    reconfigure(policy, { bulkhead: { limit: 3 } });
    await tick();
    expect([action.runs.length, policy.queued]).toEqual([3, 1]);
  });

  it('on chaos, on timing, and through a dependency call', async () => {
    const onTiming = vi.fn();
    const policy = wrap(
      timing({ onTiming }),
      injectError({ error: 'chaos' }),
      injectLatency({ ms: 0 }),
    );
    const call = dependencyCall({ name: 'load', execute: () => 'rows', policy });
    reconfigure(call, {
      load: { ms: 5 },
      timing: { thresholdMs: 99 },
      injectError: { enabled: false },
      injectLatency: { ms: 6 },
    });
    const result = track(call());
    await tick(5);
    expect([result.error?.code, onTiming.mock.calls]).toEqual(['LORIKEET_TIMEOUT', []]);
  });
});

describe('state stays', () => {
  it('in an open circuit, a quota and a cache', async () => {
    const [breaker, limit, store] = [
      circuitBreaker(),
      rateLimit({ limit: 5, perMs: 60_000 }),
      cache({ ttlMs: 100 }),
    ];
    for (let i = 0; i < 5; i++) await wrap(breaker, limit).executeAndCapture(failing());
    await visit(store, 'key');
    reconfigure(wrap(breaker, limit, store), {
      circuitBreaker: { trip: { kind: 'failureRate' }, breakMs: 1 },
      rateLimit: { limit: 6 },
      cache: { ttlMs: 200 },
    });
    expect([breaker.state, limit.describe().state.available]).toEqual(['open', 1]);
    expect(await store.execute(failing(), { cacheKey: 'key' })).toBe(1);
  });
});

describe('a partition', () => {
  it('gives every change to its later keys, however deep', async () => {
    const policy = byKey(() => byKey(() => circuitBreaker(), { name: 'inner' }));
    reconfigure(policy, { circuitBreaker: { trip: { kind: 'failureRate', threshold: 0.2 } } });
    await visit(policy, 'a');
    reconfigure(policy, { circuitBreaker: { trip: { minimumCalls: 7 }, probes: 2 } });
    await visit(policy, 'b');
    const expected = { probes: 2, trip: { kind: 'failureRate', threshold: 0.2, minimumCalls: 7 } };
    expect(settingsOf(policy, 'circuitBreaker')).toMatchObject([expected, expected]);
  });

  const rate = { kind: 'failureRate' };
  const streak = { kind: 'consecutiveFailures' };
  it.each([
    ['trip', { threshold: 0.2 }, { ...streak, failures: 2 }],
    ['trip', { threshold: 0.2 }, { ...rate, minimumCalls: 3 }, { slowCallMs: 7 }],
    ['trip', { windowMs: 5_000 }, { windowCalls: 50 }],
    ['trip', { windowCalls: 50 }, { windowMs: 5_000 }],
    ['trip', streak, rate],
    ['trip', { threshold: 0.2 }, streak, { failures: 2 }, rate, { minimumCalls: 3 }],
    ['delayMs', 5, { kind: 'exponentialBackoff', factor: 3 }],
    ['delayMs', { baseMs: 9 }, 'function'],
    ['budget', null, { minPerSecond: 1 }],
  ])(
    'makes a later key like an earlier one, after %s was %j and then %j',
    async (key, ...values) => {
      const create = () =>
        wrap(
          waitAndRetry({
            delayMs: exponentialBackoff({ baseMs: 70 }),
            budget: retryBudget({ ratio: 0.7 }),
          }),
          circuitBreaker({ trip: failureRate({ threshold: 0.9 }) }),
        );
      const name = key === 'trip' ? 'circuitBreaker' : 'waitAndRetry';
      const [plain, keyed] = [create(), byKey(() => byKey(create))];
      for (const value of values) {
        for (const policy of [plain, keyed]) reconfigure(policy, { [name]: { [key]: value } });
      }
      await visit(keyed, 'a');
      expect(settingsOf(keyed, name)).toEqual(settingsOf(plain, name));
    },
  );

  it('checks a change against those before it, while it has no key', () => {
    const policy = byKey(() => adaptiveBulkhead());
    reconfigure(policy, { adaptiveBulkhead: { max: 30 } });
    expect(() => reconfigure(policy, { adaptiveBulkhead: { min: 40 } })).toThrow(RangeError);
  });

  it('changes what its keys share at once, and not again for a later key', async () => {
    const [slots, budget] = [bulkhead(9), retryBudget()];
    const outside = retry({ budget });
    const policy = byKey(() => byKey(() => wrap(retry({ budget }), slots)));
    const shared = () => [
      slots.describe().settings.limit,
      outside.describe().settings.budget.ratio,
    ];
    reconfigure(policy, { bulkhead: { limit: 5 }, retry: { retries: 1, budget: { ratio: 0.5 } } });
    expect(shared()).toEqual([5, 0.5]);
    slots.resize({ limit: 50 });
    reconfigure(outside, { retry: { budget: { ratio: 0.01 } } });
    await visit(policy, 'a');
    reconfigure(policy, { retry: { retries: 2 } });
    await visit(policy, 'b');
    expect(shared()).toEqual([50, 0.01]);
    expect(settingsOf(policy, 'retry')).toMatchObject([{ retries: 2 }, { retries: 2 }]);
  });

  it('takes a name that none of its present keys has', async () => {
    const policy = byKey((key) => (key === 'trusted' ? timeout(9) : bulkhead(1)));
    await visit(policy, 'trusted');
    reconfigure(policy, { bulkhead: { limit: 2 } });
    await visit(policy, 'other');
    expect(settingsOf(policy, 'bulkhead')).toMatchObject([{ limit: 2 }]);
  });

  it('refuses a wrong value before it has a key', () => {
    expect(() => reconfigure(resilientFetch(), { bulkhead: { limit: 0 } })).toThrow(
      'bulkhead.limit must be',
    );
  });

  it('serves a key whose policy cannot take the change, and says so once', async () => {
    const reported = vi.spyOn(console, 'error').mockImplementation(() => {});
    const policy = byKey((key) =>
      key ? retry({ name: 'inner' }) : timeout({ name: 'inner', ms: 9 }),
    );
    reconfigure(policy, { inner: { ms: 5 } });
    expect([
      await visit(policy, 'a'),
      await visit(policy, 'b'),
      reported.mock.calls.length,
    ]).toEqual([1, 1, 1]);
  });

  it('drops keys when maxKeys falls', async () => {
    const policy = byKey(() => bulkhead(1));
    for (const key of 'abc') await visit(policy, key);
    reconfigure(policy, { partition: { maxKeys: 1 } });
    expect(policiesIn(policy, 'bulkhead').map(({ key }) => key)).toEqual(['c']);
  });
});

it("a policy that replaces a ref's keeps its own settings", () => {
  const registry = new PolicyRegistry().set('timeout', timeout(1));
  reconfigure(registry.ref('timeout'), { timeout: { ms: 2 } });
  expect(registry.get('timeout').describe().settings.ms).toBe(2);
  expect(registry.set('timeout', timeout(3)).get('timeout').describe().settings.ms).toBe(3);
});

it.each([...CATALOGUE, { name: 'standardHttpPolicy', make: standardHttpPolicy }])(
  'what $name describes can be given back as JSON',
  ({ make }) => {
    const policy = make();
    const before = policy.describe();
    for (const { policy: inner, name } of policiesIn(policy)) {
      reconfigure(inner, JSON.parse(JSON.stringify({ [name]: inner.describe().settings })));
    }
    expect(policy.describe()).toEqual(before);
  },
);

it('null is Infinity, or takes an optional setting away', () => {
  const policy = wrap(bulkhead({ limit: 1, maxWaitMs: 5 }), retry({ budget: retryBudget() }));
  reconfigure(policy, { bulkhead: { maxWaitMs: null }, retry: { budget: null } });
  expect(policy.describe().policies.map(({ settings }) => settings)).toEqual([
    { limit: 1, queue: 0, maxWaitMs: Infinity },
    { retries: 3 },
  ]);
});

describe('a bad document changes nothing', () => {
  const nested = JSON.parse(`${'{"a":'.repeat(3_000)}1${'}'.repeat(3_000)}`);
  const ring = {};
  ring.ring = ring;

  it.each([
    [{ retri: {} }, 'retri is the name of no policy here; there are: wrap, retry'],
    [{ constructor: {} }, 'constructor is the name of no policy'],
    [{ timeout: 5 }, 'timeout must be an object of settings, such as { ms: 500 } for a timeout'],
    [{ timeout: { ms: -1 } }, 'timeout.ms must be a number >= 0'],
    [{ timeout: { ms: '5' } }, 'timeout.ms must be a number >= 0'],
    [{ timeout: { ms: 'function' } }, 'timeout.ms must be'],
    [{ timeout: { ms: () => 5 } }, 'timeout.ms must be plain JSON; got function'],
    [{ timeout: { millis: 5 } }, 'timeout.millis is no setting of timeout; it has: ms, strategy'],
    [{ timeout: { toString: 5 } }, 'timeout.toString is no setting'],
    [{ timeout: { name: 'other' } }, 'timeout.name is no setting'],
    [{ timeout: { ms: { kind: 'linearBackoff' } } }, 'timeout.ms cannot be a linearBackoff'],
    [{ wrap: { ms: 1 } }, 'wrap.ms is no setting of wrap; it has: none'],
    [{ circuitBreaker: { trip: { kind: 'never' } } }, 'circuitBreaker.trip.kind must be one of'],
    [
      { circuitBreaker: { trip: { kind: 'failureRate', threshold: 2 } } },
      'circuitBreaker.trip.threshold must be',
    ],
    [{ circuitBreaker: { trip: { failures: 0 } } }, 'circuitBreaker.trip.failures must be'],
    [
      { circuitBreaker: { trip: { threshold: 0.5 } } },
      'circuitBreaker.trip: unknown option "threshold"',
    ],
    [{ adaptiveBulkhead: { limit: 3 } }, 'adaptiveBulkhead.limit cannot change in place'],
    [{ adaptiveBulkhead: { min: 9, max: 3 } }, 'adaptiveBulkhead.max must be at least min (9)'],
    [{ own: { size: 2 } }, 'own.size cannot change in place'],
    [JSON.parse('{"__proto__":{"polluted":1}}'), '__proto__ is not allowed'],
    [JSON.parse('{"timeout":{"__proto__":{"ms":1}}}'), 'timeout.__proto__ is not allowed'],
    [{ timeout: nested }, 'timeout.a.a is nested too deeply'],
    [{ timeout: ring }, 'timeout.ring.ring is nested too deeply'],
    [{ timeout: { ms: new Array(2 ** 31) } }, 'timeout.ms[0] must be plain JSON'],
    [{ timeout: { ms: Array(1e5).fill(1) } }, 'the settings hold over 10000 values'],
  ])('%#: $1', (mistake, message) => {
    const own = definePolicy({
      kind: 'timeout',
      name: 'own',
      settings: { size: 1 },
      run: (next) => next(),
    });
    const policy = wrap(
      retry({ budget: retryBudget() }),
      circuitBreaker(),
      adaptiveBulkhead(),
      own,
      timeout(9),
    );
    const before = policy.describe();
    const document = { retry: { retries: 9, budget: { ratio: 1 } }, ...mistake };
    expect(() => reconfigure(policy, document)).toThrow(`reconfigure: ${message}`);
    expect([policy.describe(), {}.polluted]).toEqual([before, undefined]);
  });

  it.each([null, [], 'text', new Map()])('nor does %j in its place', (document) => {
    expect(() => reconfigure(retry(), document)).toThrow('the settings must be an object');
  });
});

it('an adaptive bulkhead takes bounds that its initial limit lies outside of', () => {
  const policy = adaptiveBulkhead();
  reconfigure(policy, { adaptiveBulkhead: { max: 5 } });
  expect(policy.limit).toBe(5);
});

it('a total timeout that is given holds, though it is the default', () => {
  const policy = standardHttpPolicy();
  reconfigure(policy, { totalTimeout: { ms: 30_000 }, attemptTimeout: { ms: 20_000 } });
  expect(settingsOf(policy, 'totalTimeout')).toMatchObject([{ ms: 30_000 }]);
});

it('a total timeout keeps the value that it is given, whichever timeout is reached first', () => {
  const policy = standardHttpPolicy();
  const attemptFirst = wrap(policy.policies.at(-1), policy);
  reconfigure(attemptFirst, { totalTimeout: { ms: 40_000 }, attemptTimeout: { ms: 20_000 } });
  expect(settingsOf(policy, 'totalTimeout')).toMatchObject([{ ms: 40_000 }]);
});

it("null does not remove an adaptive throttle's window, which it cannot do without", () => {
  expect(() => reconfigure(adaptiveThrottle(), { adaptiveThrottle: { windowMs: null } })).toThrow(
    'adaptiveThrottle.windowMs must be a finite number > 0',
  );
});
