import { adaptiveRateLimit, policiesIn, reconfigure, standardHttpPolicy } from 'lorikeet';
import { expect, it, vi } from 'vitest';
import { record, track, typesOf } from '../../../support/calls.js';
import { tick, useFakeClock } from '../../../support/clock.js';
import { ok, order } from './support.js';

useFakeClock();

const key = (context) => context.get('quota');

function keyed(options = {}, make = adaptiveRateLimit) {
  const policy = make({ key, ...options });
  const call = (quota, answer = ok()) => track(policy.execute(() => answer, { data: { quota } }));
  return { policy, call };
}

const standard = (options) =>
  standardHttpPolicy({ adaptiveRateLimit: options, retry: false, totalTimeout: false });

const FACTORIES = [
  ['adaptiveRateLimit', adaptiveRateLimit],
  ['standardHttpPolicy', standard],
];

it.each(FACTORIES)('in %s, a refusal pauses only the calls with its key', async (_name, make) => {
  const { policy, call } = keyed({}, make);
  const events = record(policy);
  call('a', order(5));
  await tick();
  const [same, other] = [call('a'), call('b')];
  await tick(4_999);
  expect([same.state, other.state]).toEqual(['pending', 'fulfilled']);
  await tick(1);
  expect(same.state).toBe('fulfilled');
  expect(typesOf(events)).toEqual(['pause']);
});

it.each(FACTORIES)('in %s, a bad key is an error that names it', async (_name, make) => {
  expect(() => make({ key: 'tenant' })).toThrow('adaptiveRateLimit: key must be a function');
  const call = keyed({}, make).call(undefined);
  await tick();
  expect(call.error).toEqual(
    new TypeError('adaptiveRateLimit: the result of key must be a string; got undefined'),
  );
});

it.each(FACTORIES)(
  'in %s, keys are bounded, and waiting calls outlast them',
  async (_name, make) => {
    const { policy, call } = keyed({}, make);
    call('busy', order(60));
    await tick();
    const first = call('busy');
    for (let i = 0; i < 1_100; i++) call(`${i}`.padStart(1_000));
    await tick();
    const second = call('busy');
    const keys = policiesIn(policy, 'adaptiveRateLimit').flatMap((found) => found.key ?? []);
    expect(keys).toHaveLength(1_000);
    expect(Math.max(...keys.map(({ length }) => length))).toBeLessThan(20);
    await tick(59_000);
    expect([first.state, second.state]).toEqual(['pending', 'pending']);
    await tick(10_000);
    expect([first.state, second.state]).toEqual(['fulfilled', 'fulfilled']);
  },
);

it('describes its settings, and the limit of each key', async () => {
  const { policy, call } = keyed({ name: 'api', queue: 5 });
  call('a', order(5));
  call('b');
  await tick();
  const each = { kind: 'adaptiveRateLimit', name: 'api', settings: { queue: 5 } };
  expect(policy.describe()).toMatchObject({
    ...each,
    state: { keys: 2 },
    policies: [5_000, 0].map((pausedMs) => ({ ...each, state: { pausedMs } })),
  });
  expect(policiesIn(policy).map((found) => found.key)).toEqual([undefined, 'a', 'b']);
});

it.each(FACTORIES)('in %s, reconfigure reaches old keys and new ones', async (_name, make) => {
  const onRejected = vi.fn();
  const { policy, call } = keyed({ name: 'api', onRejected }, make);
  expect(() => reconfigure(policy, { api: { queue: -1 } })).toThrow('api.queue must be');
  call('old', order(5));
  reconfigure(policy, { api: { maxWaitMs: 10 } });
  call('new', order(5));
  await tick();
  const calls = [call('old'), call('new')];
  await tick();
  expect(calls.map(({ error }) => error.code)).toEqual(Array(2).fill('LORIKEET_RATE_LIMITED'));
  expect(onRejected).toHaveBeenCalledTimes(2);
});
