import { RunningStats } from './running-stats.js';
import type { SampleWindow } from './sample-window.js';

/** The least change of latency that means something. As a logarithm, it is a ratio of 1.2. */
export const MIN_LATENCY_CHANGE = 0.2;
/** The most calls that a round waits for, however noisy they are. */
const MAX_WINDOW_CALLS = 200;
/** The share of calls that may fail, beyond those that fail at any load. */
const FAULT_TOLERANCE = 0.1;
/** The highest share of faults that a first round may pass off as usual. */
const MAX_INITIAL_FAULT_RATE = 0.4;
/** It follows a drift over this many rounds: slowly, or a growing queue would pass for normal. */
const MEMORY_WINDOWS = 500;

/**
 * The rise to settle at: a wait of half the mean latency, which keeps the dependency busy. The more
 * that latency varies, the further its mean lies above the geometric one that rises measure.
 */
const toleranceFor = (variance: number): number =>
  Math.log1p(0.5 * Math.min(4, Math.exp(variance / 2)));

/** How the dependency behaves when our calls do not strain it, and how surely that is known. */
export class Baseline {
  /** As in a round, logarithms. */
  _latency = new RunningStats();
  _tolerance = toleranceFor(0);
  /** The share of calls that fail at any load, and how many calls that rests on. */
  #faultRate = 0;
  #calls = 0;
  /** The rounds that it rests on, whose last calls may be still to come. */
  #sourceWindows = new WeakSet<SampleWindow>();

  get _isKnown(): boolean {
    return this._latency._count > 0;
  }

  /** How many calls it takes for chance to be a fifth of the tolerance, or half of it for faults. */
  get _callsNeeded(): number {
    if (!this._isKnown) return 30;
    const forLatency = this._latency._variance / (this._tolerance / 5) ** 2;
    const forFaults = (this.#faultRate * (1 - this.#faultRate)) / (FAULT_TOLERANCE / 2) ** 2;
    return Math.min(MAX_WINDOW_CALLS, Math.max(forLatency, forFaults));
  }

  /** How far a round's latency lies above this one; 0 if either is unknown. */
  _rise(window: SampleWindow): number {
    return this._isKnown && window._latency._count
      ? window._latency._mean - this._latency._mean
      : 0;
  }

  /** How far the rise lies above the tolerance. */
  _excess(window: SampleWindow): number {
    return this._rise(window) - this._tolerance;
  }

  /** The standard error of a round's latency. A short round may have missed the outliers. */
  _standardError(window: SampleWindow): number {
    const variance = Math.max(this._latency._variance, window._latency._variance);
    return Math.sqrt(variance / Math.max(1, window._latency._count));
  }

  /** The standard error of a round's rise. */
  _riseStandardError(window: SampleWindow): number {
    const share = window._latency._count / Math.max(1, this._latency._count);
    return this._standardError(window) * Math.sqrt(1 + share);
  }

  /** Whether faults are past the tolerance, by more than this many standard errors. */
  _isFailing(window: SampleWindow, standardErrors: number): boolean {
    if (!window._faultConcurrency._count) return false;
    const isFirst = !this.#calls;
    const usual = isFirst && !window._faultsFollowLoad ? MAX_INITIAL_FAULT_RATE : this.#faultRate;
    const allowed = usual + FAULT_TOLERANCE;
    const weight = 1 / window._started + (isFirst ? 0 : 1 / this.#calls);
    const error = Math.sqrt(allowed * (1 - allowed) * weight);
    return window._faultRate > allowed + standardErrors * error;
  }

  _isUsualFaultRate(faultRate: number): boolean {
    return faultRate <= 1.5 * this.#faultRate + FAULT_TOLERANCE / 2;
  }

  /** Whether a round has more faults than usual, yet too few calls to say that it is failing. */
  _isFaultRateUnclear(window: SampleWindow): boolean {
    if (!this.#calls || window._started >= MAX_WINDOW_CALLS) return false;
    return !this._isUsualFaultRate(window._faultRate) && !this._isFailing(window, 3);
  }

  /** Takes in a round that gave no reason for a cut, unless its rise is `maxRise` or more. */
  _learn(window: SampleWindow, maxRise: number): void {
    const rise = this._rise(window);
    if (rise < -this._tolerance - 3 * this._riseStandardError(window)) this._replaceLatency(window);
    else if (rise < maxRise) this.#blend(window);
  }

  /** Takes in a call that outlasted its round. Without these the baseline would be too low. */
  _addStraggler(window: SampleWindow, latency: number): void {
    if (!this.#sourceWindows.has(window)) return;
    this._latency._add(latency);
    this._tolerance = toleranceFor(this._latency._variance);
  }

  /** Starts anew from a round that proved the old latency wrong. */
  _replaceLatency(window: SampleWindow): void {
    const error = this._standardError(window);
    this._latency = new RunningStats();
    this._latency._merge(window._latency);
    // It was picked for standing out, and a baseline too low costs more than one too high.
    this._latency._mean += error;
    this._tolerance = toleranceFor(this._latency._variance);
    this.#sourceWindows = new WeakSet([window]);
  }

  /** Starts anew from a round whose faults load did not cause. */
  _replaceFaults(window: SampleWindow): void {
    this.#faultRate = window._faultRate;
    this.#calls = window._started;
  }

  #blend(window: SampleWindow): void {
    const memory = MEMORY_WINDOWS * window._started;
    this._latency._capWeight(memory);
    this._latency._merge(window._latency);
    this._tolerance = toleranceFor(this._latency._variance);
    this.#sourceWindows.add(window);
    this.#calls = Math.min(this.#calls, memory) + window._started;
    if (window._faultsFollowLoad) return;
    this.#faultRate += ((window._faultRate - this.#faultRate) * window._started) / this.#calls;
  }
}
