import type { QuotaSample } from './quota-sample.js';
import { MAX_WINDOW_MS, type SendLog } from './send-log.js';

/**
 * The longest window that is guessed. Resets are rounded to whole seconds, which wastes much of a
 * window only if it is this short.
 */
const MAX_GUESSED_WINDOW_MS = 5000;

/** The largest margin for a call reaching the server faster than the one whose place it takes. */
const MAX_MARGIN_MS = 50;

/**
 * For this many windows after a refusal, finding the quota full again does not confirm the window.
 */
const DOUBT_WINDOWS = 5;

/**
 * Predicts when a quota has room from our own send times, as a sliding window log does. Whichever
 * algorithm a server uses, a call stops counting against the quota one window after it arrived. So
 * a new call can take its place then, without waiting for a rounded-up reset or a slow response.
 *
 * The window's length is advertised, or else guessed from the longest reset. The prediction only
 * works if we are the quota's sole user, so it is checked against every response.
 */
export class WindowTracker {
  /** The length of the window. */
  _ms = 0;
  /**
   * How far the prediction is used. A guessed window lets one call through at a time, until
   * responses confirm it. A doubted one is not used.
   */
  _trust: 'guessed' | 'confirmed' | 'doubted' = 'doubted';
  _longestResetMs = 0;
  #marginMs = 0;
  /** The first calls open connections, so they may take this long to reach the server. */
  #firstTransitMs = 0;
  #refusedAt = -Infinity;

  constructor(private readonly _log: SendLog) {}

  /** Checks the window against a response. `capacity` and `remaining` are in calls, not tokens. */
  _learn(sample: QuotaSample, capacity: number, remaining: number, isShared: boolean): void {
    const { windowMs: advertisedMs } = sample._advertised;
    const sentAt = sample._sentCall._sentAt;
    this._longestResetMs = Math.max(this._longestResetMs, sample._resetMs);
    const ms = advertisedMs || Math.max(1000, Math.floor(this._longestResetMs / 1000) * 1000);
    if (ms !== this._ms) this._trust = advertisedMs ? 'confirmed' : 'guessed';
    this._ms = ms;
    this.#marginMs = Math.min(0.4 * sample._transitMs, MAX_MARGIN_MS);
    if (sample._sentCall._number <= capacity) {
      this.#firstTransitMs = Math.max(this.#firstTransitMs, sample._transitMs);
    }
    if (sample._isRefusal) this.#refusedAt = sentAt;

    // If more is gone than our calls of the last window explain, the prediction is wrong.
    const counted = sample._maxCounted - this._log._sentBy(sentAt - ms - sample._transitMs);
    const isTooLong = ms > (advertisedMs ? MAX_WINDOW_MS : MAX_GUESSED_WINDOW_MS);
    if (sample._isRefusal || isShared || isTooLong || remaining < capacity - counted) {
      this._trust = 'doubted';
      return;
    }
    // If the server granted 1.5 times its limit within two windows, the quota does come back that
    // fast.
    const since = sentAt - 2 * ms;
    const granted = sample._minCounted - this._log._sentBy(since) + remaining;
    if (this.#refusedAt < since && granted >= 1.5 * capacity) this._trust = 'confirmed';
    // A client with few, slow calls never sends that many. For it, the evidence is a quota that is
    // full again after more than its limit has been sent.
    const isWholeAgain = sample._minCounted > capacity && remaining >= capacity - 1;
    if (isWholeAgain && this.#refusedAt < sentAt - DOUBT_WINDOWS * ms) this._trust = 'confirmed';
  }

  /** When enough of our earlier calls will have expired to make room for `calls` more. */
  _roomAt(calls: number, capacity: number, at: number): number {
    const windows = Math.floor((calls - 1) / capacity);
    const expiring = this._log._total + calls - (windows + 1) * capacity;
    const marginMs = Math.max(this.#marginMs, expiring <= capacity ? this.#firstTransitMs : 0);
    const roomAt = this._log._timeOf(expiring) + this._ms + marginMs;
    return Math.max(at, roomAt) + windows * this._ms;
  }
}
