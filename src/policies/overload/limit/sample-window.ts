import { RunningStats } from './running-stats.js';

/** The share of a window's calls that must end before it is evaluated. The rest may never end. */
const COMPLETE_SHARE = 0.9;

/**
 * How a call ended. `'other-error'` is an error that is no sign of overload, such as "not found".
 * It counts as a response, as a success does. `'unknown'` is a call that says nothing about the
 * dependency, such as one that was cancelled or rejected locally.
 */
export type CallResult = 'success' | 'other-error' | 'fault' | 'unknown';

/**
 * The latency, faults and concurrency of a group of consecutive calls. A window is open while it
 * takes new calls, and complete once it has closed and nearly all of them have ended.
 *
 * A call belongs to the window in which it started. Of calls that start together the fast ones end
 * first, so grouping calls by when they end would give biased samples.
 */
export class SampleWindow {
  _started = 0;
  /** The highest number of calls in flight. */
  _peakConcurrency = 0;
  /**
   * Logarithms of the latencies. Outliers move their mean little, and a difference of two means
   * stands for a ratio.
   */
  readonly _latency = new RunningStats();
  /** For each call that has ended, how many were in flight when it started. */
  readonly _concurrency = new RunningStats();
  /** The same, for only the calls that ended in a fault. */
  readonly _faultConcurrency = new RunningStats();
  _responses = 0;

  constructor(public _minCalls: number) {}

  get _ended(): number {
    return this._concurrency._count;
  }

  /**
   * It stays open past `_minCalls` until a call has ended, so that it holds the whole of a burst.
   */
  get _isOpen(): boolean {
    return this._started < this._minCalls || !this._ended;
  }

  get _isComplete(): boolean {
    return !this._isOpen && this._ended >= COMPLETE_SHARE * this._started;
  }

  /** Calls in flight count as successes, because faults usually return faster than successes. */
  get _faultRate(): number {
    return this._faultConcurrency._count / this._started;
  }

  /** Whether the dependency is down, or nearly so. */
  get _isDown(): boolean {
    return this._faultRate > 0.8;
  }

  /**
   * Whether the faults appear to be caused by load: the calls that failed started at a higher
   * concurrency than the window's mean, by more than three standard errors.
   */
  get _faultsFollowLoad(): boolean {
    const { _faultConcurrency: faults, _concurrency: all } = this;
    if (!faults._count) return false;
    const error = Math.sqrt(all._variance * (1 / faults._count - 1 / all._count));
    return faults._mean - all._mean > 3 * error;
  }

  _reached(limit: number): boolean {
    return this._peakConcurrency >= Math.floor(limit);
  }

  _onStart(concurrency: number): void {
    this._started++;
    this._peakConcurrency = Math.max(this._peakConcurrency, concurrency);
  }

  _onEnd(concurrency: number, latency: number | undefined, callResult: CallResult): void {
    this._concurrency._add(concurrency);
    if (latency !== undefined) this._latency._add(latency);
    if (callResult === 'fault') this._faultConcurrency._add(concurrency);
    else if (callResult !== 'unknown') this._responses++;
  }
}
