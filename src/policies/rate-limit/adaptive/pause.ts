/** The first wait where the server named none. Most such quotas are by the second. */
const DEFAULT_BACKOFF_MS = 800;

/** A client that keeps a pace is only just over the quota, and may try again sooner. */
const PACED_BACKOFF_MS = 300;

const MAX_BACKOFF_MS = 60_000;

/** The time from a refusal until the server accepts a call again. */
export class Pause {
  _until: number;
  /** How often its end has been set: once, and again for each probe that was refused. */
  _tries = 0;
  /** When that last happened, and how many calls had ever left by then. */
  _triedAt: number;
  _totalSent = 0;
  /** How many calls have come back refused. */
  _refused = 0;
  /** Whether the server did not say how long to wait. */
  _isLengthGuessed = false;
  /** Whether the headers fall short, so that a pace must be learned from it. */
  _needsRateEstimate = false;
  /** Whether a trial came before it, which has cost some calls a retry already. */
  _endsTrial = false;

  constructor(
    readonly _startedAt: number,
    /** When the call that began it had left. */
    readonly _firstSentAt: number,
    /** How many more had left before its refusal was known. */
    readonly _sentBehind: number,
    /** How long the pause before it lasted. */
    private readonly _previousPauseMs: number,
  ) {
    this._until = this._triedAt = _startedAt;
  }

  get _lengthMs(): number {
    return this._until - this._startedAt;
  }

  /** When the server most likely had room again: before our next try, or a rounded-up second. */
  get _likelyEnd(): number {
    const stepMs = this._until - this._triedAt;
    const isOurGuess = this._isLengthGuessed || this._tries > 1;
    return this._until - (isOurGuess ? 0.4 * stepMs : 0.2 * Math.min(stepMs, 1000));
  }

  /** Lengthens it by our own guess, given the pace that was kept and the calls sent at that pace. */
  _backOff(rate: number, sent: number): void {
    let waitMs = rate < Infinity ? Math.max(PACED_BACKOFF_MS, 2 / rate) : DEFAULT_BACKOFF_MS;
    if (this._endsTrial) waitMs = Math.max(waitMs, DEFAULT_BACKOFF_MS);
    // The last pause made room for hardly any calls, so a much shorter one will make none.
    if (sent < 4) waitMs = Math.max(waitMs, 0.7 * this._previousPauseMs);
    if (this._tries > 1) {
      // Small steps waste less time, and a round of many calls can afford their refusals.
      const step = Math.max(0.6, Math.min(1, 30 / sent));
      waitMs = Math.max(
        waitMs,
        step * (this._triedAt - this._startedAt),
        0.15 * this._previousPauseMs,
      );
      // Clients that share the quota must not all try together.
      waitMs *= 1 + 0.3 * Math.random();
    }
    this._until = Math.max(this._until, this._triedAt + Math.min(waitMs, MAX_BACKOFF_MS));
  }
}
