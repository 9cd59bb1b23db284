import type { Pause } from './pause.js';
import type { SendLog, SentCall } from './send-log.js';

/** How many trials are earned when slowing down has not helped, or when a trial has paid off. */
const EARNED_TRIALS = 3;

/**
 * How many times a lone refusal may prompt a trial. A refusal is lone if the calls sent right
 * behind it were accepted, which a spent quota would not allow.
 */
const MAX_LONE_REFUSAL_HINTS = 3;

/**
 * A rate that has fallen from its peak by this factor prompts a trial. The factor grows after each
 * trial that does not pay off.
 */
const INITIAL_FALL_FACTOR = 1.7;
const FALL_FACTOR_GROWTH = 1.25;

/** A trial allows this multiple of the usual share of refused calls, up to a maximum share. */
const TOLERANCE = 2.5;
const MAX_REFUSED_SHARE = 0.4;

/** A few pauses measure the usual share poorly, so a new trial assumes that it is at least this. */
const MIN_INITIAL_SHARE = 0.08;

/** The share of the running sums that is kept at each pause. */
const DECAY = 0.9;

/**
 * After this many ignored refusals, a trial can measure their share itself, and must be paying off.
 */
const ENOUGH_REFUSALS = 8;

/** A trial ends when it has had this many refusals more than it allows. */
const MAX_EXCESS = 5;
/** A trial starts only this far below `MAX_EXCESS`, so that a real quota ends it soon. */
const INITIAL_MARGIN = 0.8;

/** A trial pays off if it gets calls accepted at this multiple of the rate to beat. */
const MIN_GAIN = 1.5;

/** A trial of fewer calls is young: it may only have been spending quota that had built up. */
const YOUNG_TRIAL_CALLS = 40;

interface Trial {
  readonly _startedAt: number;
  readonly _sentBefore: number;
  /** The rate before the trial. */
  readonly _rate: number;
  /** How many refusals it has ignored. */
  _ignored: number;
  /** The refusals beyond the allowed share, as of when `_totalSent` calls had been sent. */
  _excess: number;
  _totalSent: number;
}

/**
 * Tells spurious refusals from those of a quota. Some servers refuse a share of all calls, however
 * slowly they come, and slowing down for those only loses throughput.
 *
 * When there is reason to suspect this, a trial begins: refusals cause no pause, and the rate rises
 * quickly. Under a real quota, the share of refused calls then climbs and ends the trial. If the
 * refusals are spurious, their share stays the same and the trial goes on indefinitely.
 *
 * The climb is detected by a cumulative sum (CUSUM) test. Each refusal adds 1 to the excess, each
 * call sent subtracts the allowed share, and the trial ends when the excess reaches `MAX_EXCESS`.
 *
 * A trial under a real quota costs refusals, so trials are rationed. Strong evidence earns several,
 * a weaker hint allows one, and there must be a pause between any two.
 */
export class SpuriousRefusalDetector {
  #trial: Trial | undefined;
  /** Whether a pause has ended since the last trial. */
  #hasPaused = false;
  #earnedTrials = 0;
  /** Whether a lone refusal or a falling rate has suggested one trial. */
  #isHinted = false;
  #loneRefusalHints = 0;
  /** The highest rate since the last trial began. */
  #peakRate = 0;
  #fallFactor = INITIAL_FALL_FACTOR;
  /**
   * The rate that a trial must beat. It stays the same for the trials earned by one that paid off.
   */
  #rateToBeat = 0;
  #hasPaidOff = false;
  /**
   * Decaying sums of pauses and of the calls between them. Their ratio is the usual refused share.
   */
  #pauses = 0;
  #calls = 0;

  constructor(private readonly _log: SendLog) {}

  get _isInTrial(): boolean {
    return !!this.#trial;
  }

  /** Whether a trial is running that has sent too few calls to show anything. */
  get _isTrialYoung(): boolean {
    return !!this.#trial && this._log._total - this.#trial._sentBefore < YOUNG_TRIAL_CALLS;
  }

  /**
   * Learns from a pause that ended an epoch of `calls` calls, and after which the rate is `rate`.
   */
  _onPause(pause: Pause, calls: number, rate: number): void {
    this.#hasPaused = true;
    this.#pauses = this.#pauses * DECAY + 1;
    this.#calls = this.#calls * DECAY + calls;
    this.#peakRate = Math.max(this.#peakRate, rate);
    // Several refusals at once indicate a real quota, so lone refusals stop counting as hints.
    if (pause._refused > 2) this.#loneRefusalHints = MAX_LONE_REFUSAL_HINTS;
    if (pause._refused > 1) return;
    if (pause._sentBehind >= 2 && this.#loneRefusalHints++ < MAX_LONE_REFUSAL_HINTS) {
      this.#isHinted = true;
    }
    if (calls > 3 && rate < this.#peakRate / this.#fallFactor) this.#isHinted = true;
  }

  /** Allows several trials, because there is strong evidence that refusals are spurious. */
  _grantTrials(): void {
    this.#earnedTrials = EARNED_TRIALS;
  }

  /**
   * Starts a trial at a refusal, if one is due, and returns whether it did. With `Retry-After`,
   * each refusal stops all calls, so a mere hint is not worth the cost.
   */
  _tryStartTrial(rate: number, hasRetryAfter: boolean, at: number): boolean {
    const isEarned = this.#earnedTrials > 0;
    if (!this.#hasPaused || !(isEarned || (this.#isHinted && !hasRetryAfter))) return false;
    if (isEarned) this.#earnedTrials--;
    if (!isEarned || !this.#hasPaidOff) this.#rateToBeat = rate;
    this.#hasPaused = this.#isHinted = false;
    this.#peakRate = rate;
    const sent = this._log._total;
    this.#trial = {
      _startedAt: at,
      _sentBefore: sent,
      _rate: rate,
      _ignored: 0,
      _excess: MAX_EXCESS - INITIAL_MARGIN,
      _totalSent: sent,
    };
    return true;
  }

  /** Counts a refusal during a trial, and returns whether the trial can ignore it and go on. */
  _ignoresRefusal({ _sentAt: sentAt }: SentCall, at: number): boolean {
    const trial = this.#trial as Trial;
    const sent = this._log._total;
    const isMeasured = trial._ignored >= ENOUGH_REFUSALS;
    const pacedShare = this.#pauses / this.#calls;
    const usualShare = isMeasured
      ? Math.min(pacedShare, trial._ignored / (sent - trial._sentBefore))
      : Math.max(pacedShare, MIN_INITIAL_SHARE);
    const allowedShare = Math.min(MAX_REFUSED_SHARE, TOLERANCE * usualShare);
    // The excess has a floor, so that a long run of accepted calls cannot hide a new quota. Credit
    // is kept only for calls whose refusals may still be on their way.
    const underWay = sent - this._log._surelySentBy(sentAt - (at - sentAt));
    // A young trial has a higher floor, and ends after about three refusals in a row. They may all
    // be attempts of one call, which would otherwise run out of retries.
    const minExcess = this._isTrialYoung
      ? MAX_EXCESS - INITIAL_MARGIN - 1.5
      : -allowedShare * underWay;
    trial._excess =
      1 + Math.max(trial._excess - allowedShare * (sent - trial._totalSent), minExcess);
    trial._totalSent = sent;
    if (trial._excess >= MAX_EXCESS || (isMeasured && !this.#paysOff(trial, at))) return false;
    trial._ignored++;
    return true;
  }

  /**
   * Ends the trial, if any. Returns the rate from before it, if it was too young to show a better
   * one.
   */
  _endTrial(at: number): number | undefined {
    const trial = this.#trial;
    if (!trial) return undefined;
    const rate = this._isTrialYoung ? trial._rate : undefined;
    this.#trial = undefined;
    const paidOff = trial._ignored >= ENOUGH_REFUSALS && this.#paysOff(trial, at);
    if (paidOff) this._grantTrials();
    this.#fallFactor = paidOff ? INITIAL_FALL_FACTOR : this.#fallFactor * FALL_FACTOR_GROWTH;
    this.#hasPaidOff = paidOff || (this.#hasPaidOff && this.#earnedTrials > 0);
    return rate;
  }

  #paysOff(trial: Trial, at: number): boolean {
    const accepted = this._log._total - trial._sentBefore - trial._ignored;
    return accepted > MIN_GAIN * this.#rateToBeat * (at - trial._startedAt);
  }
}
