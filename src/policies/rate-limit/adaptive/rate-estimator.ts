// Rates are in calls per millisecond. The constants were tuned with the simulation in bench/.
import { EpochHistory } from './epoch-history.js';
import type { Pause } from './pause.js';
import { MAX_WINDOW_MS, type SendLog, type SentCall } from './send-log.js';
import { SpuriousRefusalDetector } from './spurious-refusal-detector.js';
import type { SpareQuota } from './usage-estimator.js';

/** If a timer fires late, the following calls may catch up by at most this much. */
const CATCH_UP_MS = 10;

/** A rate above this delays nothing, so it is treated as no limit. */
const MAX_RATE = 1000;

/** However often calls are refused, the rate stays at one call a minute or more. */
const MAX_GAP_MS = 60_000;

/**
 * The rate to try if the server refused the very first calls, which shows nothing about its quota.
 */
const DEFAULT_RATE = 0.005;

/**
 * The lowest first estimate from only a few calls. Other clients may just have used the quota up.
 */
const MIN_FIRST_RATE = 0.001;

/** This many of the first estimates tend to be too high, as they count quota that had built up. */
const ROUGH_ESTIMATES = 6;

/** A pause shorter than this suggests a quota per second. */
const SHORT_PAUSE_MS = 1500;
/** A pause longer than this suggests a quota with a longer window. */
const LONG_PAUSE_MS = 2500;

/** During a trial for spurious refusals, the rate doubles in this time. */
const DOUBLING_MS = 500;

/** An epoch with fewer accepted calls than this says almost nothing about the rate. */
const FEW_ACCEPTED = 3;
/** An epoch with this many accepted calls gives a usable rate. */
const MANY_ACCEPTED = 10;

/** The time from the end of one pause to the end of the next. */
interface Epoch {
  readonly _startedAt: number;
  /**
   * The calls before the epoch, plus its spurious refusals. None of these counts as accepted in it.
   */
  _sentBefore: number;
  /** The current rate, or `Infinity` for no limit. */
  _rate: number;
  /**
   * How many calls the epoch should last, to be worth the refusals and the pause that will end it.
   */
  readonly _targetCalls: number;
  /** How far it has come towards `_targetCalls`. It goes on past 1. */
  _progress: number;
  /**
   * When a call was last sent without waiting. Until then the rate was set by demand and not by the
   * limit, which BBR calls application-limited.
   */
  _appLimitedAt: number;
}

/**
 * Learns a sending rate from refusals, and spaces calls evenly at that rate. There is no limit
 * until the first pause that the headers do not account for. From then on it works in epochs:
 *
 * - When a pause ends, the new rate is usually a little below the rate at which the server accepted
 *   calls in the epoch before. Like TCP Westwood, it falls to a measured rate and not by a fixed
 *   factor, so it does not give up more of the quota than it must.
 * - While calls are waiting, the rate rises, slowly at first and then ever faster, like the convex
 *   part of CUBIC's curve. So most of an epoch is spent near the known quota, and yet a quota that
 *   has been raised is soon found.
 * - The next refusal begins the pause that ends the epoch.
 *
 * The rate also rises if headers show spare quota, or if refusals seem not to depend on the rate.
 * `EpochHistory` and `SpuriousRefusalDetector` look for the second case.
 */
export class RateEstimator {
  #epoch: Epoch | undefined;
  #lastEpoch: Epoch | undefined;
  /** How many times a rate has been estimated. */
  #estimates = 0;
  /** The longest recent pause, which is a lower bound on the length of the server's window. */
  #windowMs = 500;
  /** When the next call may be sent. */
  #nextAt = -Infinity;
  #lastSentAt = 0;
  /** The best recent rate, or 0. A rate that bad luck has put far below it recovers quickly. */
  #usualRate = 0;
  readonly #history = new EpochHistory();
  readonly #spurious: SpuriousRefusalDetector;

  constructor(private readonly _log: SendLog) {
    this.#spurious = new SpuriousRefusalDetector(_log);
  }

  get _rate(): number {
    return this.#epoch?._rate ?? Infinity;
  }

  /** How many calls have been sent in this epoch, not counting spurious refusals. */
  get _sentInEpoch(): number {
    return this._log._total - (this.#epoch?._sentBefore ?? 0);
  }

  _waitMs(at: number): number {
    return Math.max(0, this.#nextAt - at);
  }

  /**
   * Counts a call that has just been added to the send log. The rate rises only if `waited`, since
   * otherwise it is not what limits the calls.
   */
  _onSend(waited: boolean, at: number): void {
    const epoch = (this.#epoch ??= newEpoch(this._log._total - 1, at, Infinity, 0));
    if (!waited) epoch._appLimitedAt = at;
    if (epoch._rate === Infinity) return;
    // A call that is sent early, as under `observeOnly`, does not push later calls further back.
    this.#nextAt = Math.max(Math.min(this.#nextAt, at), at - CATCH_UP_MS) + 1 / epoch._rate;
    const sinceMs = at - this.#lastSentAt;
    this.#lastSentAt = at;
    if (!waited) return;
    if (this.#spurious._isInTrial) epoch._rate *= 2 ** Math.min(1, sinceMs / DOUBLING_MS);
    else this.#increaseRate(epoch);
    if (epoch._rate > MAX_RATE) epoch._rate = Infinity;
  }

  /**
   * Raises the rate for one call. The search for a higher quota adds about 4% by the time that
   * `_progress` is 1, and has more than doubled the rate when it is 2. A rate below 80% of the
   * usual one recovers by up to 5% a call, if that is faster.
   */
  #increaseRate(epoch: Epoch): void {
    const perWindow = epoch._rate * this.#windowMs;
    // A slow client progresses up to twice as fast for each call, so that it catches up with faster
    // clients on the same quota.
    const step = Math.max(
      1 / epoch._targetCalls,
      Math.min(2 / epoch._targetCalls, 1 / (12 * perWindow)),
    );
    epoch._progress += step;
    const search = (0.1 * epoch._progress ** 2 + 0.05 * epoch._progress ** 5) * step;
    const recovery = Math.min(0.05, 0.1 * Math.log((0.8 * this.#usualRate) / epoch._rate));
    // The server may take a whole window to start refusing, so the rate at most doubles in one.
    epoch._rate *= 1 + Math.min(Math.max(search, recovery), Math.LN2 / perWindow, 0.25);
  }

  /**
   * Whether to ignore this call's refusal as spurious, which is so if it starts a trial or the
   * current trial can absorb it.
   */
  _ignoresRefusal(call: SentCall, hasRetryAfter: boolean, at: number): boolean {
    const epoch = this.#epoch as Epoch;
    if (this.#spurious._isInTrial) {
      if (!this.#spurious._ignoresRefusal(call, at)) return false;
    } else {
      if (!this.#spurious._tryStartTrial(epoch._rate, hasRetryAfter, at)) return false;
      // The trial starts at twice the rate or, if that is faster, about as fast as refusals can
      // come back. At that speed, a quota that really is spent costs only one more refusal.
      const gapMs = Math.max(20, 1.5 * (at - call._sentAt));
      if (!hasRetryAfter) epoch._rate = Math.max(2 * epoch._rate, 1 / gapMs);
      this.#nextAt = at;
    }
    epoch._sentBefore++;
    return true;
  }

  /** Whether a trial has only just begun, so that more refusals are likely if the quota is real. */
  get _isTrialYoung(): boolean {
    return this.#spurious._isTrialYoung;
  }

  _endTrial(at: number): void {
    const epoch = this.#epoch as Epoch;
    epoch._rate = this.#spurious._endTrial(at) ?? epoch._rate;
  }

  /** Raises the rate when headers show that quota is going unused. */
  _useSpare(spare: SpareQuota): void {
    const { _share: share, _rate: quotaRate, _periodMs: periodMs } = spare;
    const epoch = this.#epoch;
    if (!epoch || epoch._rate > 4 * quotaRate) return;
    const gapMs = 1 / epoch._rate;
    if (spare._isAlone) epoch._rate *= 1.5;
    else if (spare._isIdle) epoch._rate *= 1.5 ** Math.min(4, gapMs / periodMs);
    // On a busy shared quota the increase is additive: each client adds the same amount in a
    // period, which evens out their shares.
    else epoch._rate += 0.08 * share * quotaRate * Math.min(2, gapMs / periodMs);
    this.#nextAt -= gapMs - 1 / epoch._rate;
  }

  /** Begins an epoch with the probe that the server accepted after a pause. */
  _resume(pause: Pause, sentBefore: number, at: number): void {
    const last = (this.#lastEpoch = this.#epoch as Epoch);
    if (!pause._needsRateEstimate) {
      this.#epoch = { ...last, _startedAt: at, _sentBefore: sentBefore };
      return;
    }
    const lacksEvidence = this.#lacksEvidence(pause);
    const rate = lacksEvidence ? DEFAULT_RATE : this.#nextRate(pause);
    const pausedMs = lacksEvidence ? 0 : Math.min(pause._lengthMs, MAX_WINDOW_MS);
    const targetCalls = Math.max(
      // The first estimates are rough, so their epochs are short and test them soon.
      Math.min(30, 5 * 2 ** this.#estimates),
      rate * Math.max(pause._isLengthGuessed || lacksEvidence ? 2000 : 5000, pausedMs),
      Math.min(accepted(pause, last._sentBefore), 10 * pause._refused),
    );
    if (!lacksEvidence) {
      this.#learnUsualRate(pause, accepted(pause, last._sentBefore), rate);
      this.#estimates++;
    }
    this.#spurious._onPause(pause, pause._totalSent - last._sentBefore, rate);
    this.#windowMs = Math.max(500, 0.95 * this.#windowMs, pausedMs);
    this.#epoch = newEpoch(sentBefore, at, rate, targetCalls);
    this.#nextAt = at + 1 / rate;
  }

  /**
   * Goes back to the previous epoch, because the probe that began this one was refused after all.
   */
  _undoResume(): void {
    this.#epoch = this.#lastEpoch;
  }

  #learnUsualRate(pause: Pause, acceptedCalls: number, rate: number): void {
    const isLong = pause._lengthMs > LONG_PAUSE_MS;
    // The first estimate serves as the usual rate, unless a long pause or a much lower second
    // estimate shows that it counted quota which had built up over a long window.
    if (!this.#estimates) this.#usualRate = isLong ? 0 : rate;
    else if (this.#estimates === 1 && rate < this.#usualRate / 2) this.#usualRate = 0;
    else {
      const faded = this.#usualRate * (acceptedCalls < FEW_ACCEPTED || isLong ? 0.7 : 0.95);
      const shown = acceptedCalls >= MANY_ACCEPTED ? rate : 0;
      this.#usualRate = Math.max(Math.min(faded, 4 * rate), shown);
    }
  }

  /** Whether there is nothing to estimate from: no earlier estimate, and no accepted call. */
  #lacksEvidence(pause: Pause): boolean {
    return !this.#estimates && accepted(pause, (this.#epoch as Epoch)._sentBefore) < 1;
  }

  /**
   * The rate for the next epoch. It records the epoch in the history, so it must be called only
   * once.
   */
  #nextRate(pause: Pause): number {
    const { _rate: rate, _sentBefore: sentBefore } = this.#epoch as Epoch;
    const next = this.#rateAfter(pause);
    if (rate === Infinity) return next;
    const earlier = this.#history._add(rate, Math.max(0, accepted(pause, sentBefore)));
    if (earlier) this.#spurious._grantTrials();
    return Math.max(next, earlier);
  }

  /** Estimates the rate that should follow a pause. */
  #rateAfter(pause: Pause): number {
    const epoch = this.#epoch as Epoch;
    const acceptedCalls = Math.max(0, accepted(pause, epoch._sentBefore));
    let rate = this.#rateShownBy(pause, acceptedCalls);
    if (!this.#estimates && acceptedCalls < 5) rate = Math.max(rate, MIN_FIRST_RATE);
    // The fewer calls an early estimate lasted, the further it was above the quota.
    if (this.#estimates < ROUGH_ESTIMATES) {
      rate = Math.min(rate, epoch._rate * (1 - 1.8 / (3 + acceptedCalls)));
    }
    return Math.max(1 / MAX_GAP_MS, rate);
  }

  /** The rate that the epoch's accepted calls suggest, measured in a way that suits the pause. */
  #rateShownBy(pause: Pause, acceptedCalls: number): number {
    const epoch = this.#epoch as Epoch;
    const isTimedByServer = !pause._isLengthGuessed;
    // A long pause that the server timed ends just when its window does, so running into it wastes
    // no quota. As long as refusals are few, it is better to send too fast than too slowly.
    if (
      isTimedByServer &&
      pause._lengthMs > LONG_PAUSE_MS &&
      acceptedCalls >= 15 * pause._refused
    ) {
      return 1.5 * this.#meanRate(pause);
    }
    // A short pause that the server timed is mostly rounding, and would distort the mean. The calls
    // that were accepted in the second before it show the quota per second.
    if (isTimedByServer && pause._lengthMs < SHORT_PAUSE_MS && pause._tries === 1) {
      const lastSecondRate = this.#rateBefore(pause, 1000);
      if (lastSecondRate >= 0.004) return 0.92 * Math.min(lastSecondRate, epoch._rate);
    }
    let rate = this.#meanRate(pause);
    if (epoch._rate === Infinity) return rate;
    const ranMs = pause._firstSentAt - epoch._startedAt;
    // In a long epoch the rate has risen, so its end says more than its slow beginning.
    if (epoch._progress >= 1 && ranMs > 3 * pause._lengthMs) {
      const spanMs = Math.min(Math.max(1000, this.#windowMs, MANY_ACCEPTED / epoch._rate), ranMs);
      rate = Math.max(rate, 0.9 * this.#rateBefore(pause, spanMs));
    }
    // The floor keeps one unlucky refusal from bringing the rate to nothing. It is lower if an
    // early estimate seems to have been far too high.
    const isFarOff = (acceptedCalls < FEW_ACCEPTED && !this.#usualRate) || pause._tries > 2;
    const minShare = isFarOff && this.#estimates < ROUGH_ESTIMATES ? 0.12 : 0.4;
    const few = Math.min(5, acceptedCalls);
    const fewMs = pause._firstSentAt - this._log._timeOf(accepted(pause, 0) - few + 1);
    const floor = minShare * Math.min(epoch._rate, (few + 1) / Math.max(1, fewMs));
    return Math.min(Math.max(0.95 * rate, floor), 0.9 * epoch._rate);
  }

  /** The rate of accepted calls over the epoch, including its pause. */
  #meanRate(pause: Pause): number {
    const epoch = this.#epoch as Epoch;
    const endsAt = pause._likelyEnd;
    const since = (at: number, sentBefore: number): number =>
      Math.max(1, accepted(pause, sentBefore)) / Math.max(1, endsAt - at);
    let rate = since(epoch._startedAt, epoch._sentBefore);
    // A quiet time before a burst says nothing about the quota. So every starting point in the
    // application-limited part of the epoch is tried, and the highest rate is taken.
    this._log._forEachBucket(
      epoch._startedAt,
      Math.min(epoch._appLimitedAt, pause._startedAt),
      (at, sentBefore) => {
        // The last one or two calls before a refusal are too few to give a rate.
        if (accepted(pause, sentBefore) >= FEW_ACCEPTED) {
          rate = Math.max(rate, since(at, sentBefore));
        }
      },
    );
    return rate;
  }

  /** The rate of accepted calls in the last `spanMs` before the pause. */
  #rateBefore(pause: Pause, spanMs: number): number {
    const sentBefore = this._log._sentBy(pause._firstSentAt - spanMs);
    return accepted(pause, Math.max(sentBefore, (this.#epoch as Epoch)._sentBefore)) / spanMs;
  }
}

/**
 * How many of the calls after the first `sentBefore` were not refused. Calls that are still in
 * flight count as accepted.
 */
const accepted = (pause: Pause, sentBefore: number): number =>
  pause._totalSent - pause._refused - sentBefore;

const newEpoch = (sentBefore: number, at: number, rate: number, targetCalls: number): Epoch => ({
  _startedAt: at,
  _sentBefore: sentBefore,
  _rate: rate,
  _targetCalls: targetCalls,
  _progress: 0,
  _appLimitedAt: -Infinity,
});
