import { CONTEXT, type CallContext } from './call.js';
import { unregister, type AbortListener, type CancelToken } from './cancellation.js';
import type { Context } from './context.js';
import { check, DURATION } from './options.js';
import { now, startTimer } from './time.js';

/**
 * Waits for what `begin` starts, or rejects at once with the reason when `scope` aborts.
 * `begin` may return a function that undoes it, which is called on an abort.
 */
export function waitFor<T>(
  scope: CancelToken | undefined,
  begin: (
    resolve: (value: T) => void,
    reject: (error: unknown) => void,
  ) => AbortListener | undefined,
): Promise<T> {
  return new Promise<T>((resolve, reject) => {
    if (scope?.aborted) throw scope.reason;
    const registration = scope?._register((reason, timedOutCall) => {
      undo?.(reason, timedOutCall);
      reject(reason);
    });
    const ending =
      <Result>(settle: (result: Result) => void) =>
      (result: Result): void => {
        unregister(registration);
        settle(result);
      };
    const undo = begin(ending(resolve), ending(reject));
  });
}

/** Stops waiting for `promise` when `scope` aborts. Its later failure is no unhandled rejection. */
export function untilAborted<T>(
  scope: CancelToken | undefined,
  promise: PromiseLike<T>,
): PromiseLike<T> {
  if (!scope) return promise;
  promise.then(undefined, () => undefined);
  return waitFor<T>(scope, (resolve, reject) => void promise.then(resolve, reject));
}

/** Waits at least `ms`, or rejects at once with the reason when `scope` aborts. */
export function delay(ms: number, scope: CancelToken | undefined): Promise<void> {
  return waitFor<undefined>(scope, (resolve) => {
    const due = now() + ms;
    const wake = (): void => resolve(undefined);
    let stop = startTimer(ms, () => {
      // Node's timers fire up to 2 ms early, which would retry before a limit has lifted. A larger
      // gap means that timers are faked and the clock is not.
      const early = due - now();
      if (early > 1e-3 && early < 2) stop = startTimer(early, wake);
      else wake();
    });
    return () => stop();
  });
}

/** One attempt in this many yields to the event loop, even if it has no delay. */
const YIELD_EVERY = 100;

/**
 * Whether an attempt must wait on a timer. With no delay it runs in a microtask, and an endless
 * series of those would keep timers and I/O, a cancellation included, from ever running.
 */
export const needsTimer = (delayMs: number, attempt: number): boolean =>
  delayMs > 0 || attempt % YIELD_EVERY === 0;

/** Waits `ms`. If the call is cancelled meanwhile, it rejects at once with the reason. */
export async function sleep(ms: number, context?: Context): Promise<void> {
  check('sleep', 'ms', ms, DURATION);
  if (context !== undefined) check('sleep', 'context', context, CONTEXT);
  await delay(ms, (context as CallContext | undefined)?._scope);
}

/**
 * On Cloudflare Workers, calls `poll` from a timer until `waiting` settles. That runtime cancels a
 * request that has no timer or I/O of its own, as one in a queue would be. It also drops a
 * request's timers when the request ends, so a queue cannot rely on a timer that another request
 * started.
 */
export function keepRequestAlive<T>(waiting: Promise<T>, poll: () => void): Promise<T> {
  const { navigator } = globalThis as { navigator?: Navigator };
  if (navigator?.userAgent !== 'Cloudflare-Workers') return waiting;
  const timer = setInterval(poll, 20);
  return waiting.finally(() => clearInterval(timer));
}
