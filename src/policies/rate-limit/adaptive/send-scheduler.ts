// How `adaptiveRateLimit` decides when the next call may be sent. A call must satisfy four things:
//
// - `SlowStart` limits the calls in flight at first, while nothing is known about the server.
// - A `QuotaTracker` for each advertised quota counts how much of that quota remains.
// - A `Pause` stops all calls after a refusal. When its time is up, one call is sent as a probe,
//   much as in a half-open circuit. If the probe is refused, the pause goes on. If it is accepted,
//   or no refusal comes back promptly, the pause ends.
// - The `RateEstimator` spaces calls at a rate learned from refusals. It sets no limit until there
//   is a refusal that the headers do not account for.
//
// Headers are preferred, because following them costs no refusals. The learned rate is for servers
// that send none, and for quotas that other clients use too. Both expire when they are not in use.
import { Pause } from './pause.js';
import { toQuotaSample } from './quota-sample.js';
import { QuotaTracker } from './quota-tracker.js';
import { RateEstimator } from './rate-estimator.js';
import { trustedWaitMs, type ResponseSignals } from './response-signals.js';
import { SendLog, type SentCall } from './send-log.js';
import { SlowStart } from './slow-start.js';

/**
 * How many advertised quotas are tracked, which bounds the memory that a server can make us use.
 */
const MAX_QUOTAS = 16;

/** If a refusal comes within this many calls of the last pause, the headers are not enough. */
const MIN_CALLS_BETWEEN_PAUSES = 20;

/** If the headers are not enough, this many calls after a refusal are likely to be refused too. */
const RISKY_CALLS = 4;

/** The learned rate is forgotten once it has held no call back for this long. */
const RATE_EXPIRY_MS = 120_000;

/**
 * Decides when the next call may be sent. It is synchronous and has no clock or timer: each method
 * is given the current time as `at`.
 */
export class SendScheduler {
  readonly #log = new SendLog();
  #estimator = new RateEstimator(this.#log);
  readonly #quotas = new Map<string, QuotaTracker>();
  #slowStart = new SlowStart();
  #inFlight = 0;
  /** Whether a call has been rejected, or put in the shadow queue, since the last one was sent. */
  #hasUnmetDemand = false;

  #pause: Pause | undefined;
  #lastPause: Pause | undefined;
  /** When the longest `Retry-After` ends. It applies even if its refusal began no pause. */
  #retryAfterUntil = 0;
  /**
   * The call that tests whether the pause is over. If it has not been refused by `#probeEndsAt`, it
   * is assumed to have been accepted.
   */
  #probe: SentCall | undefined;
  #probeEndsAt = 0;
  /** When a call was last held back. */
  #limitedAt = 0;

  _state(at: number): Record<string, unknown> {
    const remaining = [...this.#quotas.values()].map((quota) => quota._remainingCalls(at));
    return {
      pausedMs: Math.ceil(this.#pausedMs(at)),
      ...(this.#estimator._rate < Infinity && { perSecond: this.#estimator._rate * 1000 }),
      ...(remaining.length > 0 && { remaining: Math.min(...remaining) }),
    };
  }

  /**
   * How long the next call must wait, apart from slow start. A response may change this. It also
   * ends the pause if the probe's time has run out.
   */
  _waitMs(at: number): number {
    if (this.#probe && at >= this.#probeEndsAt) this.#resume(this.#probe);
    let waitMs = Math.max(this.#pausedMs(at), this.#pause ? 0 : this.#estimator._waitMs(at));
    if (this.#probe) waitMs = Math.max(waitMs, this.#probeEndsAt - at);
    for (const quota of this.#quotas.values()) {
      waitMs = Math.max(waitMs, quota._waitMs(this.#inFlight, at));
    }
    return waitMs;
  }

  /**
   * The least time in which `calls` more can be sent, going only by what the server has said. Calls
   * are rejected on the strength of this forecast, so our backoff and learned rate are left out.
   */
  _forecastMs(calls: number, at: number): number {
    let waitMs = Math.max(0, this.#retryAfterUntil - at);
    for (const quota of this.#quotas.values()) {
      waitMs = Math.max(waitMs, quota._forecastMs(calls, at));
    }
    return waitMs;
  }

  /** How long it will probably take to send `calls` more, with our backoff and learned rate. */
  _estimateMs(calls: number, at: number): number {
    const firstMs = Math.max(this.#pausedMs(at), this.#pause ? 0 : this.#estimator._waitMs(at));
    return Math.max(firstMs + (calls - 1) / this.#estimator._rate, this._forecastMs(calls, at));
  }

  /**
   * How long slow start delays the first of `waiting` calls, which is not at all if the headers
   * show room for all of them. Slow start's clock runs from now on if `waiting` is above 0.
   */
  _slowStartMs(waiting: number, at: number): number {
    this.#slowStart._update(waiting, this.#inFlight, at);
    const waitMs = this.#slowStart._waitMs(this.#inFlight);
    return waitMs && this.#hasRoomFor(waiting, at) ? 0 : waitMs;
  }

  /** Whether a call may be sent now, provided that no other is queued. */
  _canSend(at: number): boolean {
    this.#forgetExpired(at);
    if (this.#slowStart._isFull(this.#inFlight) && !this.#hasRoomFor(1, at)) return false;
    return !this._waitMs(at);
  }

  /** Ends slow start within `ms`, for a call that cannot wait longer. */
  _endSlowStartWithin(ms: number, at: number): void {
    this.#slowStart._endWithin(ms, at);
  }

  /**
   * Notes a call that was rejected, or that would have waited but for `observeOnly`. Like a queued
   * call, it shows that the rate is holding calls back, which lets the rate rise.
   */
  _noteUnmetDemand(): void {
    this.#hasUnmetDemand = true;
  }

  /** Counts a call as sent. `waited` says whether it came from the queue. */
  _send(waited: boolean, at: number): SentCall {
    this.#log._add(at);
    const number = this.#log._total;
    const call = {
      _number: number,
      _sentAt: at,
      _inFlightAtSend: this.#inFlight++,
      _isInFlight: true,
    };
    const wasHeldBack = waited || this.#hasUnmetDemand;
    if (wasHeldBack) this.#limitedAt = at;
    this.#estimator._onSend(wasHeldBack && !this.#pause, at);
    this.#hasUnmetDemand = false;
    for (const quota of this.#quotas.values()) quota._onSend(at);
    if (this.#pause && !this.#probe && at >= this.#pause._until) {
      this.#probe = call;
      // A refusal returns quickly even if a real response is slow, so the probe is only given a
      // little longer than the last refusal took.
      this.#probeEndsAt = at + 1.5 * this.#pause._latencyMs + 5;
    }
    return call;
  }

  /** Whether a call that has just been counted as sent is likely to be refused. */
  _mayBeRefused(call: SentCall): boolean {
    if (call === this.#probe) return !!this.#pause?._needsRateEstimate;
    return this.#estimator._sentSinceRefusal <= RISKY_CALLS;
  }

  /** Takes back a call that an inner policy rejected, so that it never reached the server. */
  _onNotSent(call: SentCall, at: number): void {
    this.#inFlight--;
    if (call === this.#probe) this.#probe = undefined;
    for (const quota of this.#quotas.values()) quota._refund(call, at);
  }

  /**
   * Learns from a response, or from the error that ends its stream. If that begins or renews a
   * pause, it returns the time to wait, for the `pause` event.
   */
  _onResponse(call: SentCall, signals: ResponseSignals, at: number): number | undefined {
    // A call that was sent before the last refusal arrived is refused for the same reason, so it
    // does not count as a new refusal. TCP likewise reacts only once to the losses of one window.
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
    if (isFresh) this.#slowRefills(signals);
    if (!signals._refused) {
      if (call === this.#probe) this.#resume(call);
      if (signals._quotas.length && !this.#pause) this.#useSpareQuota();
      return undefined;
    }
    const retryAfterMs = trustedWaitMs(signals._retryAfterMs ?? 0, tries);
    const hadRetryAfter = this.#retryAfterUntil > at;
    this.#retryAfterUntil = Math.max(this.#retryAfterUntil, at + retryAfterMs);
    // `Retry-After` is obeyed and reported even if the refusal is taken to be spurious.
    if (!pause) {
      return isSpurious && retryAfterMs && !hadRetryAfter ? Math.ceil(retryAfterMs) : undefined;
    }
    pause._refused++;
    pause._until = Math.max(pause._until, at + retryAfterMs);
    // `Retry-After` overrides a later reset, which may be the time until the quota is full again
    // rather than until one call fits.
    if (retryAfterMs) for (const quota of this.#quotas.values()) quota._probeBy(pause._until);
    if (startsPause) this.#classifyPause(pause, signals, retryAfterMs, at);
    return startsPause ? Math.ceil(this.#pausedMs(at)) : undefined;
  }

  /**
   * Forgets the learned rate and the advertised quotas that have expired. Nothing then protects the
   * server from a large batch, so slow start begins again, unless calls are already in flight.
   */
  #forgetExpired(at: number): void {
    const pause = this.#pause ?? this.#lastPause;
    const usedAt = Math.max(this.#limitedAt, this.#retryAfterUntil, pause?._until ?? Infinity);
    let hasForgotten = at > usedAt + RATE_EXPIRY_MS;
    if (hasForgotten) {
      this.#estimator = new RateEstimator(this.#log);
      this.#pause = this.#lastPause = this.#probe = undefined;
    }
    for (const [name, quota] of this.#quotas) {
      if (at > quota._expiresAt) hasForgotten = this.#quotas.delete(name);
    }
    if (hasForgotten && !this.#inFlight) this.#slowStart = new SlowStart();
  }

  #pausedMs(at: number): number {
    return Math.max(at, this.#retryAfterUntil, this.#pause?._until ?? 0) - at;
  }

  /** Whether there are advertised quotas, and all of them have room for this many calls. */
  #hasRoomFor(calls: number, at: number): boolean {
    const quotas = [...this.#quotas.values()];
    return quotas.length > 0 && quotas.every((quota) => quota._hasRoomFor(calls, at));
  }

  /** Whether this call was the last pause's probe, and was so slow that it was assumed accepted. */
  #isLateProbe(call: SentCall): boolean {
    return call._isInFlight && call._number === (this.#lastPause?._totalSent ?? NaN) + 1;
  }

  /** Whether to ignore a refusal as unrelated to our rate. Asking counts the refusal. */
  #isSpurious(call: SentCall, signals: ResponseSignals, at: number): boolean {
    const isSpent = signals._quotas.some(({ remaining }) => !remaining);
    if (isSpent || this.#pause || this.#isLateProbe(call)) return false;
    return this.#estimator._ignoresRefusal(call, signals._retryAfterMs ?? 0, at);
  }

  /** Begins a pause or renews the current one. A probe that is refused late reopens its pause. */
  #beginPause(call: SentCall, at: number): void {
    if (this.#isLateProbe(call) && !this.#pause) {
      this.#pause = this.#lastPause;
      this.#estimator._undoResume();
    }
    const sentBehind = this.#log._total - call._number;
    const pause = (this.#pause ??= new Pause(at, sentBehind));
    pause._tries++;
    pause._triedAt = at;
    pause._totalSent = this.#log._total;
    pause._latencyMs = Math.min(at - call._sentAt, 1000);
    this.#probe = undefined;
    this.#slowStart._endWithin(0, at);
  }

  /**
   * Decides whether the headers account for a refusal. They do if they show a spent quota with a
   * reset, nobody else uses the quota, and refusals are rare. Otherwise a rate must be estimated.
   * It also sets the length of the pause, where `Retry-After` is missing or has proved too short.
   */
  #classifyPause(pause: Pause, signals: ResponseSignals, retryAfterMs: number, at: number): void {
    const hasReset = signals._quotas.some(({ remaining, resetMs }) => !remaining && resetMs);
    const isShared = [...this.#quotas.values()].some((quota) => quota._usage._isShared);
    const isFrequent =
      pause._tries > 1 ||
      (!!this.#lastPause && this.#estimator._sentInEpoch < MIN_CALLS_BETWEEN_PAUSES);
    pause._needsRateEstimate ||= !hasReset || isShared || isFrequent;
    if (hasReset && !retryAfterMs) {
      // The calls in flight are left out, since they will have been answered long before the reset.
      const waitsMs = [...this.#quotas.values()].map((quota) => quota._waitMs(0, at));
      pause._until = Math.max(pause._until, at + Math.max(...waitsMs));
    }
    if (pause._tries === 1 && !hasReset && !retryAfterMs) {
      pause._probesAtOnce = this.#estimator._doubtsRefusals;
    }
    // A reset does not guarantee room if other clients are waiting for it too, so a backoff
    // applies.
    const isUnsure = pause._tries > 1 || (pause._needsRateEstimate && !retryAfterMs);
    if (isUnsure) pause._backOff(1 / this.#estimator._rate);
  }

  /** Ends the pause, because its probe was accepted or is assumed to have been. */
  #resume(probe: SentCall): void {
    this.#estimator._resume(this.#pause as Pause, probe._number - 1, probe._sentAt);
    this.#lastPause = this.#pause;
    this.#pause = this.#probe = undefined;
  }

  /** Raises the learned rate if every advertised quota has some to spare, going by the tightest. */
  #useSpareQuota(): void {
    if (this.#estimator._rate === Infinity) return;
    const spares = [...this.#quotas.values()].map((quota) => quota._spare);
    const smallest = spares.reduce((a, b) => a && b && (a._share < b._share ? a : b));
    if (smallest) this.#estimator._useSpare(smallest);
  }

  #slowRefills(signals: ResponseSignals): void {
    for (const { name } of signals._quotas) this.#quotas.get(name)?._slowRefill();
  }

  #updateQuotas(call: SentCall, signals: ResponseSignals, refusals: number, at: number): void {
    const quotas = this.#quotas;
    // A spent quota is forgotten if a later successful response does not mention it.
    for (const [name, quota] of quotas) {
      const isGone =
        signals._succeeded && !signals._quotas.some((advertised) => advertised.name === name);
      if (isGone && quota._isOlderThan(call) && quota._remainingCalls(at) < 1) quotas.delete(name);
    }
    for (const advertised of signals._quotas) {
      const sample = toQuotaSample(advertised, call, refusals, this.#log, at);
      const quota = quotas.get(advertised.name) ?? new QuotaTracker(this.#log, sample);
      // Reinserting keeps the map in LRU order, so the quota unmentioned for longest is evicted.
      quotas.delete(advertised.name);
      quotas.set(advertised.name, quota);
      if (quotas.size > MAX_QUOTAS) quotas.delete(quotas.keys().next().value as string);
      quota._onSample(sample, at);
    }
  }
}
