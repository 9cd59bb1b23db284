import { AsyncLocalStorage, AsyncResource } from 'node:async_hooks';
import { getEventListeners } from 'node:events';
import fc from 'fast-check';
import { PolicyRejectedError, wrap } from 'lorikeet';
import { expect, onTestFinished, test, vi } from 'vitest';
import { leftovers } from '../support/catalogue.js';
import { tick, useFakeClock } from '../support/clock.js';
import { between, check, oneOf, shape } from './check.js';
import { build, layer, LONG_BREAK_MS } from './layers.js';
import { checkReport, Witness } from './reports.js';
import { World } from './world.js';

useFakeClock();
const storage = new AsyncLocalStorage();

/** One run of an action. A run that hangs ends after `HANG_MS`, when all else is long over. */
const HANG_MS = 5000;
const run = shape({
  end: oneOf('value', 'error', 'error', 200, 503),
  afterMs: fc.oneof(oneOf('at once', HANG_MS), between(0, 20), between(0, 20)),
  honoursSignal: fc.boolean(),
});
const scenario = shape({
  layers: fc.array(layer, { minLength: 1, maxLength: 5 }),
  calls: fc.array(
    shape({
      startMs: between(0, 40),
      key: oneOf('a', 'a', 'b'),
      runs: fc.array(run, { minLength: 1, maxLength: 3 }),
      // In a timer, or from a listener as the call emits its nth event, or just after.
      abort: fc.oneof(
        oneOf({}),
        shape({ afterMs: between(0, 30) }),
        shape({ atEvent: between(1, 4), microtasks: oneOf(0, 0, 1, 2, 3, 5, 8) }),
      ),
    }),
    { minLength: 1, maxLength: 8, size: 'max' },
  ),
});

/** A world whose actions give single results. */
class CallWorld extends World {
  /** What each run of an action gave, as `{ call, context, result }`. */
  results = [];

  act(call, context, shared) {
    const { end, afterMs, honoursSignal } = call.runs[call.started++ % call.runs.length];
    if (storage.getStore() !== call) this.complain("an action ran in another call's async context");
    // A cache's load belongs to all who wait for it, and a refresh to nobody.
    if (!shared && (call.signal.aborted || call.ends.length)) this.complain('a late attempt began');
    if (honoursSignal && context.signal.aborted) this.complain('an attempt began aborted');
    const sawSettle = call.witness.sawRun(context);
    const finish = () => {
      sawSettle();
      const result = typeof end === 'number' ? new Response('body', { status: end }) : { end };
      this.results.push({ call, context, result });
      if (end === 'error') throw result;
      return result;
    };
    if (afterMs === 'at once') return finish();
    const signal = honoursSignal ? context.signal : undefined;
    let onAbort;
    return new Promise((resolve, reject) => {
      const stop = this.after(afterMs, resolve);
      onAbort = () => (stop(), reject(signal.reason));
      signal?.addEventListener('abort', onAbort);
    })
      .finally(() => signal?.removeEventListener('abort', onAbort))
      .then(finish);
  }

  start(policy, plan, shared) {
    const controller = new AbortController();
    const call = { ...plan, signal: controller.signal, started: 0, events: 0, ends: [] };
    call.cancel = () => call.ends.length || controller.abort({ aborted: true });
    const end = (how) => (call.ends.push(how), call.witness.sawEnd(!!how.threw));
    const options = { signal: call.signal, cacheKey: call.key, data: { key: call.key, call } };
    this.after(call.startMs, () => {
      call.witness = new Witness();
      storage
        .run(call, () => policy.execute((context) => this.act(call, context, shared), options))
        .then(
          (value) => end({ value, aborted: call.signal.aborted }),
          (error) => end({ error, threw: true }),
        );
      if ('afterMs' in call.abort) this.after(call.abort.afterMs, call.cancel);
    });
    return call;
  }
}

/** Checks that what a call ended with is its own, or else its key's if a cache shares results. */
async function checkEnd(call, { results }, shared) {
  expect(call.ends).toHaveLength(1);
  const [{ value, error, threw, aborted }] = call.ends;
  const source = results.find(({ result }) => result === (threw ? error : value));
  if (source) expect(shared ? source.call.key === call.key : source.call === call).toBe(true);
  else if (threw) {
    const known = [call.signal.reason ?? 'callback', 'callback', 'injected'].includes(error);
    expect(known || error instanceof PolicyRejectedError, `unexpected error: ${error}`).toBe(true);
  } else if (!(shared && value instanceof Response)) expect(value).toBe('substitute');

  // A response keeps its link to the caller's signal, so that the body can still be stopped.
  if (value instanceof Response) expect(await value.text()).toBe('body');
  else expect(getEventListeners(call.signal, 'abort')).toEqual([]);

  // Only a timeout that waited for its action can have aborted the signal of a success.
  const signal = source && !threw && !aborted && source.context.signal;
  if (signal?.aborted) expect(signal.reason?.code).toBe('LORIKEET_TIMEOUT');
}

/** Takes each breaker with a long break through that break, so that it starts half-open. */
async function halfOpen(breakers) {
  for (const breaker of breakers) {
    if (breaker.describe().settings.breakMs !== LONG_BREAK_MS) continue;
    while (breaker.state === 'closed') {
      breaker.execute(() => Promise.reject('down')).catch(() => {});
      await tick(10);
    }
    await tick(LONG_BREAK_MS);
  }
}

test('any stack of policies, under any schedule, ends every call properly, explains it, and leaks nothing', async () => {
  const unhandled = vi.fn();
  process.on('unhandledRejection', unhandled);
  onTestFinished(() => process.off('unhandledRejection', unhandled));
  // A real timer calls back in the async context that set it. A fake one has to be told to.
  const fakeSetTimeout = setTimeout;
  vi.stubGlobal('setTimeout', (callback, ms) => fakeSetTimeout(AsyncResource.bind(callback), ms));
  // A matcher that throws after its call has timed out is reported there.
  vi.spyOn(console, 'error').mockImplementation(() => {});

  let reports = 0;
  await check(400, scenario, async ({ layers, calls: plans }) => {
    unhandled.mockClear();
    const world = new CallWorld();
    const policy = wrap(...layers.map((spec) => build(spec, world)));
    await halfOpen(world.breakers);
    const shared = layers.some(({ kind }) => kind === 'cache');
    policy.subscribe(async (event) => {
      const call = event.context?.get('call');
      call?.witness.sawEvent(event);
      if (!call || ++call.events !== call.abort.atEvent) return;
      for (let i = 0; i < call.abort.microtasks; i++) await undefined;
      call.cancel();
    });
    const calls = plans.map((plan) => world.start(policy, plan, shared));

    // Stops as soon as all has ended, so that a timer which was left behind is still there.
    const busy = () =>
      world.timers ||
      calls.some(({ ends }) => !ends.length) ||
      (shared && leftovers(policy).includes('cache.loading'));
    while (busy() && vi.getTimerCount()) {
      await vi.advanceTimersToNextTimerAsync();
      await tick();
    }

    expect([...world.complaints, ...leftovers(policy), ...unhandled.mock.calls]).toEqual([]);
    for (const call of calls) {
      await checkEnd(call, world, shared);
      if (checkReport(call.witness, layers)) reports++;
    }

    const mostRuns = layers.reduce(
      (n, { settings }) => n * (1 + (settings.retries ?? settings.hedges ?? settings.spares ?? 0)),
      1,
    );
    expect(Math.max(...calls.map(({ started }) => started))).toBeLessThanOrEqual(mostRuns);

    const open = world.results.filter(
      ({ result }) => result instanceof Response && !result.bodyUsed,
    );
    expect(open.length, 'responses that were neither returned nor released').toBe(0);

    for (const breaker of world.breakers.filter(({ state }) => state === 'half-open')) {
      const { probes } = breaker.describe().settings;
      const isRefused = (error) => error instanceof PolicyRejectedError;
      for (let i = 0; i < probes; i++) {
        const probe = breaker.execute(() => false).catch(isRefused);
        await vi.runAllTimersAsync();
        expect(await probe, "a probe's place was not given back").toBe(false);
      }
    }
  });
  expect(reports).toBeGreaterThan(400);
});
