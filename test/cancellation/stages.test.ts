import { getEventListeners } from 'node:events';
import { createContext, definePolicy, hedge, timeout, wrap } from 'lorikeet';
import { describe, expect, test, vi } from 'vitest';
import { held, record, track } from '../support/calls.js';
import { leftovers, RUNNERS } from '../support/catalogue.js';
import { customTimeout } from '../support/custom-policies.js';
import { tick, useFakeClock } from '../support/clock.js';
import { reactions, STAGES } from './stages.js';

useFakeClock();
const reason = new Error('the caller left');
const fateOf = ({ state, value, error }) => (state === 'pending' ? state : (error ?? value));

/**
 * Stops a call at a stage, cancels it, and then lets the stage go on. Gives the call's fate after
 * each of those steps, and all that happened or remained after the abort.
 */
async function cancelAt(stage, { around, options, cancel }) {
  const gate = held();
  const policy = around(stage.make(gate));
  const events = record(policy);
  const action = vi.fn(() => 'value');
  const call = track(policy.execute(action, { cacheKey: 'k', ...options }));
  await tick(50);
  const fates = [fateOf(call)];
  action.mockClear();
  events.length = 0;

  await cancel();
  await tick();
  fates.push(fateOf(call));
  for (const run of gate.runs) run.resolve(true);
  await tick();
  fates.push(fateOf(call));
  const left = leftovers(policy);
  await tick(120_000);
  return { fates, runs: action.mock.calls.length, reactions: reactions(events), left };
}

function expected(stage, error, { walksAway = false, reactions = [] } = {}) {
  const waits = stage.awaited && !walksAway;
  const fates = ['pending', waits ? 'pending' : error, waits && stage.watches ? 'value' : error];
  return { fates, runs: 0, reactions, left: [] };
}

describe.each(STAGES)('cancelled in $name', (stage) => {
  test.each(['inside', 'outside'])("by the caller's signal, %s each policy", async (side) => {
    for (const other of RUNNERS) {
      const controller = new AbortController();
      const actual = await cancelAt(stage, {
        around: (policy) =>
          side === 'inside' ? wrap(other.make(), policy) : wrap(policy, other.make()),
        options: { signal: controller.signal },
        cancel: () => controller.abort(reason),
      });
      const walksAway = side === 'inside' && other.walksAway;
      expect(actual, other.name).toEqual(expected(stage, reason, { walksAway }));
      expect(getEventListeners(controller.signal, 'abort'), other.name).toEqual([]);
    }
  });

  test('by its parent', async () => {
    const controller = new AbortController();
    const actual = await cancelAt(stage, {
      around: wrap,
      options: { parent: createContext({ signal: controller.signal }) },
      cancel: () => controller.abort(reason),
    });
    expect(actual).toEqual(expected(stage, reason));
  });

  test('by a signal that has no reason', async () => {
    const signal = Object.assign(new EventTarget(), { aborted: false });
    const cancel = () => Object.assign(signal, { aborted: true }).dispatchEvent(new Event('abort'));
    const actual = await cancelAt(stage, { around: wrap, options: { signal }, cancel });
    expect(actual).toEqual(expected(stage, expect.objectContaining({ name: 'AbortError' })));
  });

  test("by a custom policy's signal", async () => {
    const controller = new AbortController();
    const own = definePolicy({ kind: 'own', run: (next) => next({ signal: controller.signal }) });
    const actual = await cancelAt(stage, {
      around: (policy) => wrap(own, policy),
      cancel: () => controller.abort(reason),
    });
    expect(actual).toEqual(expected(stage, reason));
  });

  // A retry starts no wait that would pass the deadline, so no timeout can find it in one.
  const strategies = stage.name.endsWith('a backoff')
    ? []
    : ['pessimistic', 'optimistic', 'custom'];
  test.each(strategies)('by a %s timeout', async (strategy) => {
    const limit = strategy === 'custom' ? customTimeout(100) : timeout({ ms: 100, strategy });
    const actual = await cancelAt(stage, {
      around: (policy) => wrap(limit, policy),
      cancel: () => tick(50),
    });
    const error = expect.objectContaining({ code: 'LORIKEET_TIMEOUT' });
    const walksAway = strategy !== 'optimistic';
    expect(actual).toEqual(expected(stage, error, { walksAway, reactions: ['timeout'] }));
  });

  test('as the loser of a hedge', async () => {
    const actual = await cancelAt(stage, {
      around: (policy) => wrap(hedge({ delayMs: 100, action: () => 'elsewhere' }), policy),
      cancel: () => tick(50),
    });
    expect(actual).toEqual(expected(stage, 'elsewhere', { walksAway: true, reactions: ['hedge'] }));
  });
});
