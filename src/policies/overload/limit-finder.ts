import { Baseline, MIN_LATENCY_CHANGE } from './limit/baseline.js';
import { CongestionAvoidance } from './limit/congestion-avoidance.js';
import { OverloadDetector, type OverloadSymptoms } from './limit/overload-detector.js';
import { SampleWindow, type CallResult } from './limit/sample-window.js';
import { TrafficMonitor } from './limit/traffic-monitor.js';

/** While all is well, the limit stays this many times above the demand. */
const HEADROOM = 1.5;
/** One good answer vouches for this many times the calls that were in flight with it, at most. */
const MAX_GROWTH = 8;
const GROWTH_AFTER_OVERLOAD = 2;
/** How many times a sound burst raises a limit that is being held down. */
const BURST_RECOVERY_FACTOR = 4;
/** How many answers in a row end an outage. */
const RESPONSES_TO_END_OUTAGE = 5;
/** The fewest calls in a round, but in a descent. */
const MIN_WINDOW_CALLS = 20;
/** How many rounds with room to spare make the baseline sure. */
const WINDOWS_TO_TRUST_BASELINE = 5;
/** How many rounds in a row at the limit, with raised latency, begin a hold without proof. */
const MAX_QUEUEING_WINDOWS = 5;

/** What the finder needs to know of a call when it ends. */
export interface AdmittedCall {
  readonly _concurrency: number;
  readonly _rejections: number;
  readonly _window: SampleWindow | undefined;
}

/**
 * Finds a concurrency limit. While all is well the limit only grows, call by call, ahead of the
 * demand. Meanwhile rounds of calls are compared with a `Baseline`, and one that the `OverloadDetector`
 * puts down to our load begins a `CongestionAvoidance`, which steers the limit until the trouble is over.
 */
export class LimitFinder {
  readonly #baseline = new Baseline();
  readonly #traffic = new TrafficMonitor();
  readonly #detector = new OverloadDetector(this.#baseline, this.#traffic);
  /** Not rounded, so that small steps add up. */
  #limit: number;
  #avoidance: CongestionAvoidance | undefined;
  #window = this.#newWindow();
  /** Takes the calls that begin while the round waits for its own to end. */
  #nextWindow: SampleWindow | undefined;
  #maxGrowth = MAX_GROWTH;
  #windowsBelowLimit = 0;
  #queueingWindows = 0;

  /** The bounds are read as they are needed, so they may change. */
  constructor(
    private readonly _bounds: { readonly min: number; readonly max: number },
    initial: number,
  ) {
    this.#limit = initial;
  }

  get _limit(): number {
    return Math.floor(this.#limit);
  }

  /** To be called when the bounds have changed. */
  _clampToBounds(): void {
    this.#setLimit(this.#limit);
  }

  /** Takes in a call that the limit turned away. */
  _onRejection(at: number): void {
    this.#traffic._onRejection(at);
  }

  /** Takes in a call that begins as one of `concurrency`. */
  _onStart(at: number, concurrency: number): AdmittedCall {
    this.#traffic._onStart(at);
    const window = this.#windowForNewCall();
    window?._onStart(concurrency);
    this.#endWindowIfOverloaded();
    const rejections = this.#traffic._rejections;
    return { _concurrency: concurrency, _rejections: rejections, _window: window };
  }

  /** Takes in the end of a call, whose answer the dependency took `ms` over. */
  _onEnd(call: AdmittedCall, at: number, ms: number, callResult: CallResult): void {
    const responded = callResult === 'success' || callResult === 'declined';
    this.#traffic._onEnd(at, responded);
    // The added millisecond keeps a coarse clock's zeros, and jitter below that, from counting.
    const latency = Math.log1p(Math.max(0, ms));
    const usual = this.#baseline._isKnown ? this.#baseline._latency : this.#window._latency;
    const late = usual._count > 0 && latency > usual._mean + this.#baseline._tolerance;
    const timely = usual._count > 1 && (!late || this.#traffic._burst);
    if (responded && timely && !this.#avoidance) this.#growWithDemand(call, callResult);
    // A call that failed or was cancelled needed at least this long, which is news only if long.
    this.#addSample(call, responded || late ? latency : undefined, callResult);
    if (!this.#traffic._running) this.#endWindowIfOverloaded();
    if (this.#avoidance) this.#recoverEarly(this.#avoidance);
  }

  #setLimit(limit: number): void {
    this.#limit = Math.min(this._bounds.max, Math.max(this._bounds.min, limit));
  }

  /** A call was answered in good time, so there was room for those turned away meanwhile too. */
  #growWithDemand(call: AdmittedCall, callResult: CallResult): void {
    const rejected = this.#traffic._rejections - call._rejections;
    // An error may be quick because little was done, so it earns no room that nobody asked for.
    if (callResult === 'declined' && !rejected) return;
    const demand = call._concurrency + rejected;
    const wanted = Math.min(HEADROOM * demand, this.#maxGrowth * call._concurrency);
    // Smaller steps would be an event for every call of a rising tide.
    if (wanted > 1.1 * this.#limit) this.#setLimit(wanted);
  }

  /** At a low limit, or with few calls, rounds are too slow a way to see that trouble is over. */
  #recoverEarly(avoidance: CongestionAvoidance): void {
    const { _burst: burst, _running: running, _consecutiveResponses: streak } = this.#traffic;
    if (avoidance._isOutage && streak >= RESPONSES_TO_END_OUTAGE) {
      this.#startWindow(this.#leaveAvoidance(avoidance));
    } else if (
      burst &&
      !running &&
      this.#baseline._isUsualFaultRate(1 - burst._responses / burst._ended)
    ) {
      avoidance._cutExperiment = avoidance._probe = undefined;
      const raised = BURST_RECOVERY_FACTOR * this.#limit;
      this.#startWindow(
        raised < avoidance._onset._limit ? raised : this.#leaveAvoidance(avoidance),
      );
    }
  }

  #newWindow(): SampleWindow {
    const minCalls = this.#avoidance?._cutExperiment?._callsNeeded ?? MIN_WINDOW_CALLS;
    return new SampleWindow(Math.max(minCalls, this.#baseline._callsNeeded));
  }

  #windowForNewCall(): SampleWindow | undefined {
    if (this.#window._isOpen) return this.#window;
    // In a hold each round changes the limit, and the next must show the effect.
    if (this.#avoidance) return undefined;
    const next = (this.#nextWindow ??= this.#newWindow());
    return next._isOpen ? next : undefined;
  }

  #addSample(call: AdmittedCall, latency: number | undefined, callResult: CallResult): void {
    const window = call._window;
    if (!window) return;
    if (window !== this.#window && window !== this.#nextWindow) {
      if (latency !== undefined) this.#baseline._addStraggler(window, latency);
      return;
    }
    window._onEnd(call._concurrency, latency, callResult);
    // Short rounds would now cut for faults and now not, and never find out that cuts are no use.
    if (this.#avoidance && window._isComplete && this.#baseline._isFaultRateUnclear(window)) {
      window._minCalls = window._started + MIN_WINDOW_CALLS;
    }
    while (this.#window._isComplete) this.#endWindow();
  }

  /** Rather than let more calls into an overload. But an experiment compares whole rounds. */
  #endWindowIfOverloaded(): void {
    const experiment = this.#avoidance?._cutExperiment ?? this.#avoidance?._probe;
    if (!experiment && this.#detector._isClearlyOverloaded(this.#window)) this.#endWindow();
  }

  #endWindow(): void {
    const window = this.#window;
    const symptoms = this.#detector._diagnose(window, this.#limit, !!this.#avoidance);
    if (symptoms && !this.#avoidance) this.#learnOrEnterAvoidance(window, symptoms);
    const avoidance = this.#avoidance;
    this.#startWindow(
      symptoms && avoidance ? this.#limitInAvoidance(avoidance, window, symptoms) : this.#limit,
    );
  }

  #startWindow(limit: number): void {
    this.#setLimit(limit);
    this.#window = (this.#avoidance ? undefined : this.#nextWindow) ?? this.#newWindow();
    this.#nextWindow = undefined;
  }

  /** Learns from a round, or begins a hold. */
  #learnOrEnterAvoidance(window: SampleWindow, symptoms: OverloadSymptoms): void {
    const baseline = this.#baseline;
    const full = window._reached(this.#limit);
    // If the dependency was overloaded from the start, the baseline is too high to prove it.
    const queueing = full && baseline._rise(window) > baseline._tolerance / 2;
    this.#queueingWindows = queueing ? this.#queueingWindows + 1 : 0;
    if (symptoms._slow || symptoms._failing || this.#queueingWindows >= MAX_QUEUEING_WINDOWS) {
      this.#queueingWindows = 0;
      this.#avoidance = new CongestionAvoidance(baseline, this._bounds, {
        _limit: this.#limit,
        _isBaselineTrusted: this.#windowsBelowLimit >= WINDOWS_TO_TRUST_BASELINE,
        _isRelapse: this.#maxGrowth < MAX_GROWTH,
      });
      return;
    }
    // At the limit, a rise is more likely a queue than a drift.
    baseline._learn(
      window,
      (full ? MIN_LATENCY_CHANGE / 4 : MIN_LATENCY_CHANGE) +
        2 * baseline._riseStandardError(window),
    );
    if (full) return;
    this.#windowsBelowLimit++;
    this.#maxGrowth = Math.min(MAX_GROWTH, this.#maxGrowth + 1);
  }

  #limitInAvoidance(
    avoidance: CongestionAvoidance,
    window: SampleWindow,
    symptoms: OverloadSymptoms,
  ): number {
    const decision = avoidance._nextLimit(window, symptoms, this.#limit);
    if (typeof decision === 'number') return decision;
    if (decision === 'futile') this.#acceptAsBaseline(window, symptoms);
    return this.#leaveAvoidance(avoidance);
  }

  /** Fewer calls fare no better, so load is not the cause: this is how things are now. */
  #acceptAsBaseline(window: SampleWindow, symptoms: OverloadSymptoms): void {
    const baseline = this.#baseline;
    this.#windowsBelowLimit = 0;
    if (symptoms._failing) baseline._replaceFaults(window);
    if (baseline._rise(window) < MIN_LATENCY_CHANGE) return;
    baseline._replaceLatency(window);
    this.#detector._tolerate(baseline._latency._mean + baseline._tolerance);
  }

  /** Ends a hold, and gives the limit to go on with. */
  #leaveAvoidance(avoidance: CongestionAvoidance): number {
    this.#avoidance = undefined;
    this.#maxGrowth = GROWTH_AFTER_OVERLOAD;
    return Math.max(this.#limit, avoidance._onset._limit);
  }
}
