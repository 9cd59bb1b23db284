import { now, startStallTolerantTimer } from '../engine/index.js';

/**
 * Limits each of a series of waits. A timer for each would cost more than the item that it waits
 * for, so one timer serves many: when it fires, it looks at the wait that is then under way.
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
      // The wait that set the timer has had its time, even if timers are faked and the clock is not.
      if (wait === this.#waitCount || leftMs <= 0) this._onIdle();
      else this.#start(leftMs);
    });
  }
}
