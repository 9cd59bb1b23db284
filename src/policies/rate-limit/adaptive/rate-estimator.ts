// Rates are in calls per millisecond. The constants were tuned with the simulation in bench/.
import { Pacer } from './pacer.js';
import type { Pause } from './pause.js';
import { RefusalTolerance } from './refusal-tolerance.js';
import { MAX_WINDOW_MS, type SendLog, type SentCall } from './send-log.js';
import type { SpareQuota } from './usage-estimator.js';

/** After the `Retry-After` of an ignored refusal, calls may catch up by at most this much. */
const RETRY_AFTER_CATCH_UP_MS = 300;

/** However often calls are refused, the rate stays at one call a minute or more. */
const MIN_RATE = 1 / 60_000;

/** A rate above this delays nothing, so it is treated as no limit. */
const MAX_RATE = 1000;

/**
 * If fewer calls than this were accepted in the second before the first refusal, they show the
 * caller's demand and not the server's quota. The default rate is then tried first.
 */
const MIN_SAMPLE = 8;
const DEFAULT_RATE = 0.02;

/** This many of the first estimates rest on few calls, and spurious refusals can ruin them. */
const ROUGH_ESTIMATES = 3;

/** A pause brings the rate to at most this share of the one that was refused. */
const MAX_SHARE = 0.85;

/** One unlucky refusal leaves this share of the epoch's first rate, and more under tolerance. */
const MIN_SHARE = 0.7;
const EXTRA_SHARE_AT_FULL_TOLERANCE = 0.5;

/** An epoch is meant to last for this many calls and this much time, added together. */
const EPOCH_CALLS = 25;
const EPOCH_MS = 5000;

/** It is meant to last at most this many times as long as the one before it did, in calls. */
const MAX_EPOCH_GROWTH = 10;

/** How far the rate has risen, as a logarithm, when an epoch has lasted as long as it is meant to. */
const RISE = 0.2;

/** The most by which the rate rises in one of the server's windows, as a logarithm. */
const MAX_RISE_PER_WINDOW = 0.5;

/** At full tolerance, each call adds this much more to an epoch's progress. */
const EXTRA_PROGRESS_AT_FULL_TOLERANCE = 0.04;

/** The share of the estimate of the server's window that is kept at each pause. */
const WINDOW_DECAY = 0.9;

/** The time from the end of one pause to the end of the next. */
interface Epoch {
  /** How many rates have been estimated, up to and including this epoch's. */
  readonly _estimates: number;
  /** When its first call was sent, or `Infinity` before that. */
  _startedAt: number;
  readonly _sentBefore: number;
  readonly _firstRate: number;
  /** The current rate, or `Infinity` for no limit. */
  _rate: number;
  /** How many calls it should last, to be worth the refusals and the pause that will end it. */
  readonly _targetCalls: number;
  /** How far it has come towards `_targetCalls`. It goes on past 1. */
  _progress: number;
  /** The longest recent pause, which is a lower bound on the length of the server's window. */
  readonly _windowMs: number;
  readonly _tolerance: RefusalTolerance;
}

/**
 * Learns a sending rate from refusals, and spaces calls evenly at that rate. There is no limit
 * until the first pause that the headers do not account for. From then on it works in epochs:
 *
 * - When a pause ends, the rate becomes the one at which the server accepted calls in the epoch
 *   before, pause included. Like TCP Westwood, it falls to a measured rate and not by a fixed
 *   factor, so it does not give up more of the quota than it must.
 * - While calls are waiting, the rate's logarithm rises with the cube of the epoch's progress, like
 *   the convex part of CUBIC's curve. So most of an epoch is spent near the known quota, and yet a
 *   quota that has been raised is soon found.
 * - The next refusal that `RefusalTolerance` does not ignore begins the pause that ends the epoch.
 *   The higher the tolerance, the less the rate falls and the faster it rises.
 *
 * The rate also rises if headers show spare quota.
 */
export class RateEstimator {
  #epoch: Epoch;
  #lastEpoch: Epoch;
  readonly #pacer = new Pacer();
  /** How many calls may be sent without spacing, to catch up after a `Retry-After`. */
  #unspacedCalls = 0;

  constructor(private readonly _log: SendLog) {
    this.#epoch = this.#lastEpoch = {
      _estimates: 0,
      _startedAt: Infinity,
      _sentBefore: _log._total,
      _firstRate: Infinity,
      _rate: Infinity,
      _targetCalls: Infinity,
      _progress: 0,
      _windowMs: 0,
      _tolerance: new RefusalTolerance(_log, _log._total),
    };
  }

  get _rate(): number {
    return this.#epoch._rate;
  }

  get _sentInEpoch(): number {
    return this._log._total - this.#epoch._sentBefore;
  }

  /** How many calls have been sent since one was refused, if a rate has had to be estimated. */
  get _sentSinceRefusal(): number {
    const { _estimates: estimates, _tolerance: tolerance } = this.#epoch;
    return estimates ? this._log._total - tolerance._lastRefused : Infinity;
  }

  /** Whether a refusal now may well be spurious, and would do much harm if it were believed. */
  get _doubtsRefusals(): boolean {
    const { _estimates: estimates, _tolerance: tolerance } = this.#epoch;
    return estimates <= ROUGH_ESTIMATES && tolerance._hasEvidence;
  }

  _waitMs(at: number): number {
    return this.#pacer._waitMs(at);
  }

  /**
   * Counts a call that has just been added to the send log. The rate rises only if `waited`, since
   * otherwise it is not what limits the calls.
   */
  _onSend(waited: boolean, at: number): void {
    const epoch = this.#epoch;
    epoch._startedAt = Math.min(epoch._startedAt, at);
    if (epoch._rate === Infinity) return;
    if (this.#unspacedCalls >= 1) this.#unspacedCalls--;
    else this.#pacer._onSend(1 / epoch._rate, at);
    if (waited) increaseRate(epoch);
  }

  /** Counts a refusal, and returns whether to ignore it as spurious. */
  _ignoresRefusal(call: SentCall, retryAfterMs: number, at: number): boolean {
    const { _rate: rate, _tolerance: tolerance } = this.#epoch;
    if (!tolerance._ignores(call, at)) return false;
    if (rate < Infinity) {
      this.#unspacedCalls = rate * Math.min(retryAfterMs, RETRY_AFTER_CATCH_UP_MS);
    }
    return true;
  }

  /** Raises the rate when headers show that quota is going unused. */
  _useSpare(spare: SpareQuota): void {
    const { _share: share, _rate: quotaRate, _periodMs: periodMs } = spare;
    const epoch = this.#epoch;
    if (epoch._rate > 4 * quotaRate) return;
    const gapMs = 1 / epoch._rate;
    if (spare._isAlone) epoch._rate *= 1.5;
    else if (spare._isIdle) epoch._rate *= 1.5 ** Math.min(4, gapMs / periodMs);
    // On a busy shared quota the increase is additive: each client adds the same amount in a
    // period, which evens out their shares.
    else epoch._rate += 0.1 * share * quotaRate * Math.min(2, gapMs / periodMs);
    this.#pacer._nextAt -= gapMs - 1 / epoch._rate;
  }

  /** Begins an epoch with the probe that the server accepted after a pause. */
  _resume(pause: Pause, sentBefore: number, at: number): void {
    const last = (this.#lastEpoch = this.#epoch);
    if (!pause._needsRateEstimate) {
      this.#epoch = { ...last, _startedAt: at, _sentBefore: sentBefore };
      return;
    }
    const accepted = Math.max(0, acceptedAfter(last._sentBefore, pause) - last._tolerance._ignored);
    const estimate = this.#estimateRate(pause, accepted);
    const rate = Math.max(estimate, MIN_RATE);
    const pausedMs = Math.min(pause._lengthMs + pause._latencyMs, MAX_WINDOW_MS);
    const windowMs = Math.max(WINDOW_DECAY * last._windowMs, pausedMs);
    // The first estimate is rough, so its epoch is short and tests it soon.
    const epochMs = last._estimates ? Math.max(EPOCH_MS, windowMs / 2) : 0;
    this.#epoch = {
      _estimates: last._estimates + 1,
      _startedAt: at,
      _sentBefore: sentBefore,
      _firstRate: rate,
      _rate: rate,
      _targetCalls: Math.min(EPOCH_CALLS + rate * epochMs, MAX_EPOCH_GROWTH * (accepted + 1)),
      _progress: 0,
      _windowMs: windowMs,
      _tolerance: last._tolerance._next(pause, estimate < last._firstRate, sentBefore),
    };
    this.#unspacedCalls = 0;
    this.#pacer._nextAt = at + 1 / rate;
  }

  /**
   * Goes back to the previous epoch, because the probe that began this one was refused after all.
   */
  _undoResume(): void {
    this.#epoch = this.#lastEpoch;
  }

  /** The rate that should follow the pause that ends the epoch, in which `accepted` calls were. */
  #estimateRate(pause: Pause, accepted: number): number {
    const epoch = this.#epoch;
    const measured = this.#measureRate(pause, accepted);
    if (!epoch._estimates) {
      const sample = acceptedAfter(this._log._sentBy(pause._startedAt - 1000), pause);
      // Each refused probe makes a high quota less likely.
      return sample < MIN_SAMPLE ? Math.max(measured, DEFAULT_RATE / pause._tries ** 2) : measured;
    }
    // The first estimate may have counted quota that had built up, so only later ones give a floor.
    const minShare =
      (epoch._estimates > 1 ? MIN_SHARE : 0) +
      EXTRA_SHARE_AT_FULL_TOLERANCE * epoch._tolerance._level;
    // The more of the epoch's calls were refused, the less likely it is that this was bad luck.
    const floor = minShare * epoch._firstRate * Math.sqrt(accepted / (accepted + pause._refused));
    return Math.min(Math.max(measured, floor), MAX_SHARE * epoch._rate);
  }

  /**
   * The highest rate of accepted calls from any time in the epoch to the end of its pause. So a
   * quiet time before a burst, or a slow beginning, does not count.
   */
  #measureRate(pause: Pause, accepted: number): number {
    const startedAt = this.#epoch._startedAt;
    const endedAt = pause._until - pause._overshootMs;
    const rateOf = (calls: number, since: number): number => calls / Math.max(1, endedAt - since);
    let rate = rateOf(Math.max(1, accepted), startedAt);
    this._log._forEachBucket(startedAt, pause._startedAt, (at, sentBefore) => {
      const calls = Math.min(accepted, acceptedAfter(sentBefore, pause));
      // A single call gives no rate.
      if (calls > 1) rate = Math.max(rate, rateOf(calls, at));
    });
    return rate;
  }
}

/**
 * How many of the calls after the first `sentBefore` were not refused in the pause. Calls that are
 * still in flight count as accepted.
 */
const acceptedAfter = (sentBefore: number, pause: Pause): number =>
  pause._totalSent - pause._refused - sentBefore;

/** Raises the rate for one call. */
function increaseRate(epoch: Epoch): void {
  const { _level: level } = epoch._tolerance;
  const step = 1 / epoch._targetCalls + EXTRA_PROGRESS_AT_FULL_TOLERANCE * level;
  const before = epoch._progress;
  epoch._progress += step;
  const rise = RISE * (epoch._progress ** 3 - before ** 3);
  // The server may take a whole window to start refusing, so the rise in one is bounded.
  const maxRise = (MAX_RISE_PER_WINDOW * (1 + level)) / (epoch._rate * epoch._windowMs);
  epoch._rate *= 1 + Math.min(rise, maxRise);
  if (epoch._rate > MAX_RATE) epoch._rate = Infinity;
}
