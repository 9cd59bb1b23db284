/** The first wait if the server did not give one. Most such servers have a quota per second. */
const DEFAULT_BACKOFF_MS = 800;

/**
 * A client that already keeps to a rate is only just over the quota, so it can try again sooner.
 */
const PACED_BACKOFF_MS = 300;

const MAX_BACKOFF_MS = 60_000;

/**
 * The time from a refusal until the server accepts a call again, with the counts from which the
 * next rate is estimated. It lasts as long as the server says. If the server does not say, or
 * refuses the probe, `_backOff` lengthens it by exponential backoff with jitter.
 */
export class Pause {
  /** When the next probe may be sent. */
  _until: number;
  /** How many times its end has been set: once at first, and again for each refused probe. */
  _tries = 0;
  /** When the end was last set, and how many calls had ever been sent by then. */
  _triedAt: number;
  _totalSent = 0;
  /** How many calls have been refused during the pause, including the one that began it. */
  _refused = 0;
  /** Whether its length is our own guess, because the server gave no usable time. */
  _isLengthGuessed = false;
  /** Whether the headers do not account for the refusal, so that a rate must be estimated. */
  _needsRateEstimate = false;
  /** Whether it ended a young trial for spurious refusals, which has already cost calls a retry. */
  _endsTrial = false;

  constructor(
    readonly _startedAt: number,
    /** When the call whose refusal began the pause was sent. */
    readonly _firstSentAt: number,
    /** How many more calls were sent before that refusal arrived. */
    readonly _sentBehind: number,
    /** How long the pause before it lasted. */
    private readonly _previousPauseMs: number,
  ) {
    this._until = this._triedAt = _startedAt;
  }

  get _lengthMs(): number {
    return this._until - this._startedAt;
  }

  /**
   * An estimate of when the server really had room again, which is a little before `_until`. Our
   * own backoff overshoots by part of its last step, and a server rounds its wait up to a second.
   */
  get _likelyEnd(): number {
    const stepMs = this._until - this._triedAt;
    const isOurGuess = this._isLengthGuessed || this._tries > 1;
    return this._until - (isOurGuess ? 0.4 * stepMs : 0.2 * Math.min(stepMs, 1000));
  }

  /**
   * Lengthens the pause by our own guess. `rate` is the rate before the pause, in calls per
   * millisecond, and `sent` is the number of calls since the previous pause.
   */
  _backOff(rate: number, sent: number): void {
    let waitMs = rate < Infinity ? Math.max(PACED_BACKOFF_MS, 2 / rate) : DEFAULT_BACKOFF_MS;
    if (this._endsTrial) waitMs = Math.max(waitMs, DEFAULT_BACKOFF_MS);
    // The previous pause made room for hardly any calls, so a much shorter one would make none.
    if (sent < 4) waitMs = Math.max(waitMs, 0.7 * this._previousPauseMs);
    if (this._tries > 1) {
      // Each refused probe adds 60% to 100% of the time paused so far. Smaller steps overshoot less
      // but cost more refusals, which are affordable after many accepted calls.
      const step = Math.max(0.6, Math.min(1, 30 / sent));
      waitMs = Math.max(
        waitMs,
        step * (this._triedAt - this._startedAt),
        0.15 * this._previousPauseMs,
      );
      // Jitter keeps clients that share the quota from all probing at the same moment.
      waitMs *= 1 + 0.3 * Math.random();
    }
    this._until = Math.max(this._until, this._triedAt + Math.min(waitMs, MAX_BACKOFF_MS));
  }
}
