import type { QuotaSample } from './quota-sample.js';
import type { SendLog, SentCall } from './send-log.js';
import { UsageEstimator, type SpareQuota } from './usage-estimator.js';
import { WindowTracker } from './window-tracker.js';

/** A server that serves this many calls, and only ever says that nothing is left, is not believed. */
const MAX_ACCEPTED_AT_ZERO = 3;

/** Allows for the error of floating point. */
const EPSILON = 1e-9;

/**
 * One quota that the server's headers tell of. A call may go if something is left after those in
 * flight, if our own calls of a window ago have made room, or as the one probe after a reset.
 */
export class QuotaTracker {
  readonly _usage: UsageEstimator;
  /** By the last answer. */
  _spare: SpareQuota | undefined;
  readonly #window: WindowTracker;
  #newest: QuotaSample;
  #limit = Infinity;

  /** What is left as of `#updatedAt`, and what comes back by itself. */
  #remaining = 0;
  #updatedAt = 0;
  #refillPerMs: number | undefined;

  /** When one call may go although nothing is known to be left. */
  #probeAt = 0;
  /** Set while that time is only a stopgap: the first call whose answer can give a better one. */
  #awaitedCall: number | undefined = 0;
  /** What has refilled since `#probeAt` was told. */
  #refilled = 0;
  #latencyMs = 0;
  #acceptedAtZero = 0;

  constructor(
    private readonly _log: SendLog,
    first: QuotaSample,
  ) {
    this._usage = new UsageEstimator(_log);
    this.#window = new WindowTracker(_log);
    this.#newest = first;
  }

  /** How many more calls are known to fit. */
  _remainingCalls(at: number): number {
    return Math.floor(this.#remainingAt(at) / this._usage._cost + EPSILON);
  }

  /** Whether these calls fit, with room for any others that seem to use the quota. */
  _hasRoomFor(calls: number, at: number): boolean {
    const { _advertised: advertised, _maxCounted: ours } = this.#newest;
    const isAlone = this.#limit - advertised.remaining <= ours;
    return this._remainingCalls(at) >= (isAlone ? calls : 10 * calls);
  }

  /** Whether this call left after the last that told of the quota had been answered. */
  _isOlderThan(call: SentCall): boolean {
    return call._number - call._inFlightAtSend > this.#newest._sentCall._number;
  }

  /** How long the next call must wait, unless an answer brings news. */
  _waitMs(inFlight: number, at: number): number {
    const share = this._usage._ourShare;
    // While ours are in flight, others are taking their part too.
    return this.#msUntil(share < 1 ? 1 + inFlight / share : 1, this.#probeAt, at);
  }

  /** The least time until `calls` more have left. An awaited answer may come at any moment. */
  _forecastMs(calls: number, at: number): number {
    return this.#msUntil(calls, this.#awaitedCall === undefined ? this.#probeAt : at, at);
  }

  #msUntil(calls: number, probeAt: number, at: number): number {
    const cost = this._usage._cost;
    const lacking = calls * cost - this.#remainingAt(at);
    if (lacking <= EPSILON || this.#acceptedAtZero >= MAX_ACCEPTED_AT_ZERO) return 0;
    const window = this.#window;
    const windows = Math.floor(Math.max(0, lacking - cost) / this.#limit);
    let sendAt = Math.max(at, probeAt) + windows * window._ms;
    if (this.#refillPerMs) sendAt = Math.min(sendAt, at + lacking / this.#refillPerMs);
    if (
      window._trust === 'holds' ||
      (window._trust === 'guessed' && this.#awaitedCall === undefined)
    ) {
      sendAt = Math.min(
        sendAt,
        window._roomAt(calls, Math.max(1, Math.floor(this.#limit / cost)), at),
      );
    }
    return sendAt - at;
  }

  /** Counts a call that has just been logged. */
  _onSend(at: number): void {
    const cost = this._usage._cost;
    this.#advanceTo(at);
    const isCovered = this.#remaining >= cost && this.#refilled < cost;
    this.#remaining = Math.max(0, this.#remaining - cost);
    if (isCovered && at < this.#probeAt) return;
    // This call may have used what the reset gave. If no answer comes, another goes in its place.
    const evenGapMs = (this.#window._longestResetMs * cost) / this.#limit;
    const gapMs = Math.min(Math.max(1000, evenGapMs, 2 * this.#latencyMs), 60_000);
    this.#probeAt = Math.max(this.#probeAt, at + gapMs);
    this.#awaitedCall = this._log._total;
  }

  _probeBy(time: number): void {
    if (this.#remaining < this._usage._cost) this.#probeAt = Math.min(this.#probeAt, time);
  }

  /** Takes back a call that never reached the server. */
  _refund(call: SentCall, at: number): void {
    if (call._number === this.#awaitedCall) this.#probeAt = at;
    else
      this.#remaining = Math.min(
        this.#remaining + this._usage._cost,
        this.#newest._advertised.remaining,
      );
  }

  _onSample(sample: QuotaSample, at: number): void {
    const { _advertised: advertised, _sentCall: call } = sample;
    const previous = this.#newest;
    const isStale = call._sentAt < previous._sentCall._sentAt - sample._transitMs;
    if (isStale) return;
    if (call._number > previous._sentCall._number) this.#newest = sample;
    if (!sample._isRefusal) this.#latencyMs = at - call._sentAt;
    this.#advanceTo(at);
    this.#learnUsage(previous, sample);
    this.#learnRefill(sample, at);
    const { _usage: usage } = this;
    const window = this.#window;
    window._learn(
      sample,
      this.#limit / usage._cost,
      advertised.remaining / usage._cost,
      usage._ourShare < 1,
    );
    this._spare = usage._estimateSpare(
      sample,
      this.#limit,
      Math.max(window._ms, window._longestResetMs),
    );
    this.#learnProbeTime(sample, this.#correctRemaining(sample, at), at);
    const isCredible = sample._isRefusal || advertised.remaining > 0 || this.#limit === 1;
    this.#acceptedAtZero = isCredible ? -Infinity : this.#acceptedAtZero + 1;
  }

  #remainingAt(at: number): number {
    return Math.min(
      this.#remaining + (this.#refillPerMs ?? 0) * (at - this.#updatedAt),
      this.#limit,
    );
  }

  #advanceTo(at: number): void {
    const remaining = this.#remainingAt(at);
    this.#refilled += remaining - this.#remaining;
    this.#remaining = remaining;
    this.#updatedAt = at;
  }

  #learnUsage(previous: QuotaSample, sample: QuotaSample): void {
    const { limit: advertisedLimit = 0, remaining } = sample._advertised;
    // A limit below what remains is no limit.
    const limit = advertisedLimit >= Math.max(1, remaining) ? advertisedLimit : Infinity;
    if (limit !== this.#limit) {
      this.#limit = limit;
      this.#refillPerMs = undefined;
      this._usage._reset();
      return;
    }
    const refilled =
      (this.#refillPerMs ?? 0) * (sample._sentCall._sentAt - previous._sentCall._sentAt);
    const room = limit - previous._advertised.remaining;
    this._usage._compare(previous, sample, Math.min(refilled, room), limit);
  }

  /**
   * What is missing comes back by the reset. Only a token bucket gives it back evenly, but then
   * all answers agree on the rate: the slowest is too slow to matter for any other server.
   */
  #learnRefill(
    { _advertised: advertised, _sentCall: call, _isRefusal: refused }: QuotaSample,
    at: number,
  ): void {
    const missing = this.#limit - advertised.remaining;
    const refills = advertised.reset === 'whole-again';
    if (advertised.resetMs && (refills ? missing > 0 && missing < Infinity : missing === 1)) {
      const rate = missing / (advertised.resetMs + (refills ? 0 : at - call._sentAt));
      this.#refillPerMs = Math.min(this.#refillPerMs ?? Infinity, rate);
    }
    if (refused && this.#refillPerMs) this.#refillPerMs *= 0.7;
  }

  /** Keeps our own count as far as the answer allows it. Gives whether there was more than that. */
  #correctRemaining(sample: QuotaSample, at: number): boolean {
    const refill = this.#refillPerMs ?? 0;
    const ageMs = at - sample._sentCall._sentAt;
    const after = (counted: number): number =>
      sample._advertised.remaining - (this._log._total - counted) * this._usage._cost;
    const lowerBound = after(sample._minCounted) + refill * (ageMs - sample._transitMs);
    const upperBound = after(sample._maxCounted) + refill * ageMs + Math.min(this.#refilled, 0.99);
    // Where others take from it too, an answer that was overtaken says too much.
    const grew =
      lowerBound > this.#remaining && (sample === this.#newest || this._usage._ourShare === 1);
    this.#remaining = grew
      ? Math.min(lowerBound, this.#limit)
      : Math.max(0, Math.min(this.#remaining, upperBound));
    return grew;
  }

  #learnProbeTime(sample: QuotaSample, grew: boolean, at: number): void {
    const resetAt = at + sample._resetMs;
    const awaited = this.#awaitedCall;
    if (awaited === undefined ? grew || sample._isRefusal : sample._sentCall._number >= awaited) {
      this.#probeAt = resetAt;
      this.#awaitedCall = undefined;
      this.#refilled = 0;
    } else if (awaited === undefined) {
      // Resets are rounded up, so the earliest is the truest.
      this.#probeAt = Math.min(this.#probeAt, resetAt);
    } else if (sample._isRefusal) this.#probeAt = Math.max(this.#probeAt, resetAt);
  }
}
