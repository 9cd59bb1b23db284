import type { Pause } from './pause.js';
import type { SendLog, SentCall } from './send-log.js';

/** At full tolerance, this share of calls may be refused, in bursts of this many. */
const MAX_REFUSED_SHARE = 0.3;
const MAX_BURST = 2.5;

/** What a pause adds to the evidence if the rate had to fall again. */
const EVIDENCE_OF_FALL = 0.3;

/** What a pause adds for each call that was accepted right behind its refusal. */
const EVIDENCE_OF_CALL_BEHIND = 0.3;

/** Tolerance begins above the first figure, and is full at 1 more. The second is the most kept. */
const MIN_EVIDENCE = 0.35;
const MAX_EVIDENCE = 2.5;

/** The share of the evidence that is kept when the rate has risen. */
const DECAY = 0.3;

/** If more than this share of the calls behind a refusal are refused too, a quota was spent. */
const MAX_REFUSED_BEHIND = 0.15;

/**
 * How many refusals an epoch ignores. Some servers refuse a share of all calls, however slowly they
 * come, and slowing down for each of these spurious refusals would bring the rate to nothing.
 *
 * Two things are evidence of them, because a spent quota would cause neither: the rate has to fall
 * again and again, or the calls right behind a refusal are accepted. The tolerance grows with that
 * evidence, and shrinks whenever an epoch ends with a higher rate than it began with.
 *
 * Ignored refusals are paid for from a token bucket that every call fills a little, as a retry
 * budget is. A real quota soon empties it, since it refuses all that is over the limit.
 */
export class RefusalTolerance {
  /** From 0, which believes every refusal, to 1. */
  readonly _level: number;
  /** How many refusals it has ignored. */
  _ignored = 0;
  #tokens = 0;

  constructor(
    private readonly _log: SendLog,
    /** The number of the latest call that was refused, or else of the last before the epoch. */
    public _lastRefused: number,
    private readonly _evidence = 0,
  ) {
    this._level = Math.min(1, Math.max(0, _evidence - MIN_EVIDENCE));
  }

  get _hasEvidence(): boolean {
    return this._evidence >= EVIDENCE_OF_FALL;
  }

  /** Counts a refusal, and returns whether it can be ignored. */
  _ignores({ _number: number, _sentAt: sentAt }: SentCall, at: number): boolean {
    // Tokens are earned only up to the refused call, since later calls may yet be refused too.
    if (number > this._lastRefused) {
      const earned = this._level * MAX_REFUSED_SHARE * (number - this._lastRefused);
      // Refusals can overtake each other, so the bucket also has room for the calls just ahead.
      const justAhead = number - 1 - this._log._surelySentBy(sentAt - (at - sentAt));
      const size = this._level * (MAX_BURST + MAX_REFUSED_SHARE * justAhead);
      this.#tokens = Math.min(this.#tokens + earned, size);
      this._lastRefused = number;
    }
    if (--this.#tokens < 0) return false;
    this._ignored++;
    return true;
  }

  /** The tolerance for the epoch after `pause`, which begins after `sentBefore` calls. */
  _next(pause: Pause, hasRateFallen: boolean, sentBefore: number): RefusalTolerance {
    let evidence = hasRateFallen ? this._evidence : DECAY * this._evidence;
    const { _sent: sentBehind, _refused: refusedBehind } = pause._behind;
    if (refusedBehind <= MAX_REFUSED_BEHIND * sentBehind) {
      if (hasRateFallen) evidence += EVIDENCE_OF_FALL;
      evidence += Math.min(1, EVIDENCE_OF_CALL_BEHIND * sentBehind);
    }
    return new RefusalTolerance(this._log, sentBefore, Math.min(evidence, MAX_EVIDENCE));
  }
}
