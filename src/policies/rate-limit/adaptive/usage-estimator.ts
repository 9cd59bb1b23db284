import type { QuotaSample } from './quota-sample.js';
import { MAX_WINDOW_MS, type SendLog } from './send-log.js';

/** The share of the running sums that is kept at each response. */
const DECAY = 0.97;

/** The part of a quota that will go unused at the current rate. */
export interface SpareQuota {
  /** The spare part, as a share of the quota's limit. */
  readonly _share: number;
  /** The rate that the quota allows all its users together, in calls per millisecond. */
  readonly _rate: number;
  readonly _periodMs: number;
  /** Whether we appear to be the quota's only user. */
  readonly _isAlone: boolean;
  /** Whether all its users together have been taking less than half. */
  readonly _isIdle: boolean;
}

/**
 * Estimates what a call costs, and whether other clients use the same quota. It compares the fall
 * in `remaining` between two responses with the calls that we sent between them. For a quota of
 * tokens, the ratio is the cost of a call. For a quota of requests, a fall that our calls cannot
 * explain is other clients' use. The sums decay exponentially, so the estimates follow changes.
 */
export class UsageEstimator {
  /** What a call costs: 1, or the recent mean for a quota of tokens. */
  _cost = 1;
  /** Decaying sums of our calls, of the quota used meanwhile, and of what others certainly used. */
  #calls = 0;
  #taken = 0;
  #takenByOthers = 0;
  /** For how many responses in a row our own calls could account for all that had been used. */
  #aloneStreak = 0;
  /** For how many responses in a row over half the quota remained, and when it last did not. */
  #ampleStreak = 0;
  #scarceAt = -Infinity;

  constructor(private readonly _log: SendLog) {}

  /** Our share of all the use of the quota, which is 1 if no other client has been noticed. */
  get _ourShare(): number {
    return this.#takenByOthers < 0.5 ? 1 : this.#calls / (this.#calls + this.#takenByOthers);
  }

  /** Whether other clients seem to use the quota, by the sums or by the last response alone. */
  get _isShared(): boolean {
    return this._ourShare < 1 || !this.#aloneStreak;
  }

  _reset(): void {
    this.#calls = this.#taken = this.#takenByOthers = 0;
  }

  /** Learns from the use between two responses. `refilled` is what the quota regained meanwhile. */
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
      // A quota that refills reports `remaining` rounded down, which can look like one more call.
      const maxByUs = later._maxCounted - earlier._minCounted + (refilled ? 1 : 0);
      this.#takenByOthers = this.#takenByOthers * DECAY + (taken > maxByUs ? taken - calls : 0);
    }
  }

  /** Learns from one response, and returns the spare quota that it shows, if any. */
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
    // A margin is kept back. If other clients are active, it includes their use until the reset.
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
