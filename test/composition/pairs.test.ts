import { getEventListeners } from 'node:events';
import { bulkhead, circuitBreaker, definePolicy, timeout, wrap } from 'lorikeet';
import { describe, expect, test } from 'vitest';
import { held, record, track, typesOf } from '../support/calls.js';
import { CATALOGUE, leftovers, RUNNERS } from '../support/catalogue.js';
import { tick, useFakeClock } from '../support/clock.js';
import { customTimeout } from '../support/custom-policies.js';

useFakeClock();

/** Makes one call to its end, and says what came of it. */
async function observe(policy, action, options = {}) {
  const { signal } = new AbortController();
  const events = record(policy);
  const call = track(policy.execute(action, { cacheKey: 'k', signal, ...options }));
  await tick(1000);
  return {
    result: call.state === 'rejected' ? { error: call.error } : { value: call.value },
    events: typesOf(events),
    left: [...leftovers(policy), ...getEventListeners(signal, 'abort')],
  };
}

/** What the models of these policies, outermost first, say should come of it. */
function predict(entries, innermost) {
  const events = [];
  const emit = (type) => events.push(type);
  const { value, error } = entries.reduceRight(
    (inside, { model }) =>
      () =>
        model(inside, emit),
    () => innermost(emit),
  )();
  return { result: error ? { error } : { value }, events, left: [] };
}

describe.each([
  ['succeeds', 0],
  ['fails once', 1],
  ['fails three times', 3],
  ['always fails', Infinity],
])('an action that %s: result, runs and events are as modelled', (_name, failures) => {
  const script = (run) => (run > failures ? { value: run } : { error: new Error(`run ${run}`) });

  test.each(CATALOGUE)('$name around each policy', async (outer) => {
    for (const inner of CATALOGUE) {
      let [runs, modelledRuns] = [0, 0];
      const actual = await observe(wrap(outer.make(), inner.make()), () => {
        const { value, error } = script(++runs);
        if (error) throw error;
        return value;
      });
      const expected = predict([outer, inner], () => script(++modelledRuns));
      expect({ ...actual, runs }, inner.name).toEqual({ ...expected, runs: modelledRuns });
    }
  });
});

describe('through every pair of policies', () => {
  test.each(RUNNERS)('with $name outside, the action gets the whole context', async (outer) => {
    for (const inner of RUNNERS) {
      const writer = definePolicy({
        kind: 'writer',
        run: (next, context) => (context.set('id', context.correlationId), next()),
      });
      const { result } = await observe(
        wrap(writer, outer.make(), inner.make()),
        (context) => context,
        { operationKey: 'get', data: { user: 7 }, canRepeat: false },
      );
      const context = result.value;
      expect(
        [context.operationKey, context.cacheKey, context.attempt, context.canRepeat()],
        inner.name,
      ).toEqual(['get', 'k', 1, false]);
      expect([context.get('user'), context.get('id')]).toEqual([7, context.correlationId]);
    }
  });

  test.each(RUNNERS)("with $name outside, the winner's response stays readable", async (outer) => {
    for (const inner of RUNNERS) {
      let signal;
      const policy = wrap(outer.make(), inner.make());
      const call = policy.execute((context) => (({ signal } = context), new Response('body')), {
        cacheKey: 'k',
      });
      await tick(120_000);
      expect([signal.aborted, await (await call).text()], inner.name).toEqual([false, 'body']);
    }
  });

  test.each(RUNNERS)('with $name outside, canRepeat: false means one run', async (outer) => {
    for (const inner of RUNNERS) {
      let runs = 0;
      const action = () => Promise.reject(new Error(`run ${++runs}`));
      await observe(wrap(outer.make(), inner.make()), action, { canRepeat: false });
      expect(runs, inner.name).toBe(1);
    }
  });
});

describe.each(RUNNERS)('$name', (entry) => {
  const withCode = (code) => expect.objectContaining({ code });

  test.each(['pessimistic', 'optimistic', 'custom'])(
    'sees a %s timeout inside as an error',
    async (strategy) => {
      const action = held({ honourSignal: true });
      const limit = strategy === 'custom' ? customTimeout(100) : timeout({ ms: 100, strategy });
      const actual = await observe(wrap(entry.make(), limit), action);
      const error = withCode('LORIKEET_TIMEOUT');
      expect(actual).toEqual(predict([entry], (emit) => (emit('timeout'), { error })));
    },
  );

  test('sees a full bulkhead inside as an error', async () => {
    const slots = bulkhead(1);
    void slots.execute(held());
    const actual = await observe(wrap(entry.make(), slots), held());
    const error = withCode('LORIKEET_BULKHEAD_FULL');
    const expected = predict([entry], (emit) => (emit('rejected'), { error }));
    expect(actual).toEqual({ ...expected, left: ['bulkhead.active'] });
  });

  test('does nothing inside an isolated circuit', async () => {
    const breaker = circuitBreaker();
    breaker.isolate();
    expect(await observe(wrap(breaker, entry.make()), held())).toEqual({
      result: { error: withCode('LORIKEET_CIRCUIT_ISOLATED') },
      events: ['rejected'],
      left: [],
    });
  });
});
