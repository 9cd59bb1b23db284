import { now, serviceClock, type CallContext, type Outcome } from '../../engine/index.js';
import type { Attempt } from './attempt.js';
import { isRefused } from './health.js';
import { Latency } from './latency.js';

/** A failure counts as this many times the usual latency, however fast it came. */
const PENALTY = 10;

/** A target that has been passed over is due a check after a break, or at most this long. */
const LATEST_RECHECK_MS = 5_000;

/**
 * Reading the clock costs more than the rest of a pick. So once `DENSE_CALLS` timed calls have each
 * begun within a millisecond of the last, `SKIPPED_CALLS` pass for each that is timed.
 */
const DENSE_CALLS = 100;
const SKIPPED_CALLS = 7;

/** Times the attempts of a failover that picks the fastest target. */
export class Stopwatch {
  /** Of the answers of all targets. */
  readonly #usual = new Latency();
  #lastStart = 0;
  #dense = 0;
  #toSkip = 0;

  constructor(private readonly _settings: { readonly breakMs: unknown }) {}

  _start(attempt: Attempt, layer: CallContext): void {
    if (this.#toSkip-- > 0 && !attempt._member._latency._outdated) return;
    const at = (attempt._startedAt = serviceClock(layer));
    this.#dense = at - this.#lastStart < 1 ? this.#dense + 1 : 0;
    this.#lastStart = at;
    this.#toSkip = this.#dense >= DENSE_CALLS ? SKIPPED_CALLS : 0;
  }

  /** Called when the attempt settles, which for a stream is at its commit. */
  _stop(attempt: Attempt, layer: CallContext, outcome: Outcome): void {
    const startedAt = attempt._startedAt;
    const faulted = attempt._failedWith(outcome);
    if ((startedAt === undefined && !faulted) || isRefused(outcome)) return;
    const ms = startedAt === undefined ? 0 : serviceClock(layer) - startedAt;
    const { breakMs } = this._settings;
    const recheckAt =
      now() + Math.min(typeof breakMs === 'number' ? breakMs : Infinity, LATEST_RECHECK_MS);
    const latency = attempt._member._latency;
    if (faulted) latency._addFailure(Math.max(ms, PENALTY * (this.#usual._ms || ms)), recheckAt);
    else if (!outcome.threw) {
      latency._add(ms, recheckAt);
      this.#usual._add(ms);
    } else if (ms > (latency._ms || this.#usual._ms)) {
      // A run that gave no answer, such as a hedge's loser, needed at least this long.
      latency._add(ms, recheckAt);
    }
  }
}
