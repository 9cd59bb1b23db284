/** The monotonic clock, looked up on each use so that fake timers can replace it. */
export const now = (): number => performance.now();

/** `setTimeout` fires at once when given more than this. */
const MAX_TIMER_MS = 2_147_483_647;

/**
 * Node keeps a list of timers for each duration. Clearing a list's last timer deletes the list, and
 * to make it again for the next call costs a fifth of that call. Node keeps the list if the timer is
 * first unreferenced. An empty list then stays until it is due, so only short timers do this.
 */
const MAX_KEPT_LIST_MS = 60_000;

/** Calls back after `ms`, rounded up, however long that is. Returns the function that stops it. */
export function startTimer(ms: number, callback: () => void): () => void {
  if (ms > MAX_TIMER_MS) return startLongTimer(ms, callback);
  const timer = setTimeout(callback, Math.ceil(ms));
  return () => {
    if (ms <= MAX_KEPT_LIST_MS) (timer as unknown as { unref?(): void }).unref?.();
    clearTimeout(timer);
  };
}

function startLongTimer(ms: number, callback: () => void): () => void {
  let stop = startTimer(MAX_TIMER_MS, () => {
    stop = startTimer(ms - MAX_TIMER_MS, callback);
  });
  return () => stop();
}

/** A timer for a limit on waiting. If the limit is `Infinity`, no timer is started. */
export const startWaitLimit = (ms: number, callback: () => void): (() => void) | undefined =>
  ms < Infinity ? startStallTolerantTimer(ms, callback) : undefined;

/** A grace period can itself be lost to a stall. A loop that always stalls must still time out. */
const MAX_GRACE_PERIODS = 4;

/** A timer that waits a little longer if the event loop has stalled. See `stallGraceMs`. */
export function startStallTolerantTimer(
  ms: number,
  callback: () => void,
  gracePeriods = MAX_GRACE_PERIODS,
): () => void {
  const due = now() + ms;
  let stop = startTimer(ms, () => {
    const graceMs = gracePeriods && stallGraceMs(ms, due);
    if (graceMs) stop = startStallTolerantTimer(graceMs, callback, gracePeriods - 1);
    else callback();
  });
  return () => stop();
}

/**
 * How much longer to wait, now that a timer of `ms` has fired. After the event loop has been
 * blocked, timers run before sockets are read, so a timeout could fire although the response has
 * arrived. A late timer therefore waits once more, for as long as it was late, and at most for `ms`
 * again.
 */
export function stallGraceMs(ms: number, due: number): number {
  const lateMs = Math.min(ms, now() - due);
  return lateMs > 1 && !onlyTimersAreFaked() ? lateMs : 0;
}

/**
 * Whether a test has faked the timers but not the clock, which then cannot tell how late a timer
 * is. Jest, Vitest and Sinon put `clock` on what they fake. `node:test` never fakes the clock, and
 * gives its `setTimeout` this name.
 */
const onlyTimersAreFaked = (): boolean =>
  'clock' in setTimeout ? !('clock' in performance) : setTimeout.name.endsWith('#createTimer');
