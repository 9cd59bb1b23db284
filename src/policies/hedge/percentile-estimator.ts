import { now } from '../../engine/index.js';

export interface EstimatorSettings {
  readonly fraction: number;
  readonly minimumCalls: number;
  readonly windowCalls: number;
}

/**
 * Estimates a latency percentile over a sliding window. The latest `windowCalls` samples are kept
 * in a ring buffer, and the estimate is the nearest-rank percentile of a sorted copy. Compared with
 * a histogram, this needs no bucket sizes and forgets old samples exactly, but it stores every
 * sample, and the estimate lags between sorts.
 */
export class PercentileEstimator {
  /** `Infinity` until there are enough samples. */
  _ms = Infinity;
  readonly #ring: number[] = [];
  #sampleCount = 0;
  #nextSortAt: number;

  /** When the settings change, the new estimator takes over the samples of the `earlier` one. */
  constructor(
    private readonly _settings: EstimatorSettings,
    earlier?: PercentileEstimator,
  ) {
    const samples = earlier ? earlier.#oldestFirst() : [];
    this.#nextSortAt = Math.max(_settings.minimumCalls, samples.length);
    for (const ms of samples) this._add(ms);
  }

  _add(ms: number): void {
    const { fraction, windowCalls } = this._settings;
    const ring = this.#ring;
    ring[this.#sampleCount++ % windowCalls] = ms;
    if (this.#sampleCount < this.#nextSortAt) return;
    // Sorting only when a tenth of the ring is new keeps the cost per call small.
    this.#nextSortAt = this.#sampleCount + Math.ceil(ring.length / 10);
    const sorted = Float64Array.from(ring).sort();
    this._ms = sorted[Math.ceil(sorted.length * fraction) - 1] as number;
  }

  #oldestFirst(): number[] {
    const oldest = this.#sampleCount % this._settings.windowCalls;
    return [...this.#ring.slice(oldest), ...this.#ring.slice(0, oldest)];
  }
}

/**
 * An attempt that ended before it could complete is a censored sample: it would have taken longer,
 * by an unknown amount. If such samples were counted as they are, the estimate could fall freely
 * but hardly rise, and would settle far too low. So their time is multiplied by this factor.
 */
const CENSORED_SAMPLE_FACTOR = 1.25;

/**
 * Times a call's first attempt. Hedges are not sampled, because a hedge finishes only if it is fast
 * enough to win, which would bias the estimate downwards.
 */
export class FirstAttemptSampler {
  readonly #startedAt = now();
  #stopped = false;
  #overdue = false;

  constructor(private readonly _estimator: PercentileEstimator) {}

  /**
   * Records that the hedging delay has passed. A timer may fire slightly early, so comparing the
   * elapsed time with the delay is not enough.
   */
  _markOverdue(): void {
    this.#overdue = true;
  }

  /**
   * Records the sample. An attempt that failed, lost or was cancelled has not `completed`. It
   * counts as a slow one if it outlasted the delay, and otherwise is not counted.
   */
  _stop(completed: boolean): void {
    if (this.#stopped) return;
    this.#stopped = true;
    const estimator = this._estimator;
    const ms = now() - this.#startedAt;
    if (completed) estimator._add(ms);
    else if (this.#overdue || ms >= estimator._ms) estimator._add(ms * CENSORED_SAMPLE_FACTOR);
  }
}
