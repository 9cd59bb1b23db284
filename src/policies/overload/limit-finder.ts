// How `adaptiveBulkhead` finds its limit.
//
// This is delay-based congestion control, in the family of TCP Vegas and Netflix's concurrency
// limits: latency above the dependency's unloaded latency is taken to be a queue. It also reacts to
// faults, and it asks for statistical evidence before it cuts, because a needless cut rejects calls
// that a healthy dependency would have served.
//
// Calls are grouped into sample windows. Each window is compared with a `Baseline`, which holds the
// latency and the fault rate of the dependency when it is not overloaded. There are two states:
//
// - Normal. The limit only grows, call by call, and stays ahead of demand. Windows update the
//   baseline, until the `OverloadDetector` finds one too slow or too faulty.
// - Congestion avoidance. `CongestionAvoidance` sets the limit after each window. The state ends
//   when the dependency has recovered, or when cuts have proved futile, in which case the worse
//   behaviour becomes the baseline. Either way, the limit returns to at least its earlier value.
//
// Here and in limit/, a latency is `log(1 + ms)`, so a difference of latencies stands for a ratio.
// There are no timers: everything happens as a call starts, ends or is rejected.
import { Baseline, MIN_LATENCY_CHANGE } from './limit/baseline.js';
import { CongestionAvoidance } from './limit/congestion-avoidance.js';
import { OverloadDetector, type OverloadSymptoms } from './limit/overload-detector.js';
import { SampleWindow, type CallResult } from './limit/sample-window.js';
import { TrafficMonitor } from './limit/traffic-monitor.js';

/** In the normal state, the limit is kept at this multiple of the demand. */
const HEADROOM = 1.5;
/** One timely response can raise the limit to at most this multiple of its call's concurrency. */
const MAX_GROWTH = 8;
/** That multiple just after an overload. It regains 1 with each window that is below the limit. */
const GROWTH_AFTER_OVERLOAD = 2;
/** During congestion avoidance, a burst with no unusual faults multiplies the limit by this. */
const BURST_RECOVERY_FACTOR = 4;
/** How many responses in a row end an outage. */
const RESPONSES_TO_END_OUTAGE = 5;
/** The minimum size of a sample window, unless a `CutExperiment` sets its own. */
const MIN_WINDOW_CALLS = 20;
/** The baseline is trusted once this many windows have stayed below the limit. */
const WINDOWS_TO_TRUST_BASELINE = 5;
/**
 * This many windows in a row at the limit, with raised latency, start congestion avoidance even
 * though the detector has found no overload.
 */
const MAX_QUEUEING_WINDOWS = 5;

/** What was true when a call started. The caller passes it back when the call ends. */
export interface AdmittedCall {
  /** How many calls were in flight, including this one. */
  readonly _concurrency: number;
  /** How many calls had been rejected so far. */
  readonly _rejections: number;
  /** The sample window that the call belongs to, if one was open. */
  readonly _window: SampleWindow | undefined;
}

/** Works out a concurrency limit from the starts, ends and rejections of calls. */
export class LimitFinder {
  readonly #baseline = new Baseline();
  readonly #traffic = new TrafficMonitor();
  readonly #detector = new OverloadDetector(this.#baseline, this.#traffic);
  /** The limit is kept as a fraction, so that small steps add up. */
  #limit: number;
  /** Set during congestion avoidance, and unset in the normal state. */
  #avoidance: CongestionAvoidance | undefined;
  #window = this.#newWindow();
  /** Takes the calls that start while `#window` is full and is waiting for its own calls to end. */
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

  /** Records a call that the bulkhead rejected. */
  _onRejection(at: number): void {
    this.#traffic._onRejection(at);
  }

  /** Records the start of a call. `concurrency` is the number in flight, including this call. */
  _onStart(at: number, concurrency: number): AdmittedCall {
    this.#traffic._onStart(at);
    const window = this.#windowForNewCall();
    window?._onStart(concurrency);
    this.#endWindowIfOverloaded();
    const rejections = this.#traffic._rejections;
    return { _concurrency: concurrency, _rejections: rejections, _window: window };
  }

  /** Records the end of a call, whose service time was `ms`. */
  _onEnd(call: AdmittedCall, at: number, ms: number, callResult: CallResult): void {
    const responded = callResult === 'success' || callResult === 'other-error';
    this.#traffic._onEnd(at, responded);
    // Adding 1 ms keeps zeros from a coarse clock, and jitter below a millisecond, from looking
    // like large ratios.
    const latency = Math.log1p(Math.max(0, ms));
    const usual = this.#baseline._isKnown ? this.#baseline._latency : this.#window._latency;
    const late = usual._count > 0 && latency > usual._mean + this.#baseline._tolerance;
    // Lateness is overlooked in a burst after an idle time, which may have met a cold server.
    const timely = usual._count > 1 && (!late || this.#traffic._burst);
    if (responded && timely && !this.#avoidance) this.#growWithDemand(call, callResult);
    // For a call that failed or was cancelled, the time is only a lower bound on the latency. So it
    // is used only if it is already late.
    this.#addSample(call, responded || late ? latency : undefined, callResult);
    if (!this.#traffic._running) this.#endWindowIfOverloaded();
    if (this.#avoidance) this.#recoverEarly(this.#avoidance);
  }

  #setLimit(limit: number): void {
    this.#limit = Math.min(this._bounds.max, Math.max(this._bounds.min, limit));
  }

  /**
   * Raises the limit after a timely response. The demand is the call's concurrency plus the calls
   * that were rejected while it ran, for which the dependency is assumed to have had room too.
   */
  #growWithDemand(call: AdmittedCall, callResult: CallResult): void {
    const rejected = this.#traffic._rejections - call._rejections;
    // An error may be fast only because the dependency did little work, so it raises the limit only
    // if calls are being rejected.
    if (callResult === 'other-error' && !rejected) return;
    const demand = call._concurrency + rejected;
    const wanted = Math.min(HEADROOM * demand, this.#maxGrowth * call._concurrency);
    // Without a minimum step, rising demand would emit a `limit-change` event for every call.
    if (wanted > 1.1 * this.#limit) this.#setLimit(wanted);
  }

  /**
   * At a low limit, or with few calls, windows take too long to show a recovery. So there are two
   * shortcuts: several responses in a row end an outage, and a burst that ends with no more faults
   * than usual multiplies the limit.
   */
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
    // In congestion avoidance each window changes the limit. The next window must show the effect
    // of that change, so it takes no calls that start before it.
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
    // If the fault rate is unclear, the window reopens for more calls. Otherwise, by chance, some
    // windows would cause a cut and others would end the `CutExperiment`, which would never find
    // out that cuts are futile.
    if (this.#avoidance && window._isComplete && this.#baseline._isFaultRateUnclear(window)) {
      window._minCalls = window._started + MIN_WINDOW_CALLS;
    }
    while (this.#window._isComplete) this.#endWindow();
  }

  /**
   * Ends the window early if it already proves an overload, so that no more calls are let into it.
   * This is skipped during a cut experiment or a probe, which must compare complete windows.
   */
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

  /**
   * Handles a window in the normal state: it starts congestion avoidance or updates the baseline.
   */
  #learnOrEnterAvoidance(window: SampleWindow, symptoms: OverloadSymptoms): void {
    const baseline = this.#baseline;
    const full = window._reached(this.#limit);
    // If the dependency was overloaded from the start, the baseline includes its queue and is too
    // high for the detector to notice. A smaller rise that persists at the limit is the only sign.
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
    // At the limit, a rise in latency is more likely to be a queue than a real change in the
    // dependency, so the baseline accepts less of it.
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

  /**
   * Cutting the limit did not help, so our load is not the cause. The window's faults and latency
   * become the baseline.
   */
  #acceptAsBaseline(window: SampleWindow, symptoms: OverloadSymptoms): void {
    const baseline = this.#baseline;
    this.#windowsBelowLimit = 0;
    if (symptoms._failing) baseline._replaceFaults(window);
    if (baseline._rise(window) < MIN_LATENCY_CHANGE) return;
    baseline._replaceLatency(window);
    this.#detector._tolerate(baseline._latency._mean + baseline._tolerance);
  }

  /** Returns to the normal state, and returns the limit to go on with. */
  #leaveAvoidance(avoidance: CongestionAvoidance): number {
    this.#avoidance = undefined;
    this.#maxGrowth = GROWTH_AFTER_OVERLOAD;
    return Math.max(this.#limit, avoidance._onset._limit);
  }
}
