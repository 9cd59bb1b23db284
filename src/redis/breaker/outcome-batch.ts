import { now, type CallContext, type Outcome } from '../../engine/index.js';
import type { OutcomeCounts } from './protocol.js';

/** The failure that a break is attributed to. It is what `breakMs` and `onBreak` are given. */
export interface RecordedFailure {
  readonly _outcome: Outcome;
  readonly _context: CallContext;
  /**
   * How many successes followed it in its batch. They are left out when the trip is checked, so
   * that a success cannot open the circuit by bringing the window up to `minimumCalls`.
   */
  _successesAfter?: number;
}

/** The calls that ended since the last exchange. */
export class OutcomeBatch {
  #calls = 0;
  #failures = 0;
  /** How many calls have failed since the last success. */
  #streak = 0;
  readonly #startedAt = now();
  #streakAt = 0;
  #successAt: number | undefined;
  /** The last failure in this batch. */
  _lastFailure: RecordedFailure | undefined;

  _add(failed: boolean, outcome: Outcome, context: CallContext): void {
    this.#calls++;
    if (failed) {
      this.#failures++;
      if (!this.#streak++) this.#streakAt = now();
      this._lastFailure = { _outcome: outcome, _context: context };
    } else {
      this.#streak = 0;
      this.#successAt = now();
      if (this._lastFailure)
        this._lastFailure._successesAfter = (this._lastFailure._successesAfter ?? 0) + 1;
    }
  }

  /** `offsetMs` is how far Redis's clock is ahead of the monotonic one. */
  _toCounts(offsetMs: number): OutcomeCounts {
    const toRedisTime = (at: number): number => Math.round(at + offsetMs);
    return {
      calls: this.#calls,
      failures: this.#failures,
      at: toRedisTime(this.#startedAt),
      successAt: this.#successAt === undefined ? undefined : toRedisTime(this.#successAt),
      streak: this.#streak,
      streakAt: toRedisTime(this.#streakAt),
    };
  }
}
