import { now } from '../../engine/index.js';

export interface EstimatorSettings {
  readonly fraction: number;
  readonly minimumCalls: number;
  readonly windowCalls: number;
}

/** A percentile of the latest samples, kept in a ring. */
export class PercentileEstimator {
  /** `Infinity` until there are enough samples. */
  _ms = Infinity;
  readonly #ring: number[] = [];
  #sampleCount = 0;
  #nextSortAt: number;

  /** It goes on from the samples of the one that it replaces. */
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
 * An attempt that was cut short would have taken longer, by an unknown amount. Counted at face
 * value, such attempts let the estimate fall freely but hardly rise, and it settles far too low.
 */
const CENSORED_SAMPLE_FACTOR = 1.25;

/** Samples a call's first attempt. A hedge is no fair sample: it is seen to end only if it is fast. */
export class FirstAttemptSampler {
  readonly #startedAt = now();
  #stopped = false;
  #overdue = false;

  constructor(private readonly _estimator: PercentileEstimator) {}

  /** Notes that the delay has run out. A timer may fire early, so the clock cannot tell. */
  _markOverdue(): void {
    this.#overdue = true;
  }

  /** Without an answer, an attempt was a slow one if it outlasted the delay, and else says nothing. */
  _stop(completed: boolean): void {
    if (this.#stopped) return;
    this.#stopped = true;
    const estimator = this._estimator;
    const ms = now() - this.#startedAt;
    if (completed) estimator._add(ms);
    else if (this.#overdue || ms >= estimator._ms) estimator._add(ms * CENSORED_SAMPLE_FACTOR);
  }
}
