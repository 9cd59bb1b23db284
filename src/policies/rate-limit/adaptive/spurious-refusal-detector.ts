import type { Pause } from './pause.js';
import type { SendLog, SentCall } from './send-log.js';

/** So many trials follow the finding that slowing down has not helped, or a trial that paid. */
const EARNED_TRIALS = 3;

/** So many may follow from the calls right behind a refused one being served. */
const MAX_LONE_REFUSAL_HINTS = 3;

/** A pace that falls by this factor is cause for a trial, and by more after each that failed. */
const INITIAL_FALL_FACTOR = 1.7;
const FALL_FACTOR_GROWTH = 1.25;

/** A trial may have this many times the part refused that a careful pace had, up to a most. */
const TOLERANCE = 2.5;
const MAX_REFUSED_SHARE = 0.4;

/** A few pauses measure that part poorly, so a new trial takes it to be at least this. */
const MIN_INITIAL_SHARE = 0.08;

/** How much of the running sums is kept at each pause. */
const DECAY = 0.9;

/** By so many refusals a trial must pay, and has a measure of its own for their part. */
const ENOUGH_REFUSALS = 8;

/** So many refusals above what is allowed end a trial. It begins near this, so a quota ends it soon. */
const MAX_EXCESS = 5;
const INITIAL_EXCESS = MAX_EXCESS - 0.8;

/** A trial pays if it gets this many times the calls served that the careful pace would. */
const MIN_GAIN = 1.5;

/** A trial of fewer calls may have lived on what a quota had saved up. */
const YOUNG_TRIAL_CALLS = 40;

interface Trial {
  readonly _startedAt: number;
  readonly _sentBefore: number;
  /** The pace that it broke off. */
  readonly _rate: number;
  _ignored: number;
  /** Refusals above what is allowed, as of when `_totalSent` calls had left. */
  _excess: number;
  _totalSent: number;
}

/**
 * Some servers refuse a part of all calls, however slowly they come. A trial tells such strays from
 * a quota: it passes over refusals and speeds up. Under a quota they then come thick and end it.
 * Otherwise it goes on for good.
 */
export class SpuriousRefusalDetector {
  #trial: Trial | undefined;
  /** Whether a pause has ended since the last trial. */
  #hasPaused = false;
  #earnedTrials = 0;
  /** Whether lesser signs call for one trial. */
  #isHinted = false;
  #loneRefusalHints = 0;
  /** The best pace since the last trial, and how far below it is a hint. */
  #peakRate = 0;
  #fallFactor = INITIAL_FALL_FACTOR;
  /** The pace that trials must beat. It is kept while they follow one that paid. */
  #rateToBeat = 0;
  #hasPaidOff = false;
  /** Running sums of pauses, and of the calls between them. */
  #pauses = 0;
  #calls = 0;

  constructor(private readonly _log: SendLog) {}

  get _isInTrial(): boolean {
    return !!this.#trial;
  }

  /** Whether a trial is on that has yet to show anything. */
  get _isTrialYoung(): boolean {
    return !!this.#trial && this._log._total - this.#trial._sentBefore < YOUNG_TRIAL_CALLS;
  }

  /** Learns from a pause that ended a round of `calls`, and led to the pace `rate`. */
  _onPause(pause: Pause, calls: number, rate: number): void {
    this.#hasPaused = true;
    this.#pauses = this.#pauses * DECAY + 1;
    this.#calls = this.#calls * DECAY + calls;
    this.#peakRate = Math.max(this.#peakRate, rate);
    // Refusals that come together are the mark of a quota.
    if (pause._refused > 2) this.#loneRefusalHints = MAX_LONE_REFUSAL_HINTS;
    if (pause._refused > 1) return;
    if (pause._sentBehind >= 2 && this.#loneRefusalHints++ < MAX_LONE_REFUSAL_HINTS)
      this.#isHinted = true;
    if (calls > 3 && rate < this.#peakRate / this.#fallFactor) this.#isHinted = true;
  }

  /** Notes that slowing down has not made refusals rarer. */
  _grantTrials(): void {
    this.#earnedTrials = EARNED_TRIALS;
  }

  /** Begins a trial at a refusal, if one is due. An order makes it too costly to try on a hint. */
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
      _excess: INITIAL_EXCESS,
      _totalSent: sent,
    };
    return true;
  }

  /** Whether the trial can go on after the refusal of this call. */
  _ignoresRefusal({ _sentAt: sentAt }: SentCall, at: number): boolean {
    const trial = this.#trial as Trial;
    const sent = this._log._total;
    const isMeasured = trial._ignored >= ENOUGH_REFUSALS;
    const pacedShare = this.#pauses / this.#calls;
    const usualShare = isMeasured
      ? Math.min(pacedShare, trial._ignored / (sent - trial._sentBefore))
      : Math.max(pacedShare, MIN_INITIAL_SHARE);
    const allowedShare = Math.min(MAX_REFUSED_SHARE, TOLERANCE * usualShare);
    // Only calls whose refusals may still be on their way leave anything in hand.
    const underWay = sent - this._log._surelySentBy(sentAt - (at - sentAt));
    // A young trial ends by the third refusal in a row, which may all be of one call.
    const minExcess = this._isTrialYoung ? INITIAL_EXCESS - 1.5 : -allowedShare * underWay;
    trial._excess =
      1 + Math.max(trial._excess - allowedShare * (sent - trial._totalSent), minExcess);
    trial._totalSent = sent;
    if (trial._excess >= MAX_EXCESS || (isMeasured && !this.#paysOff(trial, at))) return false;
    trial._ignored++;
    return true;
  }

  /** Ends any trial. Gives the pace to go back to, if it was too short to show a better one. */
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
