import {
  allErrorsExcept,
  BOOLEAN,
  check,
  checkOptions,
  failurePredicateOf,
  isLocalRejection,
  LIMIT,
  MATCHER,
  now,
  numberRule,
  queuedMs,
  rejectionName,
  serviceClock,
  SIZE,
  type CallContext,
  type FailurePredicate,
  type Fixed,
  type Matcher,
  type Next,
  type Outcome,
  type Policy,
  type Rejection,
  type SettingRules,
  type Settings,
} from '../../engine/index.js';
import { BulkheadPolicy, QUEUE_RULES, type QueueOptions } from '../bulkhead.js';
import { runAndRecord, type Classification } from '../shared/outcome-recorder.js';
import { LimitFinder } from './limit-finder.js';
import type { CallResult } from './limit/sample-window.js';

export interface AdaptiveBulkheadOptions<T = unknown> extends QueueOptions {
  /** The limit never falls below this. Default: 1. */
  min?: number;
  /** The limit never rises above this. Default: 1,000, or `min` or `initial` if that is more. */
  max?: number;
  /** The limit to begin with. Default: 20, or the nearest that `min` and `max` allow. */
  initial?: number;
  /** Which outcomes are signs of overload. Default: every error but a local rejection. */
  handle?: Matcher<T>;
  /** Reports the calls that it would reject, and runs every call at once. Default: false. */
  observeOnly?: boolean;
}

export interface AdaptiveBulkhead<in T = unknown> extends Policy<T> {
  /** How many calls may run at once, for now. */
  readonly limit: number;
  /** How many calls are running. */
  readonly active: number;
  /** How many calls are waiting. */
  readonly queued: number;
}

const KIND = 'adaptiveBulkhead';

/** A bulkhead that finds its own limit, from the latency and the faults of the calls it admits. */
export function adaptiveBulkhead<T = unknown>(
  options: AdaptiveBulkheadOptions<T> = {},
): AdaptiveBulkhead<Fixed<T>> {
  checkOptions(KIND, options, {
    min: SIZE,
    max: LIMIT,
    initial: SIZE,
    handle: MATCHER,
    observeOnly: BOOLEAN,
    ...QUEUE_RULES,
  });
  const { min = 1, max = Math.max(1_000, min, options.initial ?? 0) } = options;
  const { initial = Math.min(max, Math.max(min, 20)) } = options;
  const atLeastMin = numberRule(`at least min (${min})`, (n) => n >= min);
  const withinBounds = numberRule(`from min (${min}) to max (${max})`, (n) => n >= min && n <= max);
  check(KIND, 'max', max, atLeastMin);
  check(KIND, 'initial', initial, withinBounds);
  return new AdaptiveBulkheadPolicy(options as AdaptiveBulkheadOptions, min, max, initial);
}

type AdaptiveSettings = BulkheadPolicy['_settings'] & { min: number; max: number; initial: number };

class AdaptiveBulkheadPolicy extends BulkheadPolicy implements AdaptiveBulkhead {
  declare readonly _settings: AdaptiveSettings;
  override readonly _failurePredicate: FailurePredicate;
  readonly #finder: LimitFinder;
  /** Under `observeOnly`: whether the call that is about to run was refused. */
  #wouldBeRejected = false;

  constructor(options: AdaptiveBulkheadOptions, min: number, max: number, initial: number) {
    super(KIND, { ...options, limit: initial });
    const settings = Object.assign(this._settings, { min, max, initial });
    this._failurePredicate = failurePredicateOf(options.handle, allErrorsExcept(isLocalRejection));
    this.#finder = new LimitFinder(settings, initial);
  }

  get limit(): number {
    return this._settings.limit;
  }

  override _state(): Record<string, unknown> {
    return { limit: this.limit, ...super._state() };
  }

  override _settingRules(): SettingRules {
    return {
      limit: { _fixedBecause: 'the policy finds it; set min and max' },
      initial: { _fixedBecause: 'it has begun' },
    };
  }

  /** What it has learned is kept. `initial` is no longer used, so it may lie outside the new bounds. */
  override _configure(settings: Settings): () => void {
    const options = Object.entries(settings).filter(
      ([key]) => key !== 'limit' && key !== 'initial',
    );
    adaptiveBulkhead(Object.fromEntries(options));
    return () => {
      this.#finder._clampToBounds();
      this.#applyLimit(undefined);
      this._admitQueued();
    };
  }

  override _run(next: Next, context: CallContext): Promise<unknown> {
    return super._run((admitted) => this.#measure(next, admitted), context);
  }

  override _reject(context: CallContext, rejection: Rejection): Promise<never> {
    this.#finder._onRejection(now());
    return super._reject(context, rejection);
  }

  override _reportRejection(context: CallContext, rejection: Rejection): void {
    this.#finder._onRejection(now());
    super._reportRejection(context, rejection);
    this.#wouldBeRejected = true;
  }

  /** Runs a call that has its slot, so that time in our own queue is not taken for latency. */
  #measure(next: Next, context: CallContext): Promise<unknown> {
    if (this.#wouldBeRejected) {
      this.#wouldBeRejected = false;
      return next(context);
    }
    // Reading the time is the dearest part, so each of the two clocks is worked out from the other.
    const startedAt = serviceClock(context);
    const call = this.#finder._onStart(startedAt + queuedMs(context), this.active);
    this.#applyLimit(context);
    return runAndRecord(this, next, context, (classification, outcome, committedAt) => {
      const at = now();
      const respondedAt = committedAt ?? at - queuedMs(context);
      this.#finder._onEnd(call, at, respondedAt - startedAt, callResultOf(classification, outcome));
      this.#applyLimit(context);
    });
  }

  #applyLimit(context: CallContext | undefined): void {
    const limit = this.#finder._limit;
    const previousLimit = this.limit;
    if (limit === previousLimit) return;
    this.resize({ limit });
    this._emitStateChange(context, { type: 'limit-change', limit, previousLimit });
  }
}

function callResultOf(classification: Classification, outcome: Outcome | undefined): CallResult {
  if (classification !== 'ignored') return classification === 'failure' ? 'fault' : 'success';
  return outcome?.threw && !rejectionName(outcome.error) ? 'declined' : 'unknown';
}
