import { now, serviceClock, type CallContext, type Outcome } from '../../engine/index.js';
import type { FailoverAttempt } from './attempt.js';
import { LatencyEstimate } from './latency-estimate.js';
import { endedInLocalRejection } from './target-breaker.js';

/**
 * A fault counts as at least this many times the average latency of all targets. Otherwise a target
 * that fails quickly would look the fastest, and attract more calls.
 */
const FAULT_PENALTY = 10;

/**
 * A sample is due a recheck after `breakMs`, or after this long if that is sooner or not a number.
 */
const MAX_RECHECK_MS = 5_000;

/**
 * Reading the clock costs more than the rest of a pick, so under heavy traffic only some calls are
 * timed. Once `DENSE_CALLS` timed calls in a row have each started within a millisecond of the one
 * before, `SKIPPED_CALLS` calls are skipped after each timed one.
 */
const DENSE_CALLS = 100;
const SKIPPED_CALLS = 7;

/** Times the attempts of a failover that picks the fastest target. */
export class LatencySampler {
  /** The average latency of the successful attempts of all targets. */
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
      // An attempt that threw without a fault, such as a hedge's cancelled loser, shows only that
      // the target needs at least this long. So it counts only if it is slower than the average.
      latency._add(ms, recheckAt);
    }
  }
}
