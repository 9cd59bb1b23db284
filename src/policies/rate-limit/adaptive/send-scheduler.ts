import { Pause } from './pause.js';
import { toQuotaSample } from './quota-sample.js';
import { QuotaTracker } from './quota-tracker.js';
import { RateEstimator } from './rate-estimator.js';
import { trustedWaitMs, type ResponseSignals } from './response-signals.js';
import { SendLog, type SentCall } from './send-log.js';
import { SlowStart } from './slow-start.js';

const MAX_QUOTAS = 16;

/** Headers that lead to a refusal within this many calls of the last cannot be relied on. */
const MIN_CALLS_BETWEEN_PAUSES = 20;

/** So many calls after a pause are still likely to be refused, where no headers guide them. */
const RISKY_CALLS = 8;

/**
 * Decides when the next call may leave: after any pause, within every quota that headers tell of,
 * and at the pace that refusals have taught. Synchronous, and told the time.
 */
export class SendScheduler {
  readonly #log = new SendLog();
  readonly #estimator = new RateEstimator(this.#log);
  readonly #quotas = new Map<string, QuotaTracker>();
  readonly #slowStart = new SlowStart();
  #inFlight = 0;
  /** Whether a call has been turned away since the last one left. */
  #hasUnmetDemand = false;

  #pause: Pause | undefined;
  #lastPause: Pause | undefined;
  /** The end of the longest wait that the server has ordered. */
  #retryAfterUntil = 0;
  /** The call that tests whether the pause is over, and when silence will count as a yes. */
  #probe: SentCall | undefined;
  #probeEndsAt = 0;
  /** How long the last refusal took to come. */
  #refusalLatencyMs = 0;
  /** The time between calls that will follow the pause, once a forecast has needed it. */
  #gapAfterPauseMs: number | undefined;

  _state(at: number): Record<string, unknown> {
    const left = [...this.#quotas.values()].map((quota) => quota._remainingCalls(at));
    return {
      pausedMs: Math.ceil(this.#pausedMs(at)),
      ...(this.#estimator._rate < Infinity && { perSecond: this.#estimator._rate * 1000 }),
      ...(left.length > 0 && { remaining: Math.min(...left) }),
    };
  }

  /** How long the server's quota keeps the next call waiting, unless an answer brings news. */
  _waitMs(at: number): number {
    if (this.#probe && at >= this.#probeEndsAt) this.#resume(this.#probe);
    let waitMs = Math.max(this.#pausedMs(at), this.#pause ? 0 : this.#estimator._waitMs(at));
    if (this.#probe) waitMs = Math.max(waitMs, this.#probeEndsAt - at);
    for (const quota of this.#quotas.values()) {
      waitMs = Math.max(waitMs, quota._waitMs(this.#inFlight, at));
    }
    return waitMs;
  }

  /** How long until `calls` more have left. In doubt it says less, as calls are refused by it. */
  _forecastMs(calls: number, at: number): number {
    const pause = this.#pause;
    const gapMs = pause
      ? (this.#gapAfterPauseMs ??= this.#estimator._gapMs(pause))
      : this.#estimator._gapMs();
    const firstMs = Math.max(this.#pausedMs(at), pause ? 0 : this.#estimator._waitMs(at));
    let waitMs = firstMs + (calls - 1) * gapMs;
    for (const quota of this.#quotas.values()) {
      waitMs = Math.max(waitMs, quota._forecastMs(calls, at));
    }
    return waitMs;
  }

  /** How long the careful start keeps the first of `waiting` calls. It counts the time from now. */
  _slowStartMs(waiting: number, at: number): number {
    this.#slowStart._update(waiting, this.#inFlight, at);
    const waitMs = this.#slowStart._waitMs(this.#inFlight);
    return waitMs && this.#hasRoomFor(waiting, at) ? 0 : waitMs;
  }

  /** Whether a call may leave now, if no other is waiting. */
  _canSend(at: number): boolean {
    if (this.#slowStart._isFull(this.#inFlight) && !this.#hasRoomFor(1, at)) return false;
    return !this._waitMs(at);
  }

  /** Ends the careful start within `ms`, for a call that cannot wait longer. */
  _endSlowStartWithin(ms: number, at: number): void {
    this.#slowStart._endWithin(ms, at);
  }

  /** Notes a call that did not wait for its turn. Like one that waits, it asks for a faster pace. */
  _noteUnmetDemand(): void {
    this.#hasUnmetDemand = true;
  }

  _send(waited: boolean, at: number): SentCall {
    this.#log._add(at);
    const number = this.#log._total;
    const call = {
      _number: number,
      _sentAt: at,
      _inFlightAtSend: this.#inFlight++,
      _isInFlight: true,
    };
    this.#estimator._onSend((waited || this.#hasUnmetDemand) && !this.#pause, at);
    this.#hasUnmetDemand = false;
    for (const quota of this.#quotas.values()) quota._onSend(at);
    if (this.#pause && !this.#probe && at >= this.#pause._until) {
      this.#probe = call;
      // Refusals come quickly, however slow a real answer is.
      this.#probeEndsAt = at + 1.5 * this.#refusalLatencyMs + 5;
    }
    return call;
  }

  /** Whether this call, which has just left, may well be refused. */
  _mayBeRefused(call: SentCall): boolean {
    if (call === this.#probe) return !!this.#pause?._needsRateEstimate;
    if (this.#estimator._isTrialYoung) return true;
    return !!this.#lastPause?._needsRateEstimate && this.#estimator._sentInEpoch <= RISKY_CALLS;
  }

  /** Ends a call that was kept from the server. */
  _onNotSent(call: SentCall, at: number): void {
    this.#inFlight--;
    if (call === this.#probe) this.#probe = undefined;
    for (const quota of this.#quotas.values()) quota._refund(call, at);
  }

  /** Learns from an answer, or the fault that ends its stream. Gives the pause that it began. */
  _onResponse(call: SentCall, signals: ResponseSignals, at: number): number | undefined {
    // A call that left before the last refusal was known is refused for the same reason.
    const sentAtLastRefusal = (this.#pause ?? this.#lastPause)?._totalSent ?? 0;
    const isFresh = signals._refused && call._number > sentAtLastRefusal;
    const isSpurious = isFresh && this.#isSpurious(call, signals, at);
    const startsPause = isFresh && !isSpurious;
    if (startsPause) this.#beginPause(call, at);
    if (call._isInFlight) this.#inFlight--;
    call._isInFlight = false;
    const pause = this.#pause;
    const tries = pause?._tries ?? 1;
    this.#updateQuotas(call, signals, signals._refused ? tries : 0, at);
    if (!signals._refused) {
      if (call === this.#probe) this.#resume(call);
      if (signals._quotas.length && !this.#pause) this.#useSpareQuota();
      return undefined;
    }
    const retryAfterMs = trustedWaitMs(signals._retryAfterMs ?? 0, tries);
    const hadRetryAfter = this.#retryAfterUntil > at;
    this.#retryAfterUntil = Math.max(this.#retryAfterUntil, at + retryAfterMs);
    // Even a stray's order is followed.
    if (!pause)
      return isSpurious && retryAfterMs && !hadRetryAfter ? Math.ceil(retryAfterMs) : undefined;
    pause._refused++;
    pause._until = Math.max(pause._until, at + retryAfterMs);
    // An order outranks a reset, which may be the time until the quota is whole.
    if (retryAfterMs) for (const quota of this.#quotas.values()) quota._probeBy(pause._until);
    if (startsPause) this.#classifyPause(pause, signals, retryAfterMs, at);
    this.#gapAfterPauseMs = undefined;
    return startsPause ? Math.ceil(this.#pausedMs(at)) : undefined;
  }

  #pausedMs(at: number): number {
    return Math.max(at, this.#retryAfterUntil, this.#pause?._until ?? 0) - at;
  }

  #hasRoomFor(calls: number, at: number): boolean {
    const quotas = [...this.#quotas.values()];
    return quotas.length > 0 && quotas.every((quota) => quota._hasRoomFor(calls, at));
  }

  /** Whether this call tested the last pause, and its silence was taken for a yes. */
  #isLateProbe(call: SentCall): boolean {
    return call._isInFlight && call._number === (this.#lastPause?._totalSent ?? NaN) + 1;
  }

  #isSpurious(call: SentCall, signals: ResponseSignals, at: number): boolean {
    const isSpent = signals._quotas.some(({ remaining }) => !remaining);
    if (isSpent || this.#pause || this.#isLateProbe(call)) return false;
    return this.#estimator._ignoresRefusal(call, !!signals._retryAfterMs, at);
  }

  #beginPause(call: SentCall, at: number): void {
    const last = this.#lastPause;
    const endsTrial = this.#estimator._isTrialYoung;
    this.#estimator._endTrial(at);
    if (this.#isLateProbe(call) && !this.#pause) {
      this.#pause = last;
      this.#estimator._undoResume();
    }
    const sentBehind = this.#log._total - call._number;
    const pause = (this.#pause ??= new Pause(at, call._sentAt, sentBehind, last?._lengthMs ?? 0));
    pause._endsTrial ||= endsTrial;
    pause._tries++;
    pause._triedAt = at;
    pause._totalSent = this.#log._total;
    this.#probe = undefined;
    this.#refusalLatencyMs = Math.min(at - call._sentAt, 1000);
    this.#slowStart._endWithin(0, at);
  }

  /** Decides whether the headers account for a refusal, and how long to wait if they do not. */
  #classifyPause(pause: Pause, signals: ResponseSignals, retryAfterMs: number, at: number): void {
    const hasReset = signals._quotas.some(({ remaining, resetMs }) => !remaining && resetMs);
    const isShared = [...this.#quotas.values()].some((quota) => quota._usage._isShared);
    const isFrequent =
      pause._tries > 1 ||
      (!!this.#lastPause && this.#estimator._sentInEpoch < MIN_CALLS_BETWEEN_PAUSES);
    pause._needsRateEstimate ||= !hasReset || isShared || isFrequent;
    pause._isLengthGuessed = !retryAfterMs && (!hasReset || pause._tries > 2);
    if (hasReset && !retryAfterMs) pause._until = at + this._waitMs(at);
    // A reset that others wait for too is no promise of room.
    const isUnsure = pause._tries > 1 || (pause._needsRateEstimate && !retryAfterMs);
    if (isUnsure) pause._backOff(this.#estimator._rate, this.#estimator._sentInEpoch);
  }

  #resume(probe: SentCall): void {
    this.#estimator._resume(this.#pause as Pause, probe._number - 1, probe._sentAt);
    this.#lastPause = this.#pause;
    this.#pause = this.#probe = undefined;
  }

  #useSpareQuota(): void {
    if (this.#estimator._rate === Infinity) return;
    const spares = [...this.#quotas.values()].map((quota) => quota._spare);
    const smallest = spares.reduce((a, b) => a && b && (a._share < b._share ? a : b));
    if (smallest) this.#estimator._useSpare(smallest);
  }

  #updateQuotas(call: SentCall, signals: ResponseSignals, refusals: number, at: number): void {
    const quotas = this.#quotas;
    for (const [name, quota] of quotas) {
      const isGone =
        signals._succeeded && !signals._quotas.some((advertised) => advertised.name === name);
      if (isGone && quota._isOlderThan(call) && quota._remainingCalls(at) < 1) quotas.delete(name);
    }
    for (const advertised of signals._quotas) {
      const sample = toQuotaSample(advertised, call, refusals, this.#log, at);
      const quota = quotas.get(advertised.name) ?? new QuotaTracker(this.#log, sample);
      // The one that has gone unmentioned for longest makes room.
      quotas.delete(advertised.name);
      quotas.set(advertised.name, quota);
      if (quotas.size > MAX_QUOTAS) quotas.delete(quotas.keys().next().value as string);
      quota._onSample(sample, at);
    }
  }
}
