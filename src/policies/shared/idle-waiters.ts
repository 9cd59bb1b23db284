/**
 * A bulkhead as its factory returns it. `idle` is not a member of the bulkheads' own interfaces, so
 * that a hand-written fake need not have it.
 */
export type WithIdle<P> = P & {
  /**
   * Resolves when no call runs or waits in this bulkhead, and never rejects. New calls are still
   * admitted, and it can be used again.
   */
  idle(): Promise<void>;
};

/**
 * A call frees its slot a few promise reactions before its caller gets the result. Waiting for this
 * many lets that caller store the result, or start another call, first. A timer would do it too, but
 * would hang under fake timers.
 */
const SETTLING_TURNS = 16;

/** The callers of one bulkhead's `idle()`. */
export class IdleWaiters {
  readonly #isBusy: () => boolean;
  #waiters: (() => void)[] = [];
  #callsEnded = 0;

  constructor(isBusy: () => boolean) {
    this.#isBusy = isBusy;
  }

  async _wait(): Promise<void> {
    for (;;) {
      const callsEnded = this.#callsEnded;
      for (let turn = 0; turn < SETTLING_TURNS; turn++) await Promise.resolve();
      if (this.#isBusy()) await new Promise<void>((resolve) => this.#waiters.push(resolve));
      else if (this.#callsEnded === callsEnded) return;
    }
  }

  /** Called whenever a call has ended. */
  _onCallEnd(): void {
    this.#callsEnded++;
    if (!this.#waiters.length || this.#isBusy()) return;
    for (const wake of this.#waiters) wake();
    this.#waiters = [];
  }
}
