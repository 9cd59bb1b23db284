import type { QuotaSample } from './quota-sample.js';
import { MAX_WINDOW_MS, type SendLog } from './send-log.js';

/** Resets are rounded to seconds, which wastes much of a window up to this long. */
const MAX_GUESSED_WINDOW_MS = 5000;

/** The most that is allowed for one call's trip being quicker than another's. */
const MAX_MARGIN_MS = 50;

/** For so many windows, a refusal casts doubt on the window. */
const DOUBT_WINDOWS = 5;

/**
 * Whatever a server's algorithm, a call no longer counts one window later. That lets calls go with
 * no wait for a rounded reset or a slow answer. The window is told, or guessed from the resets.
 */
export class WindowTracker {
  _ms = 0;
  /** A guess is tried by one call at a time until answers bear it out. */
  _trust: 'guessed' | 'holds' | 'doubted' = 'doubted';
  _longestResetMs = 0;
  #marginMs = 0;
  /** The first calls open connections, and may reach the server this much later than they left. */
  #firstTransitMs = 0;
  #refusedAt = -Infinity;

  constructor(private readonly _log: SendLog) {}

  /** `capacity` and `remaining` are in calls. */
  _learn(sample: QuotaSample, capacity: number, remaining: number, isShared: boolean): void {
    const { windowMs: advertisedMs } = sample._advertised;
    const sentAt = sample._sentCall._sentAt;
    this._longestResetMs = Math.max(this._longestResetMs, sample._resetMs);
    const ms = advertisedMs || Math.max(1000, Math.floor(this._longestResetMs / 1000) * 1000);
    if (ms !== this._ms) this._trust = advertisedMs ? 'holds' : 'guessed';
    this._ms = ms;
    this.#marginMs = Math.min(0.4 * sample._transitMs, MAX_MARGIN_MS);
    if (sample._sentCall._number <= capacity) {
      this.#firstTransitMs = Math.max(this.#firstTransitMs, sample._transitMs);
    }
    if (sample._isRefusal) this.#refusedAt = sentAt;

    const counted = sample._maxCounted - this._log._sentBy(sentAt - ms - sample._transitMs);
    const isTooLong = ms > (advertisedMs ? MAX_WINDOW_MS : MAX_GUESSED_WINDOW_MS);
    if (sample._isRefusal || isShared || isTooLong || remaining < capacity - counted) {
      this._trust = 'doubted';
      return;
    }
    // Half as much again as the limit, within two windows, shows that it does come back.
    const since = sentAt - 2 * ms;
    const granted = sample._minCounted - this._log._sentBy(since) + remaining;
    if (this.#refusedAt < since && granted >= 1.5 * capacity) this._trust = 'holds';
    // Slow answers to a few calls at a time never show that, but they find the quota whole again.
    const isWholeAgain = sample._minCounted > capacity && remaining >= capacity - 1;
    if (isWholeAgain && this.#refusedAt < sentAt - DOUBT_WINDOWS * ms) this._trust = 'holds';
  }

  /** When the calls of a window ago will have made room for `calls` more. */
  _roomAt(calls: number, capacity: number, at: number): number {
    const windows = Math.floor((calls - 1) / capacity);
    const expiring = this._log._total + calls - (windows + 1) * capacity;
    const marginMs = Math.max(this.#marginMs, expiring <= capacity ? this.#firstTransitMs : 0);
    const roomAt = this._log._timeOf(expiring) + this._ms + marginMs;
    return Math.max(at, roomAt) + windows * this._ms;
  }
}
