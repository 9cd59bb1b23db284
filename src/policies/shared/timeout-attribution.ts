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

/**
 * After the first few calls, only one in this many is timed. Reading the clock twice would cost a
 * call as much as the rest of a breaker does.
 */
const SAMPLE_ONE_IN = 32;

/** With each timed success, the remembered slowest time shrinks by this factor. */
const DECAY = 0.95;

/**
 * Decides whether a timeout counts against the dependency, when part of its time was queue time.
 *
 * A call that waited 9 s of its 10 in our own queue shows nothing about the dependency, and must
 * not open the circuit. But such timeouts cannot all be ignored. When a dependency hangs, the queue
 * fills up, every call has queue time, and the circuit would never open. The rule has three parts:
 *
 * - A call has hung if it timed out with no queue time, or if its service time was far longer than
 *   recent successes took.
 * - The timeout of a call that hung counts if at most a tenth of its time was queue time.
 * - Once a call has hung, and the dependency has then given no response for a whole timeout, the
 *   dependency is silent, and the other timeouts count too.
 *
 * "Recent successes" is a decaying maximum of sampled service times, which needs one number and no
 * histogram. The rule is this library's own, and has no name in the literature.
 */
export class TimeoutAttribution {
  /** The decaying maximum of the service times that were sampled. */
  #slowestMs: number | undefined;
  /** The first call that has hung since the last response, and when it timed out. */
  #firstHang: Expiry | undefined;
  #firstHangAt = 0;
  #calls = 0;
  /**
   * Whether any call has had its queue time tracked. Until then, only calls with a deadline are
   * timed.
   */
  #hasSeenQueueTime = false;

  /** For a call that starts now: the time on its `serviceClock`, if it is to be timed. */
  _onStart(context: CallContext): number | undefined {
    if (!this.#hasSeenQueueTime && !hasDeadline(context)) return undefined;
    const timed = ++this.#calls < SAMPLE_ONE_IN || this.#calls % SAMPLE_ONE_IN === 0;
    return timed ? serviceClock(context) : undefined;
  }

  /** The dependency has responded. For a success, `startedAt` is what `_onStart` gave. */
  _onResponse(context: CallContext, startedAt?: number): void {
    this.#firstHang = undefined;
    if (context._queueTime) this.#hasSeenQueueTime = true;
    if (startedAt === undefined) return;
    this.#slowestMs = Math.max(serviceClock(context) - startedAt, (this.#slowestMs ?? 0) * DECAY);
  }

  /**
   * False for a timeout that shows nothing about the dependency, and true for any other error.
   * `inside` is the policy's context if the timeout is outside the policy. It may know of queue
   * time that the timeout does not: that of one hedged attempt, or of a shared cache load.
   */
  _countsAsFailure(error: unknown, inside?: CallContext): boolean {
    // An SDK may have wrapped it.
    const expiry = expiryOf(error) ?? expiryOf(getProperty(error, 'cause'));
    if (!expiry) return true;
    const ms = expiry._ms;
    const queuedForMs = Math.max(expiry._queuedMs, inside ? queuedMs(inside) : 0);
    const wasQueued = expiry._wasQueued || (inside && isQueued(inside));
    const isSilent = !!this.#firstHang && now() - this.#firstHangAt >= ms;
    // A call that was still queued counts only while the one that hung may still hold its slot.
    if (wasQueued) return isSilent && !!this.#firstHang?._stillRunning;
    // "Far longer" is twice the slowest recent success, or halfway from there to the limit if that
    // is less. Before any success has been timed, it comes to nine tenths of the limit.
    const slowestMs = this.#slowestMs ?? 0.8 * ms;
    const hung = !queuedForMs || ms - queuedForMs > Math.min(2 * slowestMs, (slowestMs + ms) / 2);
    if (hung && !this.#firstHang) {
      this.#firstHang = expiry;
      this.#firstHangAt = now();
    }
    return isSilent || (hung && queuedForMs <= ms / 10);
  }
}
