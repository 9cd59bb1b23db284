/** A fault adds this to a call's cost, so a fifth of calls failing is like 1.5 times the latency. */
const FAULT_COST = 2;
/** The share of a window's calls that must end before it is complete. */
const COMPLETE_SHARE = 0.95;
/** In case more hang, it is also complete after this many times its calls, or those in flight. */
const OVERDUE = 4;
/** The dependency is down if at least this share of a window's calls fail. */
const DOWN_SHARE = 0.9;
/** A difference of this many standard errors is not put down to chance. */
export const SIGNIFICANT = 3;

/**
 * Latency is on a log scale, so outliers move a mean little, and a difference stands for a ratio.
 * Adding 1 ms keeps zeros from a coarse clock, and jitter below a millisecond, from looking like
 * large ratios.
 */
export const latencyOf = (ms: number): number => Math.log1p(Math.max(0, ms));

/** The mean and the variance of a series of numbers. Both are `NaN` while it is empty. */
export class Series {
  _count = 0;
  #sum = 0;
  #squares = 0;

  get _mean(): number {
    return this.#sum / this._count;
  }

  get _variance(): number {
    return Math.max(0, this.#squares / this._count - this._mean ** 2);
  }

  _add(value: number): void {
    this._count++;
    this.#sum += value;
    this.#squares += value ** 2;
  }
}

/**
 * What became of a group of consecutive calls. A call belongs to the window in which it started,
 * because fast calls end first, and grouping calls by their ends would give biased samples.
 */
export class SampleWindow {
  readonly _latency = new Series();
  /** For each call that has ended, how many were in flight when it started. */
  readonly _concurrency = new Series();
  readonly #faultConcurrency = new Series();
  /** The most calls that were in flight at once. */
  _peak = 0;
  /** How many calls were admitted, and how many rejected, whether or not they were sampled. */
  _admitted = 0;
  _rejected = 0;
  /** When a call last ended, whether or not it was sampled. */
  _now = 0;
  #sampled = 0;
  /** The sum of the start times of the samples that are still in flight. */
  #startTimes = 0;
  #isOpen = true;

  /** It passes over `_skip` calls, and then samples at least `_size`. */
  constructor(
    private readonly _size: number,
    private readonly _skip = 0,
  ) {}

  get _ended(): number {
    return this._concurrency._count;
  }

  get _isComplete(): boolean {
    if (this.#isOpen) return false;
    const isOverdue = this._admitted - this._skip > OVERDUE * Math.max(this.#sampled, this._peak);
    return isOverdue || this._ended >= Math.floor(COMPLETE_SHARE * this.#sampled);
  }

  /** Calls in flight count as successes, because faults usually return faster than successes. */
  get #faultRate(): number {
    return this.#faultConcurrency._count / this.#sampled;
  }

  get _isDown(): boolean {
    return this.#faultRate >= DOWN_SHARE;
  }

  /** The part of the cost that is due to faults. */
  get _faultCost(): number {
    return FAULT_COST * this.#faultRate;
  }

  /** How badly the calls went. It is `NaN` if none of them said anything about the dependency. */
  get _cost(): number {
    return this._isDown ? Infinity : this.#meanLatency + this._faultCost;
  }

  /** The calls in flight are the slowest, so they count too, with the time that they have taken. */
  get #meanLatency(): number {
    const { _mean: mean, _count: count } = this._latency;
    const inFlight = this.#sampled - this._ended;
    if (!inFlight) return mean;
    const age = latencyOf(this._now - this.#startTimes / inFlight);
    return mean + (Math.max(0, age - mean) * inFlight) / (inFlight + count);
  }

  /** The variance of one call's cost. */
  get _variance(): number {
    return this._latency._variance + this._faultCost * (FAULT_COST - this._faultCost);
  }

  /**
   * Whether the calls that failed started with more in flight than the others. Every window of a
   * healthy dependency is tested, so this asks for more evidence than usual.
   */
  get _faultsFollowLoad(): boolean {
    const [faults, all] = [this.#faultConcurrency, this._concurrency];
    const error = Math.sqrt(all._variance * (1 / faults._count - 1 / all._count));
    return faults._mean - all._mean > (SIGNIFICANT + 1) * error;
  }

  /** How many calls would have been in flight, had none been rejected and the latency stayed. */
  get _demand(): number {
    return this._concurrency._mean * (1 + this._rejected / this._admitted);
  }

  /** Records the start of a call, and returns whether it is one of the samples. */
  _onStart(at: number, concurrency: number): boolean {
    this._peak = Math.max(this._peak, concurrency);
    if (++this._admitted <= this._skip || !this.#isOpen) return false;
    this.#sampled++;
    this.#startTimes += at;
    return true;
  }

  _onEnd(
    call: Readonly<Record<'_startedAt' | '_concurrency', number>>,
    latency: number | undefined,
    isFault: boolean,
  ): void {
    const concurrency = call._concurrency;
    this.#startTimes -= call._startedAt;
    this._concurrency._add(concurrency);
    if (latency !== undefined) this._latency._add(latency);
    if (isFault) this.#faultConcurrency._add(concurrency);
    // The window closes only here, so it holds the whole of a burst. It takes a call for each slot
    // in use, so that it lasts as long as a call holds its slot, even if the call is a stream.
    this.#isOpen = this.#sampled < Math.max(this._size, this._concurrency._mean);
  }
}
