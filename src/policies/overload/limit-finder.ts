// How `adaptiveBulkhead` finds its limit.
//
// This is delay-based congestion control, in the family of TCP Vegas and Netflix's concurrency
// limits, with a probe of the unloaded latency like BBR's. Those take latency above the unloaded
// level for a queue. But a healthy dependency also gets slower, for reasons of its own, and no
// threshold can tell the two apart. So here slowness only starts an experiment, and the limit stays
// down only if the cost is seen to follow the load. There are four states:
//
// - Open. The limit only grows, and stays ahead of demand while responses are timely.
// - `CutTest`. It begins when calls are slow and are piling up, or fail because of load. It cuts the
//   limit for as long as that helps.
// - `RaiseTest`. If a cut proved nothing, it raises the limit until either the cost rises or the
//   demand is met. In the second case, the dependency is healthy, and the limit opens again.
// - `CongestionAvoidance`. It keeps the dependency's queue short, until the limit is clear of the
//   demand again. It is provisional too: it ends in another test, sooner if its cuts are futile.
//
// The last three act once for each `SampleWindow`. A window's cost is the mean of `log(1 + ms)` over
// its calls, plus a charge for faults, so a difference of costs stands for a ratio of latencies.
// There are no timers: everything happens as a call starts, ends or is rejected.
import { Baseline, MIN_CALLS, SLOW } from './limit/baseline.js';
import { CongestionAvoidance, HEADROOM } from './limit/congestion-avoidance.js';
import { CutTest } from './limit/cut-test.js';
import { LatestCalls, type TimedCall } from './limit/latest-calls.js';
import { RaiseTest } from './limit/raise-test.js';
import { latencyOf, SampleWindow } from './limit/sample-window.js';

/** One response adds at most this many slots, so the limit grows at most eightfold after a burst. */
const BURST_STEP = 7;
/**
 * The same while calls keep coming. They fill the new slots before any response can show the effect,
 * and too many at once make a dependency that thrashes collapse. With no baseline yet, it is 1.
 */
const STEADY_STEP = 2;
/** Smaller growth than this is put off, or rising demand would emit an event for every call. */
const MIN_GROWTH = 1.1;
/** What is left of the usual concurrency after each window, so that an old peak is forgotten. */
const DECAY = 0.998;
/** At a low limit calls are few, so a window takes no more than this many for each slot. */
const CALLS_PER_SLOT = 16;
/** What was learned expires when no call has started or been rejected for this long. */
const IDLE_MS = 30_000;

/**
 * How a call ended. `'other-error'` is an error that is no sign of overload, such as "not found".
 * It counts as a response, as a success does. `'unknown'` is a call that says nothing about the
 * dependency, such as one that was cancelled or rejected locally.
 */
export type CallResult = 'success' | 'other-error' | 'fault' | 'unknown';

/** What was true when a call started. The caller passes it back when the call ends. */
export interface AdmittedCall extends TimedCall {
  /** How many calls were in flight, including this one. */
  readonly _concurrency: number;
  /** How many calls had been rejected so far. */
  readonly _rejections: number;
  /** The window that sampled the call, if one did. */
  readonly _window: SampleWindow | undefined;
}

type State = CutTest | RaiseTest | CongestionAvoidance;

/** Works out a concurrency limit from the starts, ends and rejections of calls. */
export class LimitFinder {
  /** The limit is kept as a fraction, so that small steps add up. */
  #limit: number;
  /** The limit to return to after a cut, once the dependency copes with the demand again. */
  #openLimit = 0;
  #baseline = new Baseline();
  #window = new SampleWindow(MIN_CALLS);
  /** It is unset in the open state. */
  #state: State | undefined;
  readonly #latestCalls = new LatestCalls();
  /** The highest demand that a window has shown since the last cut from the open state. */
  #demand = 0;
  /** The most calls that have lately been in flight, leaving out those of a growing queue. */
  #usualConcurrency = 0;
  /** Whether calls have been slow ever since they outnumbered that. */
  #mayBeQueueing = false;
  #rejections = 0;
  #lastCallAt = -Infinity;

  /** The settings are read as they are needed, so the bounds may change. */
  constructor(private readonly _settings: Readonly<Record<'min' | 'max' | 'initial', number>>) {
    this.#limit = _settings.initial;
  }

  get _limit(): number {
    return Math.floor(this.#limit);
  }

  get #isLowest(): boolean {
    return this._limit <= this._settings.min;
  }

  /** To be called when the bounds have changed. */
  _clampToBounds(): void {
    this.#setLimit(this.#limit);
  }

  /** Records a call that the bulkhead rejected. */
  _onRejection(at: number): void {
    this.#lastCallAt = at;
    this.#rejections++;
    this.#window._rejected++;
  }

  /** Records the start of a call. `concurrency` is the number in flight, including this call. */
  _onStart(at: number, concurrency: number): AdmittedCall {
    // While many long calls are still in flight, a pause is not idle time.
    const isDrained = concurrency - 1 <= this.#usualConcurrency / 2;
    if (at - this.#lastCallAt > IDLE_MS && isDrained) this.#forget();
    this.#lastCallAt = at;
    const window = this.#window._onStart(at, concurrency) ? this.#window : undefined;
    const call = {
      _startedAt: at,
      _latency: undefined,
      _concurrency: concurrency,
      _rejections: this.#rejections,
      _window: window,
    };
    this.#latestCalls._add(call);
    return call;
  }

  /** Records the end of a call whose service time was `ms`, with `active` calls in flight. */
  _onEnd(call: AdmittedCall, ms: number, callResult: CallResult, active: number): void {
    const window = this.#window;
    const latency = latencyOf(ms);
    const isLate = latency > this.#baseline._cost + SLOW;
    // For a call that failed or was cancelled, the time is only a lower bound on the latency. So it
    // is used only if it is already late.
    const isTimed = isLate || callResult === 'success' || callResult === 'other-error';
    call._latency = isTimed ? latency : NaN;
    if (isTimed) this.#baseline._onLatency(latency, window);
    if (!this.#state) {
      this.#grow(call, ms, callResult);
      // The last calls of a burst end when few others are left.
      const peak = Math.max(active, call._concurrency);
      if (this.#isPilingUp(call, peak) && isLate) {
        // The load that made this call late lies between that at its start and the peak.
        this.#startTest(Math.sqrt(call._concurrency * peak));
        this.#startWindow();
        return;
      }
    }
    if (call._window === window) {
      window._onEnd(call, isTimed ? latency : undefined, callResult === 'fault');
    }
    window._now = call._startedAt + ms;
    if (window._isComplete || this.#isClearlyBad(window)) this.#endWindow(window);
  }

  #setLimit(limit: number): void {
    this.#limit = Math.min(this._settings.max, Math.max(this._settings.min, limit));
  }

  /**
   * A limit that has grown is kept, since lowering it could hold a healthy dependency back. So is the
   * baseline of an overloaded dependency, until the next pause, since a new one would include a queue.
   */
  #forget(): void {
    if (!(this.#state instanceof CongestionAvoidance)) this.#baseline = new Baseline();
    this.#state = undefined;
    this.#openLimit = 0;
    this.#setLimit(Math.max(this.#limit, this._settings.initial));
    this.#startWindow();
  }

  /**
   * Raises the limit after a response, unless recent latency is high. One lucky response does not
   * change that. The demand is the call's concurrency plus the calls rejected while it ran.
   */
  #grow(call: AdmittedCall, ms: number, callResult: CallResult): void {
    const baseline = this.#baseline;
    const rejected = this.#rejections - call._rejections;
    // An error may be fast only because the dependency did little work, so it raises the limit only
    // if calls are being rejected.
    const counts = callResult === 'success' || (callResult === 'other-error' && rejected > 0);
    const canCompare = baseline._isKnown || this.#window._latency._count > 1;
    if (!counts || !canCompare || !baseline._isRecentlyTimely) return;
    const wanted = HEADROOM * (call._concurrency + rejected);
    if (wanted <= MIN_GROWTH * this.#limit) return;
    const isSteady = this.#lastCallAt > call._startedAt + ms / 2;
    const steadyStep = baseline._isKnown ? STEADY_STEP : 1;
    this.#setLimit(Math.min(wanted, this.#limit + (isSteady ? steadyStep : BURST_STEP)));
  }

  /**
   * Whether calls are slow and fill the limit or, if the limit is far above them, keep growing in
   * number. Slowness that does neither is harmless. A pile cannot have delayed a call that started
   * long before it, as happens when the event loop stalls.
   */
  #isPilingUp(call: AdmittedCall, active: number): boolean {
    const isSlow = this.#baseline._isRecentlySlow;
    this.#mayBeQueueing &&= isSlow;
    if (!this.#mayBeQueueing && active > this.#usualConcurrency) {
      this.#usualConcurrency = active;
      this.#mayBeQueueing = isSlow;
    }
    const pile = Math.min(this._limit, HEADROOM * Math.max(MIN_CALLS, this.#usualConcurrency));
    return isSlow && active >= pile && call._concurrency >= pile / HEADROOM ** 2;
  }

  /**
   * Whether an incomplete window already shows that a lowered limit is too high. The calls that
   * have ended are its fastest, so the rest can only make it worse.
   */
  #isClearlyBad(window: SampleWindow): boolean {
    const state = this.#state;
    if (!state || window._ended < MIN_CALLS) return false;
    return window._isDown || this.#baseline._isSlow(window, state._expectedCost);
  }

  #endWindow(window: SampleWindow): void {
    if (!Number.isNaN(window._cost)) {
      // An incomplete window lacks its slowest calls, so it understates the noise.
      if (window._isComplete && !window._isDown) this.#baseline._learnVariance(window);
      if (this.#state) this.#enter(this.#nextState(this.#state, window));
      else this.#watch(window);
    }
    this.#startWindow();
  }

  #startWindow(): void {
    const state = this.#state;
    const limit = this.#limit;
    let size = state ? this.#baseline._windowSize : this.#baseline._learningSize;
    size = Math.min(size, Math.max(MIN_CALLS, CALLS_PER_SLOT * limit));
    // Calls run one by one at the lowest limit, so a short window shows sooner that an outage is over.
    if (state instanceof CutTest && state._isOutage && this.#isLowest) size = MIN_CALLS / 2;
    // The calls that fill the new slots meet less load than the new limit allows, so are skipped.
    this.#window = new SampleWindow(
      size,
      state instanceof RaiseTest ? limit - state._goodLimit : 0,
    );
  }

  /** Handles a window in the open state. Faults that come at any load are part of the baseline. */
  #watch(window: SampleWindow): void {
    this.#usualConcurrency *= DECAY;
    const isFailing = window._isDown || (window._faultCost > SLOW && window._faultsFollowLoad);
    if (isFailing && this.#usualConcurrency >= MIN_CALLS) {
      this.#startTest(window._peak);
      return;
    }
    if (window._isDown) return;
    this.#baseline._learn(window);
    if (this.#baseline._isRecentlyTimely && window._peak < this._limit) {
      this.#baseline._onCalmWindow();
      this.#setLimit(Math.max(this.#limit, this.#openLimit));
    }
  }

  #startTest(concurrency: number): void {
    this.#openLimit = Math.max(this.#openLimit, this.#limit);
    this.#demand = 0;
    const count = Math.min(this.#baseline._windowSize, Math.max(MIN_CALLS, concurrency));
    const before = this.#latestCalls._last(count);
    this.#enter(new CutTest(this.#baseline, Math.min(concurrency, this.#limit), before));
  }

  #enter(state: State | undefined): void {
    this.#state = state;
    if (state) this.#setLimit(state._limit);
  }

  #nextState(state: State, window: SampleWindow): State | undefined {
    const [baseline, limit] = [this.#baseline, this.#limit];
    const step = { _limit: limit, _cost: window._cost };
    const isAtBound = state instanceof CutTest ? this.#isLowest : limit >= this._settings.max;
    if (state instanceof CongestionAvoidance && window._isDown) {
      return new CutTest(baseline, window._peak, step);
    }
    if (!window._isDown) this.#demand = Math.max(this.#demand, window._demand);
    switch (state._onWindow(window, limit, isAtBound)) {
      case undefined:
        return state;
      case 'unclear':
        return new RaiseTest(baseline, window, state._limit);
      case 'futile':
        return new RaiseTest(baseline, window, limit);
      case 'overloaded':
        return new CongestionAvoidance(baseline, state._limit);
      case 'check-due':
        baseline._isProven = true;
        return new CutTest(baseline, window._concurrency._mean, step, limit);
      case 'worse': {
        const { _low: low, _goodLimit: goodLimit } = state as RaiseTest;
        if (baseline._isOnTarget(low)) return new CongestionAvoidance(baseline, goodLimit);
        const before = { _limit: goodLimit, _cost: low._cost, _helped: true };
        return new CutTest(baseline, low._peak, before);
      }
      case 'recovered':
        if (state instanceof RaiseTest) {
          // With room for this demand, the same slowness will not be tested when it comes again.
          this.#usualConcurrency = Math.max(this.#usualConcurrency, this.#demand);
          this.#openLimit = Math.max(this.#openLimit, HEADROOM * this.#demand);
        }
        return undefined;
    }
  }
}
