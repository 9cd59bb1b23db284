import { now, startStallTolerantTimer } from '../engine/index.js';

/**
 * An idle timeout for a series of waits. Starting a timer for each wait would cost more than
 * reading the item, so one timer is re-armed lazily. A wait only notes when it began. When the
 * timer fires, it checks the wait that is then under way, and sets itself for the time that this
 * one has left.
 */
export class IdleTimer {
  #stopTimer: (() => void) | undefined;
  /** How many waits have begun. */
  #waitCount = 0;
  /** When the current wait began, if there is one. */
  #waitStartedAt: number | undefined;

  constructor(
    readonly _ms: number,
    readonly _onIdle: () => void,
  ) {}

  _beginWait(): void {
    this.#waitCount++;
    this.#waitStartedAt = now();
    if (!this.#stopTimer) this.#start(this._ms);
  }

  _endWait(): void {
    this.#waitStartedAt = undefined;
  }

  _stop(): void {
    this.#stopTimer?.();
    this.#stopTimer = this.#waitStartedAt = undefined;
  }

  #start(ms: number): void {
    const wait = this.#waitCount;
    this.#stopTimer = startStallTolerantTimer(ms, () => {
      this.#stopTimer = undefined;
      if (this.#waitStartedAt === undefined) return;
      const leftMs = this.#waitStartedAt + this._ms - now();
      // If this is still the wait that set the timer, it has expired whatever the clock says. That
      // matters in tests that fake timers but not the clock.
      if (wait === this.#waitCount || !leftMs) this._onIdle();
      // A later wait can be overdue only through a stall, and has had no grace period of its own.
      else this.#start(Math.min(Math.abs(leftMs), this._ms));
    });
  }
}
