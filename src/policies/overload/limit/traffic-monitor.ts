/** The client is idle after this long with no new call, if only stragglers are in flight. */
const IDLE_MS = 1_000;
/** Calls in flight are stragglers if they are at most this share of the peak since it was idle. */
const MAX_STRAGGLER_SHARE = 0.1;
/** After more waves than this, a burst counts as steady load. */
const MAX_WAVES = 8;

/** The calls since the client was last idle, as long as they have come in only a few waves. */
export interface Burst {
  /** How many times new calls have started after some of the burst's calls had ended. */
  _waves: number;
  _ended: number;
  _responses: number;
}

/**
 * Tracks the timing of calls across sample windows, to recognise two things that look like an
 * overload but are not: a burst after an idle time, and a stall in which nothing happens at all.
 */
export class TrafficMonitor {
  _running = 0;
  /** How many calls have ever been rejected. */
  _rejections = 0;
  /** How many calls in a row have ended with a success, or an error that is no sign of overload. */
  _consecutiveResponses = 0;
  /** The current burst. It is unset under steady load. */
  _burst: Burst | undefined;
  #peakSinceIdle = 0;
  #endedSinceLastStart = false;
  #lastStartAt = -Infinity;
  #lastEventAt = -Infinity;
  #silenceMs = 0;
  #earlierSilenceMs = 0;

  _onRejection(at: number): void {
    this.#noteEvent(at);
    this._rejections++;
  }

  _onStart(at: number): void {
    const idleSince = this._running ? this.#lastStartAt : this.#lastEventAt;
    if (at - idleSince >= IDLE_MS && this._running <= MAX_STRAGGLER_SHARE * this.#peakSinceIdle) {
      this.#peakSinceIdle = 0;
      this._burst = { _waves: 0, _ended: 0, _responses: 0 };
    } else if (this._burst && this.#endedSinceLastStart && ++this._burst._waves > MAX_WAVES) {
      this._burst = undefined;
    }
    this.#noteEvent(at);
    this.#endedSinceLastStart = false;
    this.#lastStartAt = at;
    this.#peakSinceIdle = Math.max(this.#peakSinceIdle, ++this._running);
  }

  _onEnd(at: number, responded: boolean): void {
    this.#noteEvent(at);
    this.#endedSinceLastStart = true;
    this._running--;
    this._consecutiveResponses = responded ? this._consecutiveResponses + 1 : 0;
    if (!this._burst) return;
    this._burst._ended++;
    if (responded) this._burst._responses++;
  }

  /**
   * Returns the longest time for which calls were in flight and none started, ended or was
   * rejected. It is called as each window ends, and covers the last two, because windows overlap.
   */
  _takeSilenceMs(): number {
    const ms = Math.max(this.#silenceMs, this.#earlierSilenceMs);
    this.#earlierSilenceMs = this.#silenceMs;
    this.#silenceMs = 0;
    return ms;
  }

  #noteEvent(at: number): void {
    if (this._running) this.#silenceMs = Math.max(this.#silenceMs, at - this.#lastEventAt);
    this.#lastEventAt = at;
  }
}
