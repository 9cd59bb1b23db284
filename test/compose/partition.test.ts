import {
  bulkhead,
  circuitBreaker,
  consecutiveFailures,
  handle,
  noOp,
  partition,
  rateLimit,
  retry,
  wrap,
} from 'lorikeet';
import { describe, expect, test, vi } from 'vitest';
import { failing, held, record, track, typesOf } from '../support/calls.js';
import { tick, useFakeClock } from '../support/clock.js';
import { collectGarbage } from '../support/gc.js';

useFakeClock();
const key = (context) => context.get('tenant');
const as = (tenant, options) => ({ data: { tenant }, ...options });
const ok = () => 'ok';

/** A partition, and the keys that it has made a policy for, in order. */
function counted(options, make = noOp) {
  const created = [];
  const create = (tenant) => {
    created.push(tenant);
    return make();
  };
  return { policy: partition({ key, create, ...options }), created };
}

test('makes one policy per key, on its first call', async () => {
  const { policy, created } = counted({});
  expect(created).toEqual([]);
  for (const tenant of ['a', '', '__proto__', 'a', '']) await policy.execute(ok, as(tenant));
  expect(created).toEqual(['a', '', '__proto__']);
});

test('a breaker per key opens for that key alone', async () => {
  const { policy } = counted({}, () => circuitBreaker({ trip: consecutiveFailures(1) }));
  await policy.executeAndCapture(failing(), as('a'));
  await expect(policy.execute(ok, as('a'))).rejects.toMatchObject({
    code: 'LORIKEET_CIRCUIT_OPEN',
  });
  expect(await policy.execute(ok, as('b'))).toBe('ok');
});

test('a rate limit per key is a limit per tenant', async () => {
  const { policy } = counted({}, () => rateLimit({ limit: 2, perMs: 1000 }));
  const calls = [...'aaabb'].map((tenant) => track(policy.execute(ok, as(tenant))));
  await tick();
  expect(calls.map((call) => call.value ?? call.error.retryAfterMs)).toEqual([
    'ok',
    'ok',
    1000,
    'ok',
    'ok',
  ]);
});

test('inside a retry, the key is asked for again on each attempt', async () => {
  const { policy, created } = counted({ key: ({ attempt }) => `replica ${attempt}` });
  await wrap(retry(1), policy).executeAndCapture(failing());
  expect(created).toEqual(['replica 1', 'replica 2']);
});

describe('past maxKeys', () => {
  test('the least recently used goes', async () => {
    const { policy, created } = counted({ maxKeys: 2 });
    for (const tenant of 'abacab') await policy.execute(ok, as(tenant));
    expect(created.join('')).toBe('abcb');
  });

  test('a key with a call running or queued stays, so its limit holds', async () => {
    const { policy } = counted({ maxKeys: 1 }, () => bulkhead({ limit: 1, queue: 5 }));
    const action = held();
    for (let round = 0; round < 3; round++) {
      void policy.execute(action, as('busy'));
      await policy.execute(ok, as(`other ${round}`));
    }
    action.runs[0].resolve();
    await tick();
    await policy.execute(ok, as('another'));
    void policy.execute(action, as('busy'));
    expect(action.runs).toHaveLength(2);
  });

  test('while all are busy none is rejected, and the extra ones go however they end', async () => {
    const { policy } = counted({ maxKeys: 1 });
    const action = held({ honourSignal: true });
    const controller = new AbortController();
    for (const tenant of 'abcd')
      track(policy.execute(action, as(tenant, { signal: controller.signal })));
    const sizes = [];
    for (const end of [
      () => {},
      action.runs[0].resolve,
      action.runs[1].reject,
      () => controller.abort(),
    ]) {
      end();
      await tick();
      sizes.push(policy.describe().state.keys);
    }
    expect(sizes).toEqual([4, 3, 2, 1]);
  });

  test('which is 1,000 by default, dropped policies are freed', async () => {
    const made = [];
    const { policy } = counted({}, () => {
      const breaker = circuitBreaker();
      made.push(new WeakRef(breaker));
      return breaker;
    });
    record(policy);
    for (let i = 0; i < 1500; i++) await policy.execute(ok, as(`${i}`));
    await collectGarbage();
    expect(made.filter((ref) => ref.deref())).toHaveLength(1000);
    expect(policy.describe().state).toEqual({ keys: 1000 });
  });
});

describe('subscribers', () => {
  test('hear the calls of every key', async () => {
    const create = (name) => retry({ name, retries: 0 });
    const policy = partition({ name: 'tenants', key, create });
    const events = record(policy);
    for (const tenant of 'ab') await policy.executeAndCapture(failing(), as(tenant));
    expect(events).toMatchObject([
      { type: 'give-up', policy: 'a', pipeline: 'tenants' },
      { type: 'give-up', policy: 'b', pipeline: 'tenants' },
    ]);
  });

  test('hear breakers made before and after they came, but not one that was dropped', async () => {
    const breakers = Object.fromEntries([...'abc'].map((name) => [name, circuitBreaker({ name })]));
    const policy = wrap(partition({ key, create: (name) => breakers[name], maxKeys: 2 }));
    for (const tenant of 'ab') await policy.execute(ok, as(tenant));
    const events = [];
    const unsubscribe = policy.subscribe((event) => events.push(event.policy));
    await policy.execute(ok, as('c'));
    for (const breaker of Object.values(breakers)) breaker.isolate();
    unsubscribe();
    for (const breaker of Object.values(breakers)) breaker.reset();
    expect(events).toEqual(['b', 'c']);
  });

  test('hear a breaker that keys share once, for as long as any key has it', async () => {
    const breaker = circuitBreaker();
    const { policy } = counted({ maxKeys: 2 }, () => breaker);
    const events = record(policy);
    for (const tenant of 'abc') await policy.execute(ok, as(tenant));
    breaker.isolate();
    expect(typesOf(events)).toEqual(['break']);
  });
});

describe('executeAndCapture', () => {
  const classes = { range: RangeError, type: TypeError };
  const create = (tenant) => retry({ retries: 0, handle: handle(classes[tenant]) });
  const faultOf = async (policy, tenant) =>
    (await policy.executeAndCapture(failing(new RangeError()), as(tenant))).fault;

  test("asks the matcher of the call's own key", async () => {
    const policy = partition({ key, create });
    expect(await faultOf(policy, 'range')).toBe('handled-error');
    expect(await faultOf(policy, 'type')).toBe('unhandled-error');
  });

  test('does so even if the key was dropped as the call ended', async () => {
    const policy = partition({ key, create, maxKeys: 1 });
    void policy.execute(held(), as('type'));
    expect(await faultOf(policy, 'range')).toBe('handled-error');
  });

  test('does not ask for the key a second time', async () => {
    const once = vi.fn(key);
    await faultOf(partition({ key: once, create }), 'range');
    expect(once).toHaveBeenCalledOnce();
  });

  test("keeps a rejection from further out, though the call's key is not to be had", async () => {
    const slots = bulkhead(1);
    void slots.execute(held());
    const result = await wrap(slots, partition({ key, create })).executeAndCapture(ok);
    expect(result.error.code).toBe('LORIKEET_BULKHEAD_FULL');
  });
});

test('describe shows the policies and how many there are, but no key', async () => {
  const { policy } = counted({});
  await policy.execute(ok, as('secret'));
  expect(policy.describe()).toEqual({
    kind: 'partition',
    name: 'partition',
    settings: { maxKeys: 1000 },
    state: { keys: 1 },
    policies: [noOp().describe()],
  });
});

describe('bad input', () => {
  test.each([
    [{ create: noOp }, /partition: key must be a function; got undefined/],
    [{ key }, /partition: create must be a function/],
    [{ key, create: noOp() }, /create must be a function; got object/],
    [{ key, create: noOp, maxKeys: 0 }, /maxKeys must be a whole number >= 1; got 0/],
    [{ key, create: noOp, max: 5 }, /unknown option "max"/],
  ])('is refused when the policy is built (%#)', (options, message) => {
    expect(() => partition(options)).toThrow(message);
  });

  test.each([
    ['a key that is not a string', 7, noOp, /the result of key must be a string; got 7/],
    ['no key', undefined, noOp, /the result of key must be a string; got undefined/],
    [
      'a create that gives no policy',
      'a',
      async () => noOp(),
      /the result of create must be a policy/,
    ],
    ['a create that throws', 'a', () => retry(-1), /retry: retries/],
  ])('%s fails that call, and leaves no key behind', async (_name, tenant, make, message) => {
    const { policy } = counted({}, make);
    const action = vi.fn();
    await expect(policy.execute(action, as(tenant))).rejects.toThrow(message);
    expect(action).not.toHaveBeenCalled();
    expect(policy.describe().state).toEqual({ keys: 0 });
  });
});
