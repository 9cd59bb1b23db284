import {
  expiryOf,
  getProperty,
  hasDeadline,
  isQueued,
  now,
  queuedMs,
  serviceClock,
  type CallContext,
  type Expiry,
} from '../../engine/index.js';

/** Reading the clock twice would cost a call as much as the rest of a breaker. */
const SAMPLE_ONE_IN = 32;

/** Each timed answer lets the memory of a slower one fade by this factor. */
const DECAY = 0.95;

/**
 * Decides which timeouts are a dependency's fault. One that our own waits cut short says nothing,
 * but behind a standing queue every timeout is cut short, and a hang must still be found. So those
 * count once a call has hung, and the dependency has then answered nothing for a whole timeout.
 */
export class TimeoutAttribution {
  /** The slowest of the recent answers that were timed. */
  #slowestMs: number | undefined;
  /** The first call to hang since the last answer, and when it timed out. */
  #firstHang: Expiry | undefined;
  #firstHangAt = 0;
  #calls = 0;
  /** Whether a wait under a timeout has been seen inside. Until then nothing needs timing. */
  #hasSeenQueueTime = false;

  /** For a call that starts now: the time on its `serviceClock`, if it is one of those to time. */
  _onStart(context: CallContext): number | undefined {
    if (!this.#hasSeenQueueTime && !hasDeadline(context)) return undefined;
    const timed = ++this.#calls < SAMPLE_ONE_IN || this.#calls % SAMPLE_ONE_IN === 0;
    return timed ? serviceClock(context) : undefined;
  }

  /** The dependency has answered. `startedAt` is what `_onStart` gave, if the answer is a success. */
  _onResponse(context: CallContext, startedAt?: number): void {
    this.#firstHang = undefined;
    if (context._queueTime) this.#hasSeenQueueTime = true;
    if (startedAt === undefined) return;
    this.#slowestMs = Math.max(serviceClock(context) - startedAt, (this.#slowestMs ?? 0) * DECAY);
  }

  /**
   * False for a timeout that says nothing of the dependency; true for any other error. A layer
   * `inside` the timeout knows of more waits: those of one hedged attempt, or of a shared load.
   */
  _countsAsFailure(error: unknown, inside?: CallContext): boolean {
    // An SDK may have wrapped it.
    const expiry = expiryOf(error) ?? expiryOf(getProperty(error, 'cause'));
    if (!expiry) return true;
    const ms = expiry._ms;
    const lostMs = Math.max(expiry._queuedMs, inside ? queuedMs(inside) : 0);
    const waiting = expiry._wasQueued || (inside && isQueued(inside));
    const silent = !!this.#firstHang && now() - this.#firstHangAt >= ms;
    // A call that never ran counts only while the one that hung may still hold its slot.
    if (waiting) return silent && !!this.#firstHang?._stillRunning;
    // Far longer than an answer takes: twice as long, or halfway from there to the limit.
    // Until one has been timed, that takes nine tenths of the limit.
    const slowestMs = this.#slowestMs ?? 0.8 * ms;
    const hung = !lostMs || ms - lostMs > Math.min(2 * slowestMs, (slowestMs + ms) / 2);
    if (hung && !this.#firstHang) {
      this.#firstHang = expiry;
      this.#firstHangAt = now();
    }
    return silent || (hung && lostMs <= ms / 10);
  }
}
