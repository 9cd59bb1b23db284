import { now, type CallContext, type Outcome } from '../../engine/index.js';
import type { Counts } from './protocol.js';

/** A failure to blame a break on: what `breakMs` and `onBreak` are shown. */
export interface Witness {
  readonly _outcome: Outcome;
  readonly _context: CallContext;
  /** How many successes followed it in its batch. They must not be what fills the window. */
  _successesAfter?: number;
}

/** The calls that ended since the last exchange. */
export class Batch {
  #calls = 0;
  #failures = 0;
  #streak = 0;
  readonly #at = now();
  #streakAt = 0;
  #successAt: number | undefined;
  /** The last failure. */
  _witness: Witness | undefined;

  _add(failed: boolean, outcome: Outcome, context: CallContext): void {
    this.#calls++;
    if (failed) {
      this.#failures++;
      if (!this.#streak++) this.#streakAt = now();
      this._witness = { _outcome: outcome, _context: context };
    } else {
      this.#streak = 0;
      this.#successAt = now();
      if (this._witness) this._witness._successesAfter = (this._witness._successesAfter ?? 0) + 1;
    }
  }

  /** `offsetMs` is how far Redis's clock is ahead of the monotonic one. */
  _counts(offsetMs: number): Counts {
    const stamp = (at: number): number => Math.round(at + offsetMs);
    return {
      calls: this.#calls,
      failures: this.#failures,
      at: stamp(this.#at),
      successAt: this.#successAt === undefined ? undefined : stamp(this.#successAt),
      streak: this.#streak,
      streakAt: stamp(this.#streakAt),
    };
  }
}
