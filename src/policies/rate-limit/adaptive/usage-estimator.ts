import type { QuotaSample } from './quota-sample.js';
import { MAX_WINDOW_MS, type SendLog } from './send-log.js';

/** How much of the running sums is kept at each answer. */
const DECAY = 0.97;

/** Quota that is on course to go unused. */
export interface SpareQuota {
  /** Of the whole. */
  readonly _share: number;
  /** What the quota allows all its users, in calls a millisecond. */
  readonly _rate: number;
  readonly _periodMs: number;
  readonly _isAlone: boolean;
  /** Whether all its users together have been taking less than half. */
  readonly _isIdle: boolean;
}

/** Learns from a quota's remainders what a call takes, and whether others take from it too. */
export class UsageEstimator {
  /** What a call takes: 1, or the mean of late for a quota of tokens. */
  _cost = 1;
  /** Running sums of our calls, of what was taken meanwhile, and of what others surely took. */
  #calls = 0;
  #taken = 0;
  #takenByOthers = 0;
  /** For how many answers in a row our own calls could have used all that was gone. */
  #aloneStreak = 0;
  /** For how many answers in a row more than half was left, and when that was last not so. */
  #ampleStreak = 0;
  #scarceAt = -Infinity;

  constructor(private readonly _log: SendLog) {}

  /** Our part of all that is taken. */
  get _ourShare(): number {
    return this.#takenByOthers < 0.5 ? 1 : this.#calls / (this.#calls + this.#takenByOthers);
  }

  get _isShared(): boolean {
    return this._ourShare < 1 || !this.#aloneStreak;
  }

  _reset(): void {
    this.#calls = this.#taken = this.#takenByOthers = 0;
  }

  /** Learns from what went between two answers, while the quota got `refilled` back. */
  _compare(earlier: QuotaSample, later: QuotaSample, refilled: number, limit: number): void {
    const calls = later._sentCall._number - earlier._sentCall._number;
    const taken = earlier._advertised.remaining - later._advertised.remaining + refilled;
    const wasReset = taken < 0 && later._advertised.reset === 'next-window';
    if (calls <= 0 || wasReset) return;
    this.#calls = this.#calls * DECAY + calls;
    if (later._advertised.unit === 'tokens') {
      this.#taken = this.#taken * DECAY + taken;
      this._cost = Math.max(1, Math.min(this.#taken / this.#calls, limit));
    } else {
      // What remains is rounded down where it refills.
      const maxByUs = later._maxCounted - earlier._minCounted + (refilled ? 1 : 0);
      this.#takenByOthers = this.#takenByOthers * DECAY + (taken > maxByUs ? taken - calls : 0);
    }
  }

  /** Learns from one answer, and gives what it shows to be spare. */
  _estimateSpare(sample: QuotaSample, limit: number, periodMs: number): SpareQuota | undefined {
    const { remaining } = sample._advertised;
    const sentAt = sample._sentCall._sentAt;
    const since = sentAt - periodMs - 1000;
    const ours = sample._maxCounted - (periodMs > MAX_WINDOW_MS ? 0 : this._log._sentBy(since));
    const byOthers = limit < Infinity && limit - remaining > (ours + 1) * this._cost;
    this.#aloneStreak = byOthers ? 0 : this.#aloneStreak + 1;
    const isAlone = this.#aloneStreak >= 4 && this._ourShare === 1;
    this.#ampleStreak = remaining > limit / 2 ? this.#ampleStreak + 1 : 0;
    if (!this.#ampleStreak) this.#scarceAt = sentAt;
    const isIdle = this.#ampleStreak >= 4 && sentAt - this.#scarceAt > 2 * periodMs;
    // Others will want their part of the rest of the period.
    const spareShare =
      remaining / limit - (isAlone || isIdle ? 0.3 : 0.1 + sample._resetMs / periodMs);
    if (spareShare <= 0) return undefined;
    return {
      _share: spareShare,
      _rate: limit / this._cost / periodMs,
      _periodMs: periodMs,
      _isAlone: isAlone,
      _isIdle: isIdle,
    };
  }
}
