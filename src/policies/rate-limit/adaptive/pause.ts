/** The first wait if the server did not give one. Most such servers have a quota per second. */
const FIRST_BACKOFF_MS = 700;

/** The longest step of the backoff. It is also the commonest of the long quota windows. */
const MINUTE_MS = 60_000;

/** Each step is lengthened by up to this share, so that clients on one quota do not probe at once. */
const JITTER = 0.5;

/** The share of our own last step by which a pause is taken to have been too long. */
const OVERSHOOT = 0.2;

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
  /** How long the latest refusal took to arrive, up to a second. */
  _latencyMs = 0;
  /** How many calls have been refused during the pause, including the one that began it. */
  _refused = 0;
  /** Whether the headers do not account for the refusal, so that a rate must be estimated. */
  _needsRateEstimate = false;
  /** Whether its first probe is sent at once, to test whether the refusal was spurious. */
  _probesAtOnce = false;
  /** An estimate of how long before `_until` the server had room again. */
  _overshootMs = 0;

  constructor(
    readonly _startedAt: number,
    /** How many more calls were sent before the refusal that began it arrived. */
    private readonly _sentBehind: number,
  ) {
    this._until = this._triedAt = _startedAt;
  }

  get _lengthMs(): number {
    return this._until - this._startedAt;
  }

  /**
   * The calls that were sent right behind the first refusal, and how many of those were refused too.
   */
  get _behind(): { _sent: number; _refused: number } {
    const probes = this._probesAtOnce ? 1 : 0;
    const refusedProbes = Math.min(probes, this._tries - 1);
    return {
      _sent: this._sentBehind + probes,
      _refused: this._refused - this._tries + refusedProbes,
    };
  }

  /**
   * Lengthens the pause by our own guess. It lasts for at least half of `gapMs`, the time between
   * calls before it, and each refused probe at least doubles it.
   */
  _backOff(gapMs: number): void {
    if (this._probesAtOnce && this._tries === 1) return;
    const pausedMs = this._triedAt - this._startedAt;
    let stepMs = Math.max(FIRST_BACKOFF_MS, gapMs / 2, pausedMs);
    if (this._tries > 1) stepMs *= 1 + JITTER * Math.random();
    // One probe is sent when a minute is up, since a quota per minute must have room by then.
    const maxStepMs = pausedMs < MINUTE_MS ? MINUTE_MS - pausedMs : MINUTE_MS;
    this._until = Math.max(this._until, this._triedAt + Math.min(stepMs, maxStepMs));
    this._overshootMs = OVERSHOOT * (this._until - this._triedAt);
  }
}
