import {
  allErrorsExcept,
  BOOLEAN,
  check,
  checkOptions,
  factory,
  failurePredicateOf,
  isLocalRejection,
  LIMIT,
  MATCHER,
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
import type { WithIdle } from '../shared/idle-waiters.js';
import {
  runAndRecord,
  type Classification,
  type RecordOutcome,
} from '../shared/outcome-recorder.js';
import { LimitFinder, type CallResult } from './limit-finder.js';

export interface AdaptiveBulkheadOptions<T = unknown> extends QueueOptions {
  /** The limit never falls below this. Default: 1. */
  min?: number;
  /** The limit never rises above this. Default: 1,000, or `min` or `initial` if that is more. */
  max?: number;
  /** The limit to begin with. Default: 20, or the nearest that `min` and `max` allow. */
  initial?: number;
  /** Which outcomes are signs of overload. Default: every error except a local rejection. */
  handle?: Matcher<T>;
  /**
   * Runs every call at once, and only reports the calls that it would have rejected. Default:
   * false.
   */
  observeOnly?: boolean;
}

export interface AdaptiveBulkhead<in T = unknown> extends Policy<T> {
  /** How many calls may run at once. It changes as the policy learns. */
  readonly limit: number;
  /** How many calls are running. */
  readonly active: number;
  /** How many calls are waiting. */
  readonly queued: number;
}

const KIND = 'adaptiveBulkhead';

/**
 * A bulkhead that finds its own concurrency limit. The limit stays ahead of demand until more calls
 * are seen to make the dependency slower, or to make it fail. Then it falls to a level that keeps
 * the dependency busy and its queue short.
 */
export const adaptiveBulkhead = /* @__PURE__ */ factory(function adaptiveBulkhead<T = unknown>(
  options: AdaptiveBulkheadOptions<T> = {},
): WithIdle<AdaptiveBulkhead<Fixed<T>>> {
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
});

type AdaptiveSettings = BulkheadPolicy['_settings'] & { min: number; max: number; initial: number };

/** An ordinary bulkhead that reports each call to a `LimitFinder`, and resizes itself to match. */
class AdaptiveBulkheadPolicy extends BulkheadPolicy implements AdaptiveBulkhead {
  declare readonly _settings: AdaptiveSettings;
  override readonly _failurePredicate: FailurePredicate;
  readonly #finder: LimitFinder;
  /**
   * Under `observeOnly`, whether the call that is about to run would have been rejected. Such a
   * call has no slot, and is not measured.
   */
  #wouldBeRejected = false;

  constructor(options: AdaptiveBulkheadOptions, min: number, max: number, initial: number) {
    super(KIND, { ...options, limit: initial });
    const settings = Object.assign(this._settings, { min, max, initial });
    this._failurePredicate = failurePredicateOf(options.handle, allErrorsExcept(isLocalRejection));
    this.#finder = new LimitFinder(settings);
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

  /**
   * What the policy has learned is kept. `initial` is not checked again, because it has no more
   * effect and may lie outside the new bounds.
   */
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
    this.#finder._onRejection(serviceClock(context) + queuedMs(context));
    return super._reject(context, rejection);
  }

  override _reportRejection(context: CallContext, rejection: Rejection): void {
    this.#finder._onRejection(serviceClock(context) + queuedMs(context));
    super._reportRejection(context, rejection);
    this.#wouldBeRejected = true;
  }

  /**
   * Runs and times a call that has its slot, so its wait for the slot is not counted as latency.
   */
  #measure(next: Next, context: CallContext): Promise<unknown> {
    if (this.#wouldBeRejected) {
      this.#wouldBeRejected = false;
      return next(context);
    }
    // Reading the clock is the most expensive step here, so it is read once at each end of the
    // call. The ordinary clock and the service clock differ only by the call's queue time.
    const startedAt = serviceClock(context);
    const call = this.#finder._onStart(startedAt + queuedMs(context), this.active);
    this.#applyLimit(context);
    const record: RecordOutcome = (classification, outcome) => {
      const ms = serviceClock(context) - startedAt;
      this.#finder._onEnd(call, ms, callResultOf(classification, outcome), this.active);
      this.#applyLimit(context);
    };
    // A stream is recorded at its commit, because its end may be minutes away.
    return runAndRecord(this, next, context, record, true);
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
  return outcome?.threw && !rejectionName(outcome.error) ? 'other-error' : 'unknown';
}
