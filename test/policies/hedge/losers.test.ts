import { AsyncLocalStorage } from 'node:async_hooks';
import { getEventListeners } from 'node:events';
import {
  circuitBreaker,
  consecutiveFailures,
  handleResult,
  hedge,
  rateLimit,
  resilientFetch,
  retry,
  sleep,
  timeout,
  TimeoutRejectedError,
  wrap,
} from 'lorikeet';
import { describe, expect, it, vi } from 'vitest';
import { held, record, track, typesOf } from '../../support/calls.js';
import { tick, useFakeClock } from '../../support/clock.js';
import { serve } from '../../support/server.js';

const serverErrors = handleResult((response) => response.status >= 500);

describe('losers', () => {
  useFakeClock();

  it("releases a late loser's response, and announces it", async () => {
    const policy = hedge({ delayMs: 0 });
    const events = record(policy);
    const action = held();
    const call = policy.execute(action);
    action.runs[1].resolve(new Response('won'));
    const winner = await call;
    const loser = new Response('lost');
    action.runs[0].resolve(loser);
    await tick();
    expect(loser.bodyUsed).toBe(true);
    expect(events.at(-1)).toMatchObject({ type: 'discard', value: loser });
    expect(await winner.text()).toBe('won');
  });

  it('does not release a response that the winner returned too', async () => {
    const shared = new Response('shared');
    const winner = await hedge({ delayMs: 0 }).execute(() => shared);
    await tick();
    expect(await winner.text()).toBe('shared');
  });

  it("keeps the first attempt's failed response readable if all fail", async () => {
    const responses = [1, 2, 3].map((n) => new Response(`body ${n}`, { status: 503 }));
    const policy = hedge({ delayMs: 10, hedges: 2, handle: serverErrors });
    const result = await policy.execute(({ attempt }) => responses[attempt - 1]);
    expect(responses.map((response) => response.bodyUsed)).toEqual([false, true, true]);
    expect(await result.text()).toBe('body 1');
  });

  it("releases the first attempt's failed response once a hedge wins", async () => {
    const responses = [new Response('no', { status: 503 }), new Response('yes')];
    const seen = [];
    const onHedge = ({ outcome }) => seen.push(outcome.value.bodyUsed);
    await hedge({ delayMs: 10, handle: serverErrors, onHedge }).execute(
      ({ attempt }) => responses[attempt - 1],
    );
    expect(seen).toEqual([false]);
    expect(responses.map((response) => response.bodyUsed)).toEqual([true, false]);
  });

  it('neither asks handle about nor reports a loser that fails late', async () => {
    const predicate = vi.fn(() => false);
    const policy = hedge({ delayMs: 0, handle: handleResult(predicate).orWhen(predicate) });
    const events = record(policy);
    const action = held();
    const call = policy.execute(action);
    action.runs[0].resolve('won');
    await call;
    action.runs[1].reject(new Error('late'));
    await tick();
    expect(predicate).toHaveBeenCalledOnce();
    expect(typesOf(events)).toEqual(['hedge']);
  });

  it("keeps the winner's response readable when the matcher then fails on a loser", async () => {
    const verdicts = held();
    const policy = hedge({ delayMs: 0, handle: handleResult(verdicts) });
    const call = track(policy.execute(() => new Response('ok')));
    await tick();
    verdicts.runs[0].resolve(false);
    await tick();
    verdicts.runs[1].reject(new Error('bad predicate'));
    await tick();
    expect([call.value.bodyUsed, verdicts.runs[1].context.bodyUsed]).toEqual([false, true]);
  });

  it('does so too when both returned the same response', async () => {
    const verdicts = held();
    const response = new Response('ok');
    track(hedge({ delayMs: 0, handle: handleResult(verdicts) }).execute(() => response));
    await tick();
    verdicts.runs[0].resolve(false);
    await tick();
    verdicts.runs[1].reject(new Error('bad predicate'));
    await tick();
    expect(response.bodyUsed).toBe(false);
  });

  it('tells a loser why it is aborted', async () => {
    const action = held();
    const call = hedge({ delayMs: 0 }).execute(action);
    action.runs[1].resolve('won');
    await call;
    const { name, message } = action.runs[0].context.signal.reason;
    expect([name, message]).toEqual(['AbortError', 'Another attempt ended the call']);
  });

  it("does not let a failed attempt make the next one's wait count against a breaker", async () => {
    const breaker = circuitBreaker({ trip: consecutiveFailures(1) });
    const quota = rateLimit({ limit: 1, perMs: 5_000, queue: 1 });
    const policy = wrap(timeout(1_000), breaker, hedge({ delayMs: Infinity }), quota);
    const call = track(policy.execute(() => Promise.reject(new Error('boom'))));
    await tick(1_000);
    expect(call.error).toBeInstanceOf(TimeoutRejectedError);
    expect(breaker.state).toBe('closed');
  });

  it('neither retries a loser nor marks it against a breaker', async () => {
    const breaker = circuitBreaker({ trip: consecutiveFailures(1) });
    const action = held({ honourSignal: true });
    const call = wrap(hedge({ delayMs: 0 }), retry(3), breaker).execute(action);
    action.runs[1].resolve('won');
    await call;
    await tick();
    expect(action.runs).toHaveLength(2);
    expect(breaker.state).toBe('closed');
  });
});

describe('cancellation', () => {
  useFakeClock();
  const reason = new Error('user left');

  it('aborts every attempt with the reason, and starts no more', async () => {
    const controller = new AbortController();
    const policy = hedge({ delayMs: 10, hedges: 5 });
    const events = record(policy);
    const action = held({ honourSignal: true });
    const call = track(policy.execute(action, { signal: controller.signal }));
    await tick(15);
    controller.abort(reason);
    expect(vi.getTimerCount()).toBe(0);
    await tick(100);
    expect(call.error).toBe(reason);
    expect(action.runs.map(({ context }) => context.signal.reason)).toEqual([reason, reason]);
    expect(typesOf(events)).toEqual(['hedge']);
  });

  it('does not ask the matcher about the error of a cancelled attempt', async () => {
    const controller = new AbortController();
    const predicate = vi.fn(() => false);
    const policy = hedge({ delayMs: 10, handle: handleResult(predicate).orWhen(predicate) });
    const call = policy.execute(held({ honourSignal: true }), { signal: controller.signal });
    controller.abort(reason);
    await expect(call).rejects.toBe(reason);
    expect(predicate).not.toHaveBeenCalled();
  });

  it('waits for an attempt that ignores its signal, and returns its success', async () => {
    const controller = new AbortController();
    const action = held();
    const call = hedge({ delayMs: 10 }).execute(action, { signal: controller.signal });
    controller.abort(reason);
    await tick(100);
    action.runs[0].resolve('anyway');
    expect(await call).toBe('anyway');
    expect(action.runs).toHaveLength(1);
  });

  it('rejects with the reason, not an earlier failed response, and releases that', async () => {
    const controller = new AbortController();
    const failed = new Response('no', { status: 503 });
    const call = track(
      hedge({ delayMs: 10, handle: serverErrors }).execute(
        (context) => (context.attempt === 1 ? failed : sleep(1_000, context)),
        { signal: controller.signal },
      ),
    );
    await tick(5);
    controller.abort(reason);
    await tick();
    expect(call.error).toBe(reason);
    expect(failed.bodyUsed).toBe(true);
  });

  it('starts no hedge after an abort during onHedge', async () => {
    const controller = new AbortController();
    const action = vi.fn(() => Promise.reject(new Error('boom')));
    const onHedge = async () => controller.abort(reason);
    await expect(
      hedge({ delayMs: 10, onHedge }).execute(action, { signal: controller.signal }),
    ).rejects.toBe(reason);
    expect(action).toHaveBeenCalledOnce();
  });

  it('is ended, with all its attempts, by an enclosing timeout', async () => {
    const action = held();
    const call = track(wrap(timeout(25), hedge({ delayMs: 10, hedges: 9 })).execute(action));
    await tick(25);
    expect(call.error).toBeInstanceOf(TimeoutRejectedError);
    expect(action.runs.map(({ context }) => context.signal.aborted)).toEqual([true, true, true]);
    expect(vi.getTimerCount()).toBe(0);
  });

  it('leaves no listener on a long-lived signal, though losers never end', async () => {
    const { signal } = new AbortController();
    const policy = hedge({ delayMs: 0 });
    const action = ({ attempt }) => (attempt === 1 ? new Promise(() => {}) : 'ok');
    await Promise.all(Array.from({ length: 2_000 }, () => policy.execute(action, { signal })));
    expect(getEventListeners(signal, 'abort')).toEqual([]);
  });
});

describe('on real timers and sockets', () => {
  it("runs hedges, hooks and listeners in their own call's async context", async () => {
    const storage = new AsyncLocalStorage();
    const seen = [];
    const note = ({ context }) => seen.push([context.get('id'), storage.getStore()]);
    const policy = hedge({ delayMs: 1, onHedge: note });
    policy.subscribe(note);
    const action = (context) =>
      context.attempt === 1 ? sleep(Infinity, context) : note({ context });
    await Promise.all(
      [1, 2, 3].map((id) => storage.run(id, () => policy.execute(action, { data: { id } }))),
    );
    expect(seen).toHaveLength(9);
    expect(seen.filter(([id, store]) => id !== store)).toEqual([]);
  });

  it("closes the loser's connection, and leaves the winner's body to be read", async () => {
    let loserClosed = false;
    let finishBody;
    const { url, requests } = await serve((_request, response, { number }) => {
      if (number === 1) return response.on('close', () => (loserClosed = true));
      response.write('start ');
      finishBody = () => response.end('end');
    });
    const onHedge = () => vi.waitUntil(() => requests.length, { timeout: 20_000 });
    const response = await hedge({ delayMs: 1, onHedge }).execute(({ signal }) =>
      fetch(url, { signal }),
    );
    await vi.waitUntil(() => loserClosed, { timeout: 20_000 });
    finishBody();
    expect(await response.text()).toBe('start end');
  });

  it('does not hedge a slow POST', async () => {
    const policy = hedge({ delayMs: 1 });
    const events = record(policy);
    const { url, requests } = await serve(async (_request, response) => {
      await vi.waitUntil(() => events.length, { timeout: 20_000 });
      response.end('created');
    });
    const response = await resilientFetch({ policy })(url, { method: 'POST', body: 'order' });
    expect(await response.text()).toBe('created');
    expect(requests).toHaveLength(1);
    expect(events).toMatchObject([{ type: 'give-up', reason: 'not-repeatable' }]);
  });
});
