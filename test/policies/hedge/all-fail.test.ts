import {
  adaptiveThrottle,
  BulkheadRejectedError,
  handleResult,
  hedge,
  PolicyRejectedError,
  retry,
  ThrottleRejectedError,
  wrap,
} from 'lorikeet';
import { describe, expect, it, vi } from 'vitest';
import { failing, held, record, track } from '../../support/calls.js';
import { tick, useFakeClock } from '../../support/clock.js';

useFakeClock();

const refused = new BulkheadRejectedError('full');
const alsoRefused = new ThrottleRejectedError('shed');
const unsent = new Error('could not connect');
const cut = new Error('connection lost');
const busy = new Error('busy');

/** As for a write: it may be sent again only if it cannot have arrived. */
const ifUnsent = (outcome) =>
  outcome?.error === unsent || outcome?.error instanceof PolicyRejectedError;

describe('when all attempts fail', () => {
  it('reports the hedge that ran, not the first attempt that was shed', async () => {
    const draws = [];
    const throttle = adaptiveThrottle({ random: () => draws.shift() ?? 1 });
    for (let i = 0; i < 20; i++) await throttle.executeAndCapture(failing());
    draws.push(0);
    const action = vi.fn(failing(cut));
    const policy = wrap(hedge({ delayMs: 100 }), throttle);
    await expect(policy.execute(action, { canRepeat: ifUnsent })).rejects.toBe(cut);
    expect(action).toHaveBeenCalledOnce();
  });

  const ORDERS = ['012', '021', '102', '120', '201', '210'];
  describe.each([
    ['the first that ran', [refused, busy, cut], busy],
    ['the only one that ran', [refused, alsoRefused, cut], cut],
    ['the first, if it ran', [busy, refused, cut], busy],
    ['the first rejection, if none ran', [refused, alsoRefused, alsoRefused], refused],
  ])('reports %s', (_name, errors, expected) => {
    it.each(ORDERS)('when they end in the order %s', async (order) => {
      const action = held();
      const call = track(hedge({ delayMs: 0, hedges: 2 }).execute(action));
      for (const index of order) {
        action.runs[index].reject(errors[index]);
        await tick();
      }
      expect(call.error).toBe(expected);
    });
  });

  it.each([1, 2])(
    'with %d hedges, does not let a retry repeat a write behind an attempt that was never sent',
    async (hedges) => {
      const errors = [unsent, cut];
      const action = vi.fn(() => Promise.reject(errors.shift()));
      const policy = wrap(retry(3), hedge({ delayMs: 100, hedges }));
      await expect(policy.execute(action, { canRepeat: ifUnsent })).rejects.toBe(cut);
      expect(action).toHaveBeenCalledTimes(2);
    },
  );

  it('does not ask canRepeat about an outcome while another attempt runs', async () => {
    const action = held();
    const canRepeat = vi.fn(() => true);
    track(hedge({ delayMs: 0, hedges: 2 }).execute(action, { canRepeat }));
    action.runs[0].reject(busy);
    action.runs[1].reject(cut);
    await tick();
    expect(canRepeat.mock.calls.map(([outcome]) => outcome)).toEqual([undefined, undefined]);
  });

  it('reports the first rejection, though canRepeat is false for a later one', async () => {
    const errors = [refused, alsoRefused];
    const call = hedge({ delayMs: 100 }).execute(() => Promise.reject(errors.shift()), {
      canRepeat: ({ error }) => error === refused,
    });
    await expect(call).rejects.toBe(refused);
  });

  it('fails the call if canRepeat throws while the failures are compared', async () => {
    const broken = new Error('bad canRepeat');
    const errors = [unsent, cut];
    const canRepeat = ({ error }) => {
      if (error === cut) throw broken;
      return true;
    };
    const call = hedge({ delayMs: 100 }).execute(() => Promise.reject(errors.shift()), {
      canRepeat,
    });
    await expect(call).rejects.toBe(broken);
  });

  it("keeps a hedge's response readable when the first attempt was rejected", async () => {
    const policy = hedge({ delayMs: 0, handle: handleResult((response) => !response.ok) });
    const action = held();
    const call = policy.execute(action);
    action.runs[1].resolve(new Response('try later', { status: 503 }));
    await tick();
    action.runs[0].reject(refused);
    await expect((await call).text()).resolves.toBe('try later');
  });

  it('discards each of the other results once, as soon as it cannot be the one', async () => {
    const policy = hedge({ delayMs: 0, hedges: 2, handle: handleResult(() => true) });
    const events = record(policy);
    const discarded = () => events.filter(({ type }) => type === 'discard').map((e) => e.value);
    const action = held();
    const call = policy.execute(action);
    action.runs[2].resolve('third');
    action.runs[1].resolve('second');
    await tick();
    expect(discarded()).toEqual(['third']);
    action.runs[0].resolve('first');
    await expect(call).resolves.toBe('first');
    expect(discarded()).toEqual(['third', 'second']);
  });

  it('does not say that nothing ran when the caller cancels the hedge', async () => {
    const controller = new AbortController();
    const action = held({ honourSignal: true });
    const call = track(hedge({ delayMs: 100 }).execute(action, { signal: controller.signal }));
    action.runs[0].reject(refused);
    await tick();
    controller.abort('gone');
    await tick();
    expect(call.error).toBe('gone');
  });
});
