import { Agent, request } from 'undici';
import { beforeEach, describe, expect, it, onTestFinished, vi } from 'vitest';
import {
  bulkhead,
  cache,
  definePolicy,
  executeStream,
  gate,
  hedge,
  noOp,
  rateLimit,
  retry,
  sleep,
  timeout,
  waitAndRetry,
  wrap,
} from 'lorikeet';
import { resilientInterceptor } from 'lorikeet/undici';
import { failing, track } from '../support/calls.js';
import { tick, useFakeClock } from '../support/clock.js';
import { BACKENDS } from '../support/metrics.js';
import { serve } from '../support/server.js';

/** Takes a slot of `limit` for `ms`, in a call that is not measured. */
const occupy = (limit, ms, options?) => track(limit.execute(() => sleep(ms), options));

const oneSlot = (options?) => bulkhead({ limit: 1, queue: 10, ...options });

describe.each(BACKENDS)('%s', (_name, backend) => {
  let attach, read;
  beforeEach(() => {
    ({ attach, read } = backend());
  });

  /** An attached wrap named api. */
  function api(...policies) {
    const policy = wrap({ name: 'api' }, ...policies);
    attach(policy);
    return policy;
  }

  /** Runs the clock until every call has ended, and gives the histogram's series. */
  async function queued() {
    await tick(60_000);
    return read('queue.duration');
  }

  const oneCall = (sum, status = 'succeeded') => [{ pipeline: 'api', status, count: 1, sum }];

  describe('on a fake clock', () => {
    useFakeClock();

    it('records zero for a call that never waited', async () => {
      track(api(oneSlot()).execute(() => sleep(500)));
      expect(await queued()).toEqual(oneCall(0));
    });

    it('records each call once, with its wait for a slot and without its run', async () => {
      const policy = api(oneSlot());
      for (let i = 0; i < 3; i++) track(policy.execute(() => sleep(500)));
      expect(await queued()).toMatchObject([{ count: 3, sum: 0 + 0.5 + 1 }]);
    });

    it('adds up the waits for a gate, a quota and a slot', async () => {
      const [door, slots] = [gate(), oneSlot()];
      const quota = rateLimit({ limit: 1, perMs: 1_000, queue: 10 });
      occupy(quota, 0);
      occupy(slots, 1_500);
      door.pause();
      setTimeout(() => door.resume(), 250);
      track(api(door, quota, slots).execute(() => sleep(4_000)));
      expect(await queued()).toEqual(oneCall(1.5));
    });

    it('adds up the waits of all attempts, and leaves out the backoff', async () => {
      const slots = oneSlot();
      occupy(slots, 250);
      // The second attempt comes at 1,250 ms, and finds the slot taken until 1,750 ms.
      setTimeout(() => occupy(slots, 750), 1_000);
      const policy = api(waitAndRetry({ delayMs: [1_000] }), slots);
      track(policy.execute(failing()));
      expect(await queued()).toEqual(oneCall(0.75, 'failed'));
      expect(await read('call.duration')).toMatchObject([{ sum: 1.75 }]);
    });

    it('leaves out a wait that Retry-After asked for', async () => {
      const refusal = Object.assign(new Error(), { status: 429, headers: { 'retry-after': '2' } });
      track(api(waitAndRetry({ delayMs: [1] })).execute(failing(refusal)));
      expect(await queued()).toEqual(oneCall(0, 'failed'));
      expect((await read('call.duration'))[0].sum).toBeGreaterThanOrEqual(2);
    });

    it('counts once the time in which hedged attempts wait together', async () => {
      const slots = oneSlot();
      occupy(slots, 1_000);
      track(api(hedge({ delayMs: 250, hedges: 2 }), slots).execute(() => 'rows'));
      expect(await queued()).toEqual(oneCall(1));
    });

    it("counts a hedge's wait until the first attempt wins", async () => {
      track(api(hedge({ delayMs: 250 }), oneSlot()).execute(() => sleep(1_000)));
      expect(await queued()).toEqual(oneCall(0.75));
    });

    it('records a stream when it ends, with the wait of its resumption', async () => {
      const slots = oneSlot();
      occupy(slots, 250);
      // This takes the slot when the stream breaks off, at 750 ms.
      setTimeout(() => occupy(slots, 500), 500);
      async function* breaksOff() {
        yield 'a';
        await sleep(500);
        throw new Error('lost');
      }
      async function* goesOn() {
        yield 'b';
        await sleep(2_000);
      }
      const items = [];
      const open = () => (items.length ? goesOn() : breaksOff());
      const stream = executeStream(api(retry(1), slots), open, { resume: true });
      track(
        (async () => {
          for await (const item of await stream) items.push(item);
        })(),
      );
      await tick(2_000);
      expect(items).toEqual(['a', 'b']);
      expect(await read('queue.duration')).toEqual([]);
      expect(await queued()).toEqual(oneCall(0.75));
    });

    it.each([
      ['times out', () => [timeout(500), oneSlot()], 'TimeoutRejectedError'],
      ['reaches maxWaitMs', () => [oneSlot({ maxWaitMs: 500 })], 'BulkheadRejectedError'],
    ])('records a call that %s in the queue', async (_how, layers, errorName) => {
      const policies = layers();
      occupy(policies.at(-1), 5_000);
      const call = track(api(...policies).execute(() => 'rows'));
      expect(await queued()).toEqual(oneCall(0.5, 'failed'));
      expect(call.error.name).toBe(errorName);
    });

    it('records a call that a higher priority evicts', async () => {
      const slots = oneSlot({ queue: 1 });
      occupy(slots, 5_000);
      setTimeout(() => occupy(slots, 0, { priority: 1 }), 250);
      track(api(slots).execute(() => 'rows'));
      expect(await queued()).toEqual(oneCall(0.25, 'failed'));
    });

    it('records zero for a call that a full queue rejects at once', async () => {
      const slots = oneSlot({ queue: 0 });
      occupy(slots, 5_000);
      track(api(slots).execute(() => 'rows'));
      expect(await queued()).toEqual(oneCall(0, 'failed'));
    });

    it('records a call that is cancelled in the queue', async () => {
      const [slots, controller] = [oneSlot(), new AbortController()];
      occupy(slots, 5_000);
      setTimeout(() => controller.abort(), 250);
      track(api(slots).execute(() => 'rows', { signal: controller.signal }));
      expect(await queued()).toEqual(oneCall(0.25, 'cancelled'));
    });

    it('counts the wait of a cache load for the call that began it, until that leaves', async () => {
      const [slots, controller] = [oneSlot(), new AbortController()];
      const policy = api(cache({ ttlMs: 1_000 }), slots);
      occupy(slots, 1_000);
      setTimeout(() => controller.abort(), 250);
      track(policy.execute(() => 'rows', { cacheKey: 'k', signal: controller.signal }));
      track(policy.execute(() => 'rows', { cacheKey: 'k' }));
      expect(await queued()).toEqual([...oneCall(0.25, 'cancelled'), ...oneCall(0)]);
    });

    it("counts a custom policy's wait before its first run, and not before a later one", async () => {
      const patient = definePolicy({
        kind: 'patient',
        run: (next) => next({ after: 250 }).catch(() => next({ after: 1_000 })),
      });
      track(api(patient).execute(failing()));
      expect(await queued()).toEqual(oneCall(0.25, 'failed'));
    });

    it("gives a nested call's wait to its own pipeline", async () => {
      const slots = oneSlot();
      occupy(slots, 500);
      attach(slots, { name: 'inner' });
      track(api(noOp()).execute((parent) => slots.execute(() => 'rows', { parent })));
      expect(await queued()).toMatchObject([
        { pipeline: 'inner', sum: 0.5 },
        { pipeline: 'api', sum: 0 },
      ]);
    });

    it('gives each attachment the waits inside its own policy', async () => {
      const [outer, inner] = [oneSlot(), oneSlot()];
      occupy(outer, 250);
      occupy(inner, 750);
      attach(inner, { name: 'inner', operationKey: true });
      track(api(outer, inner).execute(() => 'rows', { operationKey: 'list' }));
      expect(await queued()).toEqual([
        { pipeline: 'inner', operation: 'list', status: 'succeeded', count: 1, sum: 0.5 },
        ...oneCall(0.75),
      ]);
    });

    it('records zero for a call that a limit only pretends to queue', async () => {
      const slots = oneSlot({ observeOnly: true });
      occupy(slots, 500);
      track(api(slots).execute(() => sleep(1_000)));
      expect(await queued()).toEqual(oneCall(0));
    });
  });

  it('counts the wait for a pooled connection', async () => {
    vi.useFakeTimers({ toFake: ['performance'] });
    onTestFinished(() => void vi.useRealTimers());
    const firstResponse = [];
    const { url } = await serve((_request, response, { number }) => {
      if (number === 1) firstResponse.push(response);
      else response.end();
    });
    const agent = new Agent({ connections: 1 });
    onTestFinished(() => agent.destroy());
    const dispatcher = agent.compose(resilientInterceptor({ policy: api(noOp()) }));
    const get = async () => (await request(url, { dispatcher })).body.text();
    const calls = [get(), get()];
    await expect.poll(() => firstResponse, { timeout: 10_000, interval: 0 }).toHaveLength(1);
    vi.advanceTimersByTime(500);
    firstResponse[0].end();
    await Promise.all(calls);
    expect(await read('queue.duration')).toMatchObject([{ count: 2, sum: 0.5 }]);
  });
});
