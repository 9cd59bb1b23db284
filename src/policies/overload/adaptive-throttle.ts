import {
  allErrorsExcept,
  BOOLEAN,
  checkOptions,
  failurePredicateOf,
  FRACTION,
  FUNCTION,
  isLocalRejection,
  MATCHER,
  now,
  numberRule,
  PERIOD,
  resolveOption,
  SIZE,
  StatefulPolicy,
  STRING,
  ThrottleRejectedError,
  type CallContext,
  type Fixed,
  type Hook,
  type Matcher,
  type Next,
  type Policy,
  type PolicyOptions,
  type RejectedEvent,
  type Settings,
} from '../../engine/index.js';
import { runAndRecord, type RecordOutcome } from '../shared/outcome-recorder.js';
import { RollingWindow } from '../shared/rolling-window.js';

export interface AdaptiveThrottleOptions<T = unknown> extends PolicyOptions {
  /** How many calls to send for each that the dependency accepts. Default: 2. */
  multiplier?: number;
  /** Nothing is shed while the window holds fewer calls. Default: 20. */
  minimumCalls?: number;
  /** How long a call counts. Default: 30,000. */
  windowMs?: number;
  /** The largest share of calls to shed; the rest find out about a recovery. Default: 0.9. */
  maxRejectionRate?: number;
  /** Which outcomes are refusals by the dependency. Default: every error but a local rejection. */
  handle?: Matcher<T>;
  /** Gives numbers from 0 to 1. Default: `Math.random`. */
  random?: () => number;
  /** Reports the calls that it would shed, and runs them. Default: false. */
  observeOnly?: boolean;
  /** Called for each call that is shed. */
  onRejected?: Hook<RejectedEvent>;
}

export interface AdaptiveThrottle<in T = unknown> extends Policy<T> {
  /** The chance that the next call is shed, from 0 to `maxRejectionRate`. */
  readonly rejectionRate: number;
}

const KIND = 'adaptiveThrottle';

/** Sheds calls with a `ThrottleRejectedError`, in proportion to what the dependency refuses. */
export function adaptiveThrottle<T = unknown>(
  options: AdaptiveThrottleOptions<T> = {},
): AdaptiveThrottle<Fixed<T>> {
  checkOptions(KIND, options, {
    name: STRING,
    multiplier: numberRule('a finite number > 1', (n) => n > 1 && n < Infinity),
    minimumCalls: SIZE,
    windowMs: PERIOD,
    maxRejectionRate: FRACTION,
    handle: MATCHER,
    random: FUNCTION,
    observeOnly: BOOLEAN,
    onRejected: FUNCTION,
  });
  return new ThrottlePolicy(options as AdaptiveThrottleOptions);
}

/** The share of the window whose refusals tell whether the trouble goes on. */
const RECENT_SHARE = 0.2;

class ThrottlePolicy extends StatefulPolicy implements AdaptiveThrottle {
  declare readonly _settings: {
    multiplier: number;
    minimumCalls: number;
    windowMs: number;
    maxRejectionRate: number;
    observeOnly: boolean | undefined;
  };
  /** Calls that ended or were shed, the accepted ones marked. */
  #calls: RollingWindow;
  /** The latest calls that ended, the refused ones marked. */
  #recent: RollingWindow;
  /** Calls that were sent, with a mark for each that ended. */
  #sent: RollingWindow;
  readonly #random: AdaptiveThrottleOptions['random'];
  readonly #onRejected: AdaptiveThrottleOptions['onRejected'];

  constructor(options: AdaptiveThrottleOptions) {
    const { multiplier = 2, minimumCalls = 20, windowMs = 30_000 } = options;
    const { name, maxRejectionRate = 0.9, handle, observeOnly } = options;
    super(
      KIND,
      name,
      { multiplier, minimumCalls, windowMs, maxRejectionRate, observeOnly },
      failurePredicateOf(handle, allErrorsExcept(isLocalRejection)),
    );
    this.#calls = new RollingWindow(windowMs);
    this.#recent = new RollingWindow(windowMs * RECENT_SHARE);
    this.#sent = new RollingWindow(windowMs);
    this.#random = options.random;
    this.#onRejected = options.onRejected;
  }

  get rejectionRate(): number {
    const { multiplier, minimumCalls, maxRejectionRate } = this._settings;
    const recent = this.#recent;
    if (!recent._marked) return 0;
    const at = now();
    this.#calls._expire(at);
    this.#sent._expire(at);
    recent._expire(at);
    if (this.#calls._total < minimumCalls || !recent._marked) return 0;
    // Refusals often end long before answers do, so a recent call counts as accepted until it ends.
    const pending = Math.max(0, this.#sent._total - this.#sent._marked);
    const calls = this.#calls._total + pending;
    const accepted = this.#calls._marked + pending;
    const excess = Math.max(0, calls - multiplier * accepted) / (calls + 1);
    // By itself that rule sheds for a window or two after a recovery, as shed calls count against
    // the dependency. This is 1 while it refuses the share that the rule aims at, and falls with it.
    const recentCap = recent._marked / recent._total / (1 - 1 / multiplier);
    return Math.min(maxRejectionRate, excess, recentCap);
  }

  override _state(): Record<string, unknown> {
    return { rejectionRate: this.rejectionRate };
  }

  override _configure(settings: Settings): () => void {
    adaptiveThrottle(settings);
    return () => this.#resizeWindows();
  }

  #resizeWindows(): void {
    const { windowMs } = this._settings;
    this.#calls = resized(this.#calls, windowMs);
    this.#recent = resized(this.#recent, windowMs * RECENT_SHARE);
    this.#sent = resized(this.#sent, windowMs);
  }

  _run(next: Next, context: CallContext): Promise<unknown> {
    const rate = this.rejectionRate;
    if (rate > 0 && this.#draw() < rate) return this.#shed(next, context, rate);
    this.#sent._add(now(), 1, 0);
    return runAndRecord(this, next, context, this.#record);
  }

  #draw(): number {
    return resolveOption(KIND, 'random', this.#random ?? Math.random, undefined, FRACTION);
  }

  #shed(next: Next, context: CallContext, rate: number): Promise<unknown> {
    const { _total: calls, _marked: accepted } = this.#calls;
    this.#calls._add(now(), 1, 0);
    const figures = `${accepted} of the last ${calls} were accepted`;
    const rejection = {
      _errorClass: ThrottleRejectedError,
      _reason: `shedding ${Math.ceil(rate * 100)}% of calls (${figures})`,
      _hook: this.#onRejected,
    };
    if (!this._settings.observeOnly) return this._reject(context, rejection);
    this._reportRejection(context, rejection);
    return next(context);
  }

  /** An error that is not handled, such as "not found", is still an answer: it was accepted. */
  readonly #record: RecordOutcome = (classification, outcome) => {
    const refused = classification === 'failure';
    const at = now();
    this.#sent._add(at, 0, 1);
    if (!outcome || (!refused && outcome.threw && isLocalRejection(outcome.error))) return;
    this.#calls._add(at, 1, refused ? 0 : 1);
    this.#recent._add(at, 1, refused ? 1 : 0);
  };
}

/** A window of another span, with the counts that have not expired from this one. */
function resized(window: RollingWindow, spanMs: number): RollingWindow {
  const copy = new RollingWindow(spanMs);
  window._expire(now());
  for (const bucket of window._buckets) copy._add(...bucket);
  return copy;
}
