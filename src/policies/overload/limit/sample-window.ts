import { RunningStats } from './running-stats.js';

/** The share of a round's calls that must end before it is judged. The rest may never end. */
const COMPLETE_SHARE = 0.9;

/**
 * How a call ended. `'declined'` is an error that is no sign of overload, such as "not found", and
 * `'unknown'` is a cancellation or a local rejection.
 */
export type CallResult = 'success' | 'declined' | 'fault' | 'unknown';

/**
 * What a run of calls showed. A call belongs to the round in which it began: of calls that begin
 * together the fast ones end first, so any run of endings is an unfair sample.
 */
export class SampleWindow {
  _started = 0;
  /** The highest number of calls in flight. */
  _peakConcurrency = 0;
  /** Logarithms, so that outliers move the mean little, and a difference of means is a ratio. */
  readonly _latency = new RunningStats();
  /** For each call that has ended, how many were in flight as it began. */
  readonly _concurrency = new RunningStats();
  /** The same, for those that failed. */
  readonly _faultConcurrency = new RunningStats();
  _responses = 0;

  /** It takes at least `_minCalls` calls. */
  constructor(public _minCalls: number) {}

  get _ended(): number {
    return this._concurrency._count;
  }

  /** It stays open until a call has ended, so as to hold all of a burst. */
  get _isOpen(): boolean {
    return this._started < this._minCalls || !this._ended;
  }

  get _isComplete(): boolean {
    return !this._isOpen && this._ended >= COMPLETE_SHARE * this._started;
  }

  /** Calls in flight count as sound, since faults often end sooner than answers. */
  get _faultRate(): number {
    return this._faultConcurrency._count / this._started;
  }

  /** Whether the dependency is down, or all but. */
  get _isDown(): boolean {
    return this._faultRate > 0.8;
  }

  /** Whether the calls that failed began among more others than chance explains. */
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
