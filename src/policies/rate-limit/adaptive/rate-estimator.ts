// Rates are in calls a millisecond. The figures were found with the simulation in bench/.
import { EpochHistory } from './epoch-history.js';
import type { Pause } from './pause.js';
import { MAX_WINDOW_MS, type SendLog, type SentCall } from './send-log.js';
import { SpuriousRefusalDetector } from './spurious-refusal-detector.js';
import type { SpareQuota } from './usage-estimator.js';

/** A late timer may be made up for by this much. */
const CATCH_UP_MS = 10;

/** Above this rate, a pace holds nothing back. */
const MAX_RATE = 1000;

/** However often it is refused, the pace stays at a call a minute or more. */
const MIN_RATE = 1 / 60_000;

/** The pace to try after a server has refused the very first calls, which shows nothing of its rate. */
const DEFAULT_RATE = 0.005;

/** The least first pace after only a few calls: others may just have used the quota up. */
const MIN_FIRST_RATE = 0.001;

/** So many of the first paces are too fast, as they count what the quota had saved up. */
const ROUGH_ESTIMATES = 6;

/** A pause up to this long suggests a quota by the second, and one above the other a longer one. */
const SHORT_PAUSE_MS = 1500;
const LONG_PAUSE_MS = 2500;

/** On a trial, the pace doubles in this time. */
const DOUBLING_MS = 500;

/** A round that serves fewer calls than this hardly began, and one with as many as that shows a rate. */
const FEW_ACCEPTED = 3;
const MANY_ACCEPTED = 10;

/** From the end of one pause to the end of the next. */
interface Epoch {
  readonly _startedAt: number;
  /** The calls before it, and the stray refusals in it: none of these counts as accepted. */
  _sentBefore: number;
  /** Its pace, or `Infinity` for none. */
  _rate: number;
  /** How many calls make it long enough to be worth its refusals, and how far it has come. */
  readonly _targetCalls: number;
  _progress: number;
  /** The last time that a call left without waiting. Up to then, demand set the rate. */
  _appLimitedAt: number;
}

/**
 * A rate learned from refusals. What the server accepted in one round sets the pace of the next.
 * That rises slowly at first and then ever faster, which finds a raised quota.
 */
export class RateEstimator {
  #epoch: Epoch | undefined;
  #lastEpoch: Epoch | undefined;
  /** How many paces it has learned. */
  #estimates = 0;
  /** The longest pause of late, which the server's window is at least. */
  #windowMs = 500;
  #nextAt = -Infinity;
  #lastSentAt = 0;
  /** The best pace of late. A client that bad luck has put far below it soon comes back. */
  #usualRate = 0;
  readonly #history = new EpochHistory();
  readonly #spurious: SpuriousRefusalDetector;

  constructor(private readonly _log: SendLog) {
    this.#spurious = new SpuriousRefusalDetector(_log);
  }

  get _rate(): number {
    return this.#epoch?._rate ?? Infinity;
  }

  /** How many calls have left in this round. */
  get _sentInEpoch(): number {
    return this._log._total - (this.#epoch?._sentBefore ?? 0);
  }

  _waitMs(at: number): number {
    return Math.max(0, this.#nextAt - at);
  }

  /** The time between calls to expect, now or after `pause`. A mere guess must refuse nobody. */
  _gapMs(pause?: Pause): number {
    if (!pause?._needsRateEstimate) return this.#estimates ? 1 / this._rate : 0;
    return this.#lacksEvidence(pause) ? 0 : 1 / this.#rateAfter(pause);
  }

  /** Counts a call that has just been logged. */
  _onSend(waited: boolean, at: number): void {
    const epoch = (this.#epoch ??= newEpoch(0, at, Infinity, 0));
    if (!waited) epoch._appLimitedAt = at;
    if (epoch._rate === Infinity) return;
    // A call that left before its turn, as under `observeOnly`, runs up no debt.
    this.#nextAt = Math.max(Math.min(this.#nextAt, at), at - CATCH_UP_MS) + 1 / epoch._rate;
    const sinceMs = at - this.#lastSentAt;
    this.#lastSentAt = at;
    if (!waited) return;
    if (this.#spurious._isInTrial) epoch._rate *= 2 ** Math.min(1, sinceMs / DOUBLING_MS);
    else this.#increaseRate(epoch);
    if (epoch._rate > MAX_RATE) epoch._rate = Infinity;
  }

  #increaseRate(epoch: Epoch): void {
    const perWindow = epoch._rate * this.#windowMs;
    // A slow client moves on faster for each call, so that it catches up with others on the quota.
    const step = Math.max(
      1 / epoch._targetCalls,
      Math.min(2 / epoch._targetCalls, 1 / (12 * perWindow)),
    );
    epoch._progress += step;
    const search = (0.1 * epoch._progress ** 2 + 0.05 * epoch._progress ** 5) * step;
    const recovery = Math.min(0.05, 0.1 * Math.log((0.8 * this.#usualRate) / epoch._rate));
    // The server may take a window to object, so the pace at most doubles in one.
    epoch._rate *= 1 + Math.min(Math.max(search, recovery), Math.LN2 / perWindow, 0.25);
  }

  /** Whether to pass over the refusal of this call, as one that a slower pace may not avoid. */
  _ignoresRefusal(call: SentCall, hasRetryAfter: boolean, at: number): boolean {
    const epoch = this.#epoch as Epoch;
    if (this.#spurious._isInTrial) {
      if (!this.#spurious._ignoresRefusal(call, at)) return false;
    } else {
      if (!this.#spurious._tryStartTrial(epoch._rate, hasRetryAfter, at)) return false;
      // As fast as refusals can come back, so that a spent quota costs only one more.
      const gapMs = Math.max(20, 1.5 * (at - call._sentAt));
      if (!hasRetryAfter) epoch._rate = Math.max(2 * epoch._rate, 1 / gapMs);
      this.#nextAt = at;
    }
    epoch._sentBefore++;
    return true;
  }

  /** Whether a trial has just begun, which a quota would end with more refusals. */
  get _isTrialYoung(): boolean {
    return this.#spurious._isTrialYoung;
  }

  _endTrial(at: number): void {
    const epoch = this.#epoch as Epoch;
    epoch._rate = this.#spurious._endTrial(at) ?? epoch._rate;
  }

  /** Speeds up where headers show that quota is going unused. */
  _useSpare(spare: SpareQuota): void {
    const { _share: share, _rate: quotaRate, _periodMs: periodMs } = spare;
    const epoch = this.#epoch;
    if (!epoch || epoch._rate > 4 * quotaRate) return;
    const gapMs = 1 / epoch._rate;
    if (spare._isAlone) epoch._rate *= 1.5;
    else if (spare._isIdle) epoch._rate *= 1.5 ** Math.min(4, gapMs / periodMs);
    // Among others, each client adds the same in a period, which evens out their parts.
    else epoch._rate += 0.08 * share * quotaRate * Math.min(2, gapMs / periodMs);
    this.#nextAt -= gapMs - 1 / epoch._rate;
  }

  /** Begins a round with the call that the server accepted after a pause. */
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
      // The first paces are rough, and are soon put to the test.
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

  /** Goes back to the round before, as the call that began this one was refused after all. */
  _undoResume(): void {
    this.#epoch = this.#lastEpoch;
  }

  #learnUsualRate(pause: Pause, acceptedCalls: number, rate: number): void {
    const isLong = pause._lengthMs > LONG_PAUSE_MS;
    // The first pace stands for it, unless that proves to have counted a long window's savings.
    if (!this.#estimates) this.#usualRate = isLong ? 0 : rate;
    else if (this.#estimates === 1 && rate < this.#usualRate / 2) this.#usualRate = 0;
    else {
      const faded = this.#usualRate * (acceptedCalls < FEW_ACCEPTED || isLong ? 0.7 : 0.95);
      const shown = acceptedCalls >= MANY_ACCEPTED ? rate : 0;
      this.#usualRate = Math.max(Math.min(faded, 4 * rate), shown);
    }
  }

  #lacksEvidence(pause: Pause): boolean {
    return !this.#estimates && accepted(pause, (this.#epoch as Epoch)._sentBefore) < 1;
  }

  /** The pace of the next round. Unlike `#rateAfter`, it is asked once, as this round ends. */
  #nextRate(pause: Pause): number {
    const { _rate: rate, _sentBefore: sentBefore } = this.#epoch as Epoch;
    const next = this.#rateAfter(pause);
    if (rate === Infinity) return next;
    const earlier = this.#history._add(rate, Math.max(0, accepted(pause, sentBefore)));
    if (earlier) this.#spurious._grantTrials();
    return Math.max(next, earlier);
  }

  #rateAfter(pause: Pause): number {
    const epoch = this.#epoch as Epoch;
    const acceptedCalls = Math.max(0, accepted(pause, epoch._sentBefore));
    let rate = this.#rateShownBy(pause, acceptedCalls);
    if (!this.#estimates && acceptedCalls < 5) rate = Math.max(rate, MIN_FIRST_RATE);
    // The sooner a rough pace ends, the further it was over the quota.
    if (this.#estimates < ROUGH_ESTIMATES)
      rate = Math.min(rate, epoch._rate * (1 - 1.8 / (3 + acceptedCalls)));
    return Math.max(MIN_RATE, rate);
  }

  #rateShownBy(pause: Pause, acceptedCalls: number): number {
    const epoch = this.#epoch as Epoch;
    const hasRetryAfter = !pause._isLengthGuessed;
    // Such a pause ends just when a window does, so that to run into it costs no time.
    if (hasRetryAfter && pause._lengthMs > LONG_PAUSE_MS && acceptedCalls >= 15 * pause._refused) {
      return 1.5 * this.#meanRate(pause);
    }
    // Such a pause is mostly rounding. The second before it held just what the quota allows.
    if (hasRetryAfter && pause._lengthMs < SHORT_PAUSE_MS && pause._tries === 1) {
      const lastSecondRate = this.#rateBefore(pause, 1000);
      if (lastSecondRate >= 0.004) return 0.92 * Math.min(lastSecondRate, epoch._rate);
    }
    let rate = this.#meanRate(pause);
    if (epoch._rate === Infinity) return rate;
    const ranMs = pause._firstSentAt - epoch._startedAt;
    // After a long round, its end says more than its slow beginning.
    if (epoch._progress >= 1 && ranMs > 3 * pause._lengthMs) {
      const spanMs = Math.min(Math.max(1000, this.#windowMs, MANY_ACCEPTED / epoch._rate), ranMs);
      rate = Math.max(rate, 0.9 * this.#rateBefore(pause, spanMs));
    }
    // One unlucky refusal must not bring the pace to nothing. But a first pace may be far too fast.
    const isFarOff = (acceptedCalls < FEW_ACCEPTED && !this.#usualRate) || pause._tries > 2;
    const minShare = isFarOff && this.#estimates < ROUGH_ESTIMATES ? 0.12 : 0.4;
    const few = Math.min(5, acceptedCalls);
    const fewMs = pause._firstSentAt - this._log._timeOf(accepted(pause, 0) - few + 1);
    const floor = minShare * Math.min(epoch._rate, (few + 1) / Math.max(1, fewMs));
    return Math.min(Math.max(0.95 * rate, floor), 0.9 * epoch._rate);
  }

  /** The rate of accepted calls over the round and its pause. */
  #meanRate(pause: Pause): number {
    const epoch = this.#epoch as Epoch;
    const endsAt = pause._likelyEnd;
    const since = (at: number, sentBefore: number): number =>
      Math.max(1, accepted(pause, sentBefore)) / Math.max(1, endsAt - at);
    let rate = since(epoch._startedAt, epoch._sentBefore);
    // A quiet time before a burst says nothing of the quota.
    this._log._forEachBucket(
      epoch._startedAt,
      Math.min(epoch._appLimitedAt, pause._startedAt),
      (at, sentBefore) => {
        // The last call or two before a refusal show no rate.
        if (accepted(pause, sentBefore) >= FEW_ACCEPTED)
          rate = Math.max(rate, since(at, sentBefore));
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

/** Of the calls after the first `sentBefore`, those that were not refused. Slow ones count too. */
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
