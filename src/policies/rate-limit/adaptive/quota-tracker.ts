import { Pacer } from './pacer.js';
import type { QuotaSample } from './quota-sample.js';
import { MAX_WINDOW_MS, type SendLog, type SentCall } from './send-log.js';
import { UsageEstimator, type SpareQuota } from './usage-estimator.js';
import { WindowTracker } from './window-tracker.js';

/**
 * A quota is ignored once the server has accepted this many calls while only ever saying that
 * nothing remains.
 */
const MAX_ACCEPTED_AT_ZERO = 3;

/** A quota is forgotten if no response has mentioned it until this long after its reset. */
const QUOTA_EXPIRY_MS = 3_600_000;

/**
 * A quota is contended if other clients use it too and less than this share of it is left. It then
 * stays so for this many of its windows.
 */
const CONTENDED_SHARE = 0.2;
const CONTENDED_WINDOWS = 5;

/** Allows for floating-point error. */
const EPSILON = 1e-9;

/**
 * A local model of one advertised quota. The headers are always a round trip old, so it keeps its
 * own count of what remains. Each call that is sent lowers the count, and each response corrects
 * it.
 *
 * The headers do not say whether the server uses a fixed window, a sliding window or a token
 * bucket. So a call may be sent as soon as any of these holds:
 *
 * - The count covers it, including what has refilled at the estimated rate.
 * - Our own calls from one window ago have expired and made room. See `WindowTracker`.
 * - The reset time has passed. Then a single probe is sent, whose response gives a new count.
 *
 * While the quota is contended, calls are also spread evenly over its window. Otherwise the fastest
 * client would take each window whole as it began, and never learn that it had shut the others out.
 */
export class QuotaTracker {
  readonly _usage: UsageEstimator;
  /** How much of the quota is going unused, according to the last response. */
  _spare: SpareQuota | undefined;
  _expiresAt = Infinity;
  readonly #window: WindowTracker;
  /** The sample from the most recently sent call that has had a response. */
  #newest: QuotaSample;
  #limit = Infinity;

  /** How much of the quota remained at `#updatedAt`, and how fast it refills, if that is known. */
  #remaining = 0;
  #updatedAt = 0;
  #refillPerMs: number | undefined;

  /** When one call may be sent even though nothing is known to remain. */
  #probeAt = 0;
  /**
   * Set while `#probeAt` is only a fallback in case no response comes. It is the number of the
   * first call whose response can give a real reset time.
   */
  #awaitedCall: number | undefined = 0;
  /** How much has refilled since a response last set `#probeAt`. */
  #refilled = 0;
  #latencyMs = 0;
  readonly #pacer = new Pacer();
  #contendedUntil = -Infinity;
  /**
   * Counts towards `MAX_ACCEPTED_AT_ZERO`. One credible response sets it to `-Infinity` for good.
   */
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

  /** Whether this many calls fit. If others may be using the quota, it takes ten times the room. */
  _hasRoomFor(calls: number, at: number): boolean {
    const { _advertised: advertised, _maxCounted: ours } = this.#newest;
    const isAlone = this.#limit - advertised.remaining <= ours;
    return this._remainingCalls(at) >= (isAlone ? calls : 10 * calls);
  }

  /** Whether the newest sample had already arrived when this call was sent, going by the counts. */
  _isOlderThan(call: SentCall): boolean {
    return call._number - call._inFlightAtSend > this.#newest._sentCall._number;
  }

  /** How long the next call must wait. A response may change this. */
  _waitMs(inFlight: number, at: number): number {
    const share = this._usage._ourShare;
    // On a shared quota, room is left for what other clients take while our calls are in flight.
    const waitMs = this.#msUntil(share < 1 ? 1 + inFlight / share : 1, this.#probeAt, at);
    return Math.max(waitMs, this.#pacer._waitMs(at));
  }

  /**
   * The shortest time in which `calls` more could be sent. If a response is awaited, this assumes
   * that it arrives now and brings room.
   */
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
      window._trust === 'confirmed' ||
      (window._trust === 'guessed' && this.#awaitedCall === undefined)
    ) {
      sendAt = Math.min(
        sendAt,
        window._roomAt(calls, Math.max(1, Math.floor(this.#limit / cost)), at),
      );
    }
    return sendAt - at;
  }

  /** Counts a call that has just been added to the send log. */
  _onSend(at: number): void {
    const cost = this._usage._cost;
    if (at < this.#contendedUntil) this.#pacer._onSend((this.#window._ms * cost) / this.#limit, at);
    this.#advanceTo(at);
    const isCovered = this.#remaining >= cost && this.#refilled < cost;
    this.#remaining = Math.max(0, this.#remaining - cost);
    if (isCovered && at < this.#probeAt) return;
    // This call may have used the room that the reset gave, so the next probe must wait for its
    // response. In case that never comes, a fallback time is set.
    const evenGapMs = (this.#window._longestResetMs * cost) / this.#limit;
    const gapMs = Math.min(Math.max(1000, evenGapMs, 2 * this.#latencyMs), 60_000);
    this.#probeAt = Math.max(this.#probeAt, at + gapMs);
    this.#awaitedCall = this._log._total;
  }

  /** If the quota is spent, allows a probe no later than `time`. */
  _probeBy(time: number): void {
    if (this.#remaining < this._usage._cost) this.#probeAt = Math.min(this.#probeAt, time);
  }

  /** Lowers the estimated refill rate, once for all the refusals of one burst. */
  _slowRefill(): void {
    if (this.#refillPerMs) this.#refillPerMs *= 0.7;
  }

  /** Takes back a call that never reached the server. */
  _refund(call: SentCall, at: number): void {
    if (call._number === this.#awaitedCall) this.#probeAt = at;
    else {
      this.#remaining = Math.min(
        this.#remaining + this._usage._cost,
        this.#newest._advertised.remaining,
      );
    }
  }

  /**
   * Updates the model from a response, unless its call is clearly older than the newest sample's.
   */
  _onSample(sample: QuotaSample, at: number): void {
    const { _advertised: advertised, _sentCall: call } = sample;
    const previous = this.#newest;
    const isStale = call._sentAt < previous._sentCall._sentAt - sample._transitMs;
    if (isStale) return;
    this._expiresAt = at + sample._resetMs + QUOTA_EXPIRY_MS;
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
    const isContended = usage._ourShare < 1 && advertised.remaining < CONTENDED_SHARE * this.#limit;
    // Over a longer window, spreading the calls would cost them more than fairness is worth.
    if (isContended && window._ms <= MAX_WINDOW_MS) {
      this.#contendedUntil = at + CONTENDED_WINDOWS * window._ms;
    }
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
    // A limit that is missing, zero or less than what remains is treated as unknown.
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
   * Estimates the refill rate, as the used part of the quota divided by the time until the reset.
   * Only a token bucket really refills evenly, and then every response gives the same rate. So the
   * slowest rate seen is kept: it is right for a token bucket, and too slow to do harm with any
   * other server. Unless the headers are known to describe a bucket, only a response with exactly
   * one call used is taken as evidence.
   */
  #learnRefill({ _advertised: advertised, _sentCall: call }: QuotaSample, at: number): void {
    const missing = this.#limit - advertised.remaining;
    const refills = advertised.reset === 'whole-again';
    if (advertised.resetMs && (refills ? missing > 0 && missing < Infinity : missing === 1)) {
      const rate = missing / (advertised.resetMs + (refills ? 0 : at - call._sentAt));
      this.#refillPerMs = Math.min(this.#refillPerMs ?? Infinity, rate);
    }
  }

  /**
   * Clamps our count to the range that the response allows, given the calls that the server may not
   * have counted yet. Returns whether the count had to be raised.
   */
  #correctRemaining(sample: QuotaSample, at: number): boolean {
    const refill = this.#refillPerMs ?? 0;
    const ageMs = at - sample._sentCall._sentAt;
    const after = (counted: number): number =>
      sample._advertised.remaining - (this._log._total - counted) * this._usage._cost;
    const lowerBound = after(sample._minCounted) + refill * (ageMs - sample._transitMs);
    const upperBound = after(sample._maxCounted) + refill * ageMs + Math.min(this.#refilled, 0.99);
    // On a shared quota, a response that was overtaken misses what others have taken since, so only
    // the newest may raise the count.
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
      // Servers round resets up, so the earliest is the most accurate.
      this.#probeAt = Math.min(this.#probeAt, resetAt);
    } else if (sample._isRefusal) this.#probeAt = Math.max(this.#probeAt, resetAt);
  }
}
