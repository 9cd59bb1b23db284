/** With no new call for this long, and only stragglers in flight, the dependency has had a rest. */
const IDLE_MS = 1_000;
const MAX_STRAGGLER_SHARE = 0.1;
/** How often more calls may join a burst whose first calls have ended, before it is steady load. */
const MAX_WAVES = 8;

/** The calls since a rest, as long as they have come in a few waves only. */
export interface Burst {
  _waves: number;
  _ended: number;
  _responses: number;
}

/** The rhythm of the calls: when they come, and when nothing happens. */
export class TrafficMonitor {
  _running = 0;
  /** How many calls the limit has ever turned away. */
  _rejections = 0;
  /** How many calls in a row were answered. */
  _consecutiveResponses = 0;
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
   * The longest time with calls in flight and none coming or going. It is asked as each round
   * ends, and looks back over two, since a round overlaps the one before.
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
