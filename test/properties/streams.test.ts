import { getEventListeners } from 'node:events';
import fc from 'fast-check';
import { executeStream, PolicyRejectedError, wrap } from 'lorikeet';
import { expect, onTestFinished, test, vi } from 'vitest';
import { leftovers } from '../support/catalogue.js';
import { tick, useFakeClock } from '../support/clock.js';
import { between, check, oneOf, shape } from './check.js';
import { build, layer } from './layers.js';
import { checkReport, Witness } from './reports.js';
import { World } from './world.js';

useFakeClock();

/** Every stream is the numbers from 1 to this. */
const LENGTH = 6;

/** One run of an action: after `items` items it is cut or stalls, unless it is whole by then. */
const run = shape({
  opensAfterMs: oneOf(0, 0, 4, 15),
  gapMs: oneOf(0, 0, 2, 7),
  items: between(0, LENGTH + 2),
  then: oneOf('cut', 'cut', 'stall'),
});
const scenario = shape({
  layers: fc.array(layer, { minLength: 1, maxLength: 5 }),
  calls: fc.array(
    shape({
      startMs: between(0, 30),
      runs: fc.array(run, { minLength: 1, maxLength: 4 }),
      resume: oneOf(true, true, false),
      commitEvery: oneOf(1, 1, 2),
      thinkMs: oneOf(0, 0, 3, 60),
      stop: fc.oneof(
        oneOf({}),
        shape({ breakAt: between(1, LENGTH) }),
        shape({
          how: oneOf('abort', 'return'),
          afterMs: between(0, 50),
          microtasks: between(0, 12),
        }),
      ),
    }),
    { minLength: 1, maxLength: 5, size: 'max' },
  ),
});

class StreamWorld extends World {
  substitute = ['substitute'];
  openSources = 0;

  pause(ms) {
    return ms ? new Promise((resolve) => this.after(ms, resolve)) : undefined;
  }

  /** A source that ignores its signal. */
  async open(call, last = 0) {
    const { opensAfterMs, gapMs, items, then } = call.runs[call.started++ % call.runs.length];
    await this.pause(opensAfterMs);
    let [given, open] = [0, true];
    this.openSources++;
    const close = () => {
      if (open) this.openSources--;
      open = false;
      return { done: true };
    };
    const next = async () => {
      await this.pause(gapMs);
      if (last + given === LENGTH) return close();
      if (given < items) return { done: false, value: last + ++given };
      return then === 'cut' ? Promise.reject('cut') : new Promise(() => {});
    };
    return { [Symbol.asyncIterator]: () => ({ next, return: close }) };
  }

  async read(call, stream) {
    for await (const item of stream) {
      if (call.stopped) this.complain('an item came after the consumer had stopped');
      if (call.items.push(item) === call.stop.breakAt) break;
      await this.pause(call.thinkMs);
    }
  }

  start(policy, plan) {
    const controller = new AbortController();
    const call = { ...plan, signal: controller.signal, started: 0, items: [], ends: [] };
    const action = (context, last) => (call.witness.sawRun(context), this.open(call, last));
    const end = (how) => (call.ends.push(how), call.witness.sawEnd('error' in how));
    const stream = executeStream(policy, action, {
      signal: call.signal,
      data: { key: 'a', call },
      idleMs: 40,
      resume: call.resume,
      commitWhen: (item) => item === 'substitute' || item % call.commitEvery === 0,
    });
    const stop = async () => {
      for (let i = 0; i < call.stop.microtasks; i++) await undefined;
      if (call.stop.how === 'abort') controller.abort('left');
      else void stream.return();
      // An item whose read had settled is still on its way.
      for (let i = 0; i < 6; i++) await undefined;
      call.stopped = true;
    };
    this.after(call.startMs, () => {
      call.witness = new Witness();
      this.read(call, stream).then(
        () => end({}),
        (error) => end({ error }),
      );
      if (call.stop.how) this.after(call.stop.afterMs, stop);
    });
    return call;
  }
}

function checkEnd({ items, ends, stop, signal }) {
  expect(ends).toHaveLength(1);
  expect(getEventListeners(signal, 'abort')).toEqual([]);
  if (items[0] === 'substitute') return expect(items).toHaveLength(1);
  expect(items).toEqual(Array.from(items, (_, i) => i + 1));
  const [{ error }] = ends;
  if (error) {
    const known = ['cut', 'left', 'callback', 'injected'].includes(error);
    expect(known || error instanceof PolicyRejectedError, `unexpected error: ${error}`).toBe(true);
  } else if (stop.how !== 'return') expect(items).toHaveLength(stop.breakAt ?? LENGTH);
}

test('under any stack, cuts, stalls, aborts and breaks lose no item, repeat none, and leak nothing', async () => {
  const unhandled = vi.fn();
  process.on('unhandledRejection', unhandled);
  onTestFinished(() => process.off('unhandledRejection', unhandled));
  // A matcher that throws at a stream's end is reported there.
  vi.spyOn(console, 'error').mockImplementation(() => {});

  let reports = 0;
  await check(400, scenario, async ({ layers, calls: plans }) => {
    unhandled.mockClear();
    const world = new StreamWorld();
    const policy = wrap(...layers.map((spec) => build(spec, world)));
    policy.subscribe((event) => event.context?.get('call').witness.sawEvent(event));
    const calls = plans.map((plan) => world.start(policy, plan));
    // Stops as soon as all has ended, so that a timer which was left behind is still there.
    while ((world.timers || calls.some(({ ends }) => !ends.length)) && vi.getTimerCount()) {
      await vi.advanceTimersToNextTimerAsync();
      await tick();
    }
    expect([...world.complaints, ...leftovers(policy), ...unhandled.mock.calls]).toEqual([]);
    expect(world.openSources).toBe(0);
    calls.forEach(checkEnd);
    reports += calls.filter(({ witness }) =>
      checkReport(witness, layers, { isStream: true }),
    ).length;
  });
  expect(reports).toBeGreaterThan(400);
});
