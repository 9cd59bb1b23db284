import {
  bulkhead,
  circuitBreaker,
  fallback,
  handle,
  noOp,
  PolicyRegistry,
  retry,
  timeout,
  TimeoutRejectedError,
  wrap,
} from 'lorikeet';
import { describe, expect, it, vi } from 'vitest';
import { failing, held, record, track, typesOf } from '../support/calls.js';
import { tick, useFakeClock } from '../support/clock.js';
import { collectGarbage } from '../support/gc.js';

describe('the registry', () => {
  it('sets, replaces, lists and deletes policies by name', () => {
    const [a, b, c] = [retry(), noOp(), timeout(5)];
    const registry = new PolicyRegistry().set('a', a).set('b', b).set('a', c);
    expect(registry.get('a')).toBe(c);
    expect([...registry].map(([name, policy]) => `${name} ${policy.name}`)).toEqual([
      'a timeout',
      'b noOp',
    ]);
    expect([registry.delete('a'), registry.delete('a')]).toEqual([true, false]);
    expect([registry.has('a'), registry.has('b'), registry.size]).toEqual([false, true, 1]);
  });

  it.each(['reads', 'constructor', '__proto__', ''])('knows %j only once it is set', (name) => {
    const registry = new PolicyRegistry();
    expect(() => registry.get(name)).toThrow(
      new RangeError(`PolicyRegistry: no policy is named "${name}"`),
    );
    const policy = retry();
    expect(registry.set(name, policy).get(name)).toBe(policy);
  });

  it('creates a missing policy once, and keeps nothing if that fails', () => {
    const registry = new PolicyRegistry();
    expect(() => registry.getOrCreate('db', () => retry(-1))).toThrow(RangeError);
    expect(registry.has('db')).toBe(false);
    const create = vi.fn((name) => retry({ name }));
    expect(registry.getOrCreate('db', create)).toBe(registry.getOrCreate('db', create));
    expect(create.mock.calls).toEqual([['db']]);
  });

  it.each([
    [(registry) => registry.set(1, noOp()), 'the name must be a string; got 1'],
    [(registry) => registry.set('a', retry), 'the policy must be a policy; got function'],
    [(registry) => registry.getOrCreate('a', noOp()), 'create must be a function'],
    [(registry) => registry.getOrCreate('a', () => {}), 'must be a policy; got undefined'],
    [(registry) => registry.ref(), 'the name must be a string; got undefined'],
  ])('refuses bad arguments (%#)', (misuse, message) => {
    expect(() => misuse(new PolicyRegistry())).toThrow(message);
  });
});

describe('ref', () => {
  useFakeClock();

  it('follows set, while calls in flight finish on the old policy', async () => {
    const registry = new PolicyRegistry().set('db', timeout(1_000));
    const policy = wrap(noOp(), registry.ref('db'));
    const before = track(policy.execute(held()));
    registry.set('db', timeout(10));
    const after = track(policy.execute(held()));
    await tick(999);
    expect(after.error).toBeInstanceOf(TimeoutRejectedError);
    expect(before.state).toBe('pending');
    await tick(1);
    expect(before.error.message).toContain('1000 ms');
  });

  it('lets the queue of a replaced bulkhead drain', async () => {
    const registry = new PolicyRegistry().set('db', bulkhead({ limit: 1, queue: 1 }));
    const action = held();
    void registry.ref('db').execute(action);
    const queued = registry.ref('db').execute(() => 'ran');
    registry.delete('db');
    action.runs[0].resolve();
    expect(await queued).toBe('ran');
  });

  it('may be taken before its policy is set, and fails calls while there is none', async () => {
    const registry = new PolicyRegistry();
    const ref = registry.ref('db');
    const action = vi.fn(() => 'ok');
    await expect(ref.execute(action)).rejects.toThrow('no policy is named "db"');
    registry.getOrCreate('db', () => noOp());
    expect(await ref.execute(action)).toBe('ok');
    registry.delete('db');
    await expect(ref.execute(action)).rejects.toThrow(RangeError);
    expect(action).toHaveBeenCalledOnce();
    expect(registry.ref('db')).toBe(ref);
  });

  it('keeps its subscribers across a change, for old calls and new', async () => {
    const registry = new PolicyRegistry().set('db', timeout(10));
    const events = record(registry.ref('db'));
    track(registry.ref('db').execute(held()));
    registry.set('db', fallback({ value: 0 }));
    await registry.ref('db').execute(failing());
    await tick(10);
    expect(events).toMatchObject([
      { type: 'fallback', pipeline: 'db' },
      { type: 'timeout', pipeline: 'db' },
    ]);
  });

  it("lets a wrap hear the current breaker's changes of state, and no other's", () => {
    const [old, current] = [circuitBreaker({ name: 'old' }), circuitBreaker({ name: 'current' })];
    const registry = new PolicyRegistry().set('db', old);
    const heard = [];
    const stop = wrap(registry.ref('db')).subscribe((event) => heard.push(event));
    old.isolate();
    registry.set('db', current).set('db', current);
    old.reset();
    current.isolate();
    stop();
    current.reset();
    expect(typesOf(heard)).toEqual(['break', 'break']);
    expect(heard.map(({ policy }) => policy)).toEqual(['old', 'current']);
  });

  it('describes the current policy, and classifies outcomes by it', async () => {
    const registry = new PolicyRegistry();
    const ref = registry.ref('db');
    expect(ref.describe()).toMatchObject({ kind: 'ref', name: 'db', policies: [] });
    registry.set('db', retry({ retries: 0, handle: handle(RangeError) }));
    expect(ref.describe().policies).toMatchObject([{ kind: 'retry' }]);
    expect((await ref.executeAndCapture(failing(new RangeError()))).fault).toBe('handled-error');
    expect((await ref.executeAndCapture(failing())).fault).toBe('unhandled-error');
  });

  it('classifies a call by the policy that it started on', async () => {
    const registry = new PolicyRegistry().set('db', retry({ retries: 0 }));
    const call = registry.ref('db').executeAndCapture(failing());
    registry.set('db', retry({ handle: handle(RangeError) }));
    expect((await call).fault).toBe('handled-error');
  });

  it('refuses a policy that leads back to its own name, and keeps the old one', () => {
    const old = retry();
    const registry = new PolicyRegistry().set('a', old);
    registry.set('b', wrap(noOp(), registry.ref('a')));
    for (const ring of [registry.ref('a'), wrap(registry.ref('b'))]) {
      expect(() => registry.set('a', ring)).toThrow('the policy named "a" holds a ref to itself');
    }
    expect(registry.get('a')).toBe(old);
  });

  it('lets go of a replaced policy', async () => {
    const registry = new PolicyRegistry().set('db', circuitBreaker());
    const old = new WeakRef(registry.get('db'));
    record(registry.ref('db'));
    await registry.ref('db').execute(() => 1);
    registry.set('db', circuitBreaker());
    await collectGarbage();
    expect(old.deref()).toBeUndefined();
    expect(registry.size).toBe(1);
  });
});
