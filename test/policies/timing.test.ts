import { AsyncLocalStorage } from 'node:async_hooks';
import { readFileSync } from 'node:fs';
import * as lorikeet from 'lorikeet';
import { expect, it, vi } from 'vitest';
import { failing, held, record, track } from '../support/calls.js';
import { tick, useFakeClock } from '../support/clock.js';

const { sleep, timing, waitAndRetry, wrap } = lorikeet;

useFakeClock();

it('reports the duration and outcome of a success, a failure and a cancellation', async () => {
  const onTiming = vi.fn();
  const policy = timing({ name: 'db', onTiming });
  const events = record(policy);
  const action = held({ honourSignal: true });
  const controller = new AbortController();
  const calls = [1, 2, 3].map(() => track(policy.execute(action, { signal: controller.signal })));
  const error = new Error('boom');
  await tick(10);
  action.runs[0].resolve('ok');
  await tick(10);
  action.runs[1].reject(error);
  await tick(10);
  controller.abort('left');
  await tick();
  expect(calls).toMatchObject([{ value: 'ok' }, { error }, { error: 'left' }]);
  expect(events).toMatchObject([
    { type: 'custom', name: 'timing', policy: 'db', durationMs: 10, outcome: { value: 'ok' } },
    { durationMs: 20, outcome: { threw: true, error } },
    { durationMs: 30, outcome: { threw: true, error: 'left' } },
  ]);
  expect(onTiming.mock.calls.flat()).toEqual(events);
});

it('reports only the calls that reach the threshold', async () => {
  const policy = timing({ thresholdMs: 100 });
  const events = record(policy);
  for (const ms of [99, 100, 101]) void policy.execute(() => sleep(ms));
  await tick(200);
  expect(events.map(({ durationMs }) => durationMs)).toEqual([100, 101]);
});

it('times each attempt inside a retry, and the whole call outside it', async () => {
  const policy = wrap(timing({ name: 'call' }), waitAndRetry({ delayMs: [50] }), timing());
  const events = record(policy);
  track(policy.execute(() => sleep(10).then(failing())));
  await tick(100);
  expect(events.filter(({ name }) => name === 'timing')).toMatchObject([
    { durationMs: 10, context: { attempt: 1 } },
    { durationMs: 10, context: { attempt: 2 } },
    { durationMs: 70, policy: 'call' },
  ]);
});

it('does not notice the wall clock jump', async () => {
  const policy = timing();
  const events = record(policy);
  await policy.execute(() => vi.setSystemTime(Date.now() + 86_400_000));
  expect(events).toMatchObject([{ durationMs: 0 }]);
});

it("calls onTiming in its call's async context, and neither awaits nor heeds it", async () => {
  const report = vi.spyOn(console, 'error').mockImplementation(() => {});
  const storage = new AsyncLocalStorage();
  const policy = timing({ onTiming: () => sleep(1_000).then(failing(storage.getStore())) });
  expect(await storage.run('mine', () => policy.execute(() => 'ok'))).toBe('ok');
  await tick(1_000);
  expect(report.mock.calls).toEqual([[expect.any(String), 'mine']]);
});

it('checks its options and describes itself', () => {
  expect(() => timing({ thresholdMs: -1 })).toThrow(RangeError);
  expect(() => timing({ thresholdMs: '5' })).toThrow('timing: thresholdMs must be a number >= 0');
  expect(() => timing({ onSlow() {} })).toThrow('unknown option "onSlow"');
  expect(timing().describe()).toMatchObject({ kind: 'timing', settings: { thresholdMs: 0 } });
});

it.each(['logging', 'timing'])('%s needs no more of the engine than a user has', (policy) => {
  const source = readFileSync(new URL(`../../src/policies/${policy}.ts`, import.meta.url), 'utf8');
  // These check options, and make and format lines. None of them takes part in running a call.
  const helpers =
    /^([A-Z]+|checkOptions|either|factory|resolveOption|getProperty|writeLog|callFieldsOf|summarize)$/;
  const imported = [...source.matchAll(/^import \{([^}]+)\} from/gm)]
    .flatMap(([, names]) => names.split(',').map((name) => name.trim()))
    .filter((name) => name && !name.startsWith('type ') && !helpers.test(name));
  expect(imported).toContain('definePolicy');
  expect(imported.filter((name) => !(name in lorikeet))).toEqual([]);
  expect(source).not.toMatch(/\._[a-z]/);
});
