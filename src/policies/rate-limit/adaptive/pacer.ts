/** If a timer fires late, the following calls may catch up by at most this much. */
const CATCH_UP_MS = 10;

/** Spaces calls evenly. */
export class Pacer {
  /** When the next call may be sent. */
  _nextAt = -Infinity;

  _waitMs(at: number): number {
    return Math.max(0, this._nextAt - at);
  }

  /** Counts a call as sent, and makes the next one wait for `gapMs`. */
  _onSend(gapMs: number, at: number): void {
    // A call that is sent early, as under `observeOnly`, does not push later calls further back.
    this._nextAt = Math.max(Math.min(this._nextAt, at), at - CATCH_UP_MS) + gapMs;
  }
}
