import { now, serviceClock, type CallContext, type Outcome } from '../../engine/index.js';
import type { FailoverAttempt } from './attempt.js';
import { LatencyEstimate } from './latency-estimate.js';
import { endedInLocalRejection } from './target-breaker.js';

/** A failure counts as this many times the usual latency, however fast it came. */
const FAULT_PENALTY = 10;

/** A target that has been passed over is due a check after a break, or at most this long. */
const MAX_RECHECK_MS = 5_000;

/**
 * Reading the clock costs more than the rest of a pick. So once `DENSE_CALLS` timed calls have each
 * begun within a millisecond of the last, `SKIPPED_CALLS` pass for each that is timed.
 */
const DENSE_CALLS = 100;
const SKIPPED_CALLS = 7;

/** Times the attempts of a failover that picks the fastest target. */
export class LatencySampler {
  /** Of the answers of all targets. */
  readonly #overall = new LatencyEstimate();
  #lastStart = 0;
  #denseCalls = 0;
  #toSkip = 0;

  constructor(private readonly _settings: { readonly breakMs: unknown }) {}

  _start(attempt: FailoverAttempt, attemptContext: CallContext): void {
    if (this.#toSkip-- > 0 && !attempt._targetState._latency._outdated) return;
    const at = (attempt._startedAt = serviceClock(attemptContext));
    this.#denseCalls = at - this.#lastStart < 1 ? this.#denseCalls + 1 : 0;
    this.#lastStart = at;
    this.#toSkip = this.#denseCalls >= DENSE_CALLS ? SKIPPED_CALLS : 0;
  }

  /** Called when the attempt settles, which for a stream is at its commit. */
  _stop(attempt: FailoverAttempt, attemptContext: CallContext, outcome: Outcome): void {
    const startedAt = attempt._startedAt;
    const faulted = attempt._failedWith(outcome);
    if ((startedAt === undefined && !faulted) || endedInLocalRejection(outcome)) return;
    const ms = startedAt === undefined ? 0 : serviceClock(attemptContext) - startedAt;
    const { breakMs } = this._settings;
    const recheckAt =
      now() + Math.min(typeof breakMs === 'number' ? breakMs : Infinity, MAX_RECHECK_MS);
    const latency = attempt._targetState._latency;
    if (faulted)
      latency._addFailure(Math.max(ms, FAULT_PENALTY * (this.#overall._ms || ms)), recheckAt);
    else if (!outcome.threw) {
      latency._add(ms, recheckAt);
      this.#overall._add(ms);
    } else if (ms > (latency._ms || this.#overall._ms)) {
      // A run that gave no answer, such as a hedge's loser, needed at least this long.
      latency._add(ms, recheckAt);
    }
  }
}
