import { now, type WaitListener } from '../engine/index.js';

/**
 * Measures for how long one call had an attempt in a queue. Waits that overlap, as those of hedged
 * attempts may, count once, so the total never exceeds the call's duration.
 *
 * The engine's own queue time answers another question: how much of a run is not the dependency's
 * doing. So that includes backoff, which would make a failing dependency look like a full limit.
 */
export class QueueStopwatch implements WaitListener {
  #waiting = 0;
  #changedAt = 0;
  #totalMs = 0;

  _onWait(change: 1 | -1): void {
    const at = now();
    if (this.#waiting) this.#totalMs += at - this.#changedAt;
    this.#changedAt = at;
    this.#waiting += change;
  }

  /** The total so far. A call can end while a wait goes on, as one for a cache's load does. */
  _elapsedMs(): number {
    return this.#totalMs + (this.#waiting ? now() - this.#changedAt : 0);
  }
}
