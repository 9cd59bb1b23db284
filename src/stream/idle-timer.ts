import { now, startStallTolerantTimer } from '../engine/index.js';

/**
 * Limits each of a series of waits. A timer for each would cost more than the item that it waits
 * for, so one timer serves many: when it fires, it looks at the wait that is then under way.
 */
export class IdleTimer {
  #stopTimer: (() => void) | undefined;
  /** How many waits have begun. */
  #waits = 0;
  /** When the current wait began, if there is one. */
  #since: number | undefined;

  constructor(
    readonly _ms: number,
    readonly _onIdle: () => void,
  ) {}

  _beginWait(): void {
    this.#waits++;
    this.#since = now();
    if (!this.#stopTimer) this.#start(this._ms);
  }

  _endWait(): void {
    this.#since = undefined;
  }

  _stop(): void {
    this.#stopTimer?.();
    this.#stopTimer = this.#since = undefined;
  }

  #start(ms: number): void {
    const wait = this.#waits;
    this.#stopTimer = startStallTolerantTimer(ms, () => {
      this.#stopTimer = undefined;
      if (this.#since === undefined) return;
      const leftMs = this.#since + this._ms - now();
      // The wait that set the timer has had its time, even if timers are faked and the clock is not.
      if (wait === this.#waits || leftMs <= 0) this._onIdle();
      else this.#start(leftMs);
    });
  }
}
