import {
  check,
  checkOptions,
  DURATION,
  now,
  numberRule,
  objectWithMethod,
  PERIOD,
  SIZE,
  type PartKinds,
} from '../../engine/index.js';
import { RollingWindow, type Bucket } from '../shared/rolling-window.js';
import { InFlightCorrection, type ExceedsThreshold } from './in-flight-correction.js';

/** The rule for when a circuit opens. It holds no state, so breakers can share one. */
export interface Trip {
  readonly kind: 'consecutiveFailures' | 'failureRate';
}

/** One breaker's count of recent calls. */
export interface FailureCounter {
  /**
   * Counts calls and the failures among them, made at `at` or now. True if the circuit should open.
   */
  _add(calls: number, failures: number, at?: number): boolean;
  /** Its counts, oldest first. Adding them to a new counter gives that the same state. */
  _history(): Bucket[];
  /** Set if it corrects for calls that are still running. */
  _inFlight?: InFlightCorrection;
  /** For `failingForMs`: when it last counted a failure, and how many since the last success. */
  _streak?: readonly [at: number, failures: number] | undefined;
}

/** A trip as a breaker uses it. */
export interface TripRule extends Trip {
  readonly _settings: { kind: Trip['kind']; failures?: number } & FailureRateOptions;
  _newCounter(): FailureCounter;
}

export const TRIP = objectWithMethod(
  'consecutiveFailures() or failureRate()',
  (value: Partial<TripRule>) => value._newCounter,
);

const tripRule = (settings: TripRule['_settings'], newCounter: () => FailureCounter): TripRule => ({
  kind: settings.kind,
  _settings: settings,
  _newCounter: newCounter,
});

/** Opens after this many failures in a row. Default: 5. */
export function consecutiveFailures(count = 5): Trip {
  const kind = 'consecutiveFailures';
  return tripRule({ kind, failures: check(kind, 'the count', count, SIZE) }, () => {
    let streak = 0;
    return {
      _add(calls, failures) {
        const anySucceeded = failures < calls;
        streak = anySucceeded ? 0 : streak + failures;
        return streak >= count;
      },
      _history: () => (streak ? [[now(), streak, streak]] : []),
    };
  });
}

export interface FailureRateOptions {
  /** The share of failed calls at or above which the circuit opens. Default: 0.5. */
  threshold?: number;
  /** With fewer calls in the window it stays closed. Default: 20, or `windowCalls` if less. */
  minimumCalls?: number;
  /** Counts the calls of this recent span. Default: 30,000. */
  windowMs?: number;
  /** Counts this many recent calls instead, however old. */
  windowCalls?: number;
  /** A call that takes this long counts as failed. Default: none. */
  slowCallMs?: number;
  /**
   * For traffic too light to reach `minimumCalls`: also opens once every call has failed for this
   * long. That takes eight failures in a row, each at least a seventh of this time after the last.
   * Default: none.
   */
  failingForMs?: number;
}

/**
 * Opens when too large a share of recent calls failed. In a burst it waits up to 10 s for the calls
 * that are still running, since failures usually return first.
 */
export function failureRate(options: FailureRateOptions = {}): Trip {
  const kind = 'failureRate';
  checkOptions(
    kind,
    options,
    {
      threshold: numberRule('above 0 and at most 1', (n) => n > 0 && n <= 1),
      minimumCalls: SIZE,
      windowMs: PERIOD,
      windowCalls: SIZE,
      slowCallMs: PERIOD,
      failingForMs: DURATION,
    },
    {
      'threshold (a fraction)': /^(failure(Ratio|Threshold)|errorThresholdPercentage)$/i,
      minimumCalls: /^(minimum(Throughput|NumberOfCalls)|volumeThreshold)$/i,
      windowMs: /^((sampling)?Duration|rollingCountTimeout)$/i,
    },
  );
  const { threshold = 0.5, windowCalls, slowCallMs, failingForMs } = options;
  const { minimumCalls = Math.min(20, windowCalls ?? 20) } = options;
  const { windowMs = windowCalls ? undefined : 30_000 } = options;
  if (windowCalls) {
    if (windowMs) throw new TypeError(`${kind}: give windowMs or windowCalls, not both`);
    const reachable = numberRule(`at most windowCalls (${windowCalls})`, (n) => n <= windowCalls);
    check(kind, 'minimumCalls', minimumCalls, reachable);
  }
  const exceedsThreshold = (calls: number, failures: number): boolean =>
    calls >= minimumCalls && failures / calls >= threshold;
  const settings = { threshold, minimumCalls, windowMs, windowCalls, slowCallMs, failingForMs };
  return tripRule({ kind, ...settings }, () => {
    const inFlight = new InFlightCorrection(exceedsThreshold, windowMs);
    const shouldOpen: ExceedsThreshold = (calls, failures) => inFlight._shouldOpen(calls, failures);
    const rate = windowCalls
      ? countBasedWindow(windowCalls, shouldOpen)
      : timeBasedWindow(windowMs as number, shouldOpen);
    const counter = failingForMs === undefined ? rate : orLongStreak(rate, failingForMs);
    counter._inFlight = inFlight;
    return counter;
  });
}

/** How `reconfigure` builds a trip from its description. */
export const TRIP_KINDS: PartKinds = {
  consecutiveFailures: {
    _make(fields: { failures?: number }) {
      checkOptions('consecutiveFailures', fields, { failures: SIZE });
      return consecutiveFailures(fields.failures);
    },
  },
  failureRate: {
    _make: failureRate,
    _optional: ['slowCallMs', 'windowCalls', 'windowMs'],
    _exclusive: ['windowCalls', 'windowMs'],
  },
};

/** This many failures in a row are no accident, even where one call in ten fails. */
const STREAK = 8;

/**
 * Adds `failingForMs` to a counter. It needs `STREAK` failures with no success between, spread over
 * that time. Failures that come close together count as one, so a short blip opens nothing.
 */
function orLongStreak(rate: FailureCounter, failingForMs: number): FailureCounter {
  return {
    _streak: undefined,
    _add(calls, failures, at = now()) {
      if (failures < calls) this._streak = undefined;
      else {
        const [countedAt, length] = this._streak ?? [-Infinity, 0];
        if (at - countedAt >= failingForMs / (STREAK - 1)) this._streak = [at, length + 1];
      }
      return rate._add(calls, failures, at) || (this._streak?.[1] ?? 0) >= STREAK;
    },
    _history: () => rate._history(),
  };
}

/** Counts the calls of the last `windowMs`. resilience4j calls this a time-based sliding window. */
function timeBasedWindow(windowMs: number, shouldOpen: ExceedsThreshold): FailureCounter {
  const window = new RollingWindow(windowMs);
  return {
    _add(calls, failures, at = now()) {
      window._add(at, calls, failures);
      return shouldOpen(window._total, window._marked);
    },
    _history: () => window._buckets,
  };
}

/**
 * Counts the last `size` calls, in a ring buffer. resilience4j calls this a count-based sliding
 * window. It suits light or uneven traffic, which may never fill a span of time.
 */
function countBasedWindow(size: number, shouldOpen: ExceedsThreshold): FailureCounter {
  /** Holds 1 for a failure and 0 for a success. */
  const ring: number[] = [];
  let oldest = 0;
  let failed = 0;
  return {
    _add(calls, failures) {
      for (let i = Math.min(calls, size); i > 0; i--) {
        const mark = +(i <= failures);
        failed += mark - (ring[oldest] ?? 0);
        ring[oldest] = mark;
        oldest = (oldest + 1) % size;
      }
      return shouldOpen(ring.length, failed);
    },
    _history: () =>
      [...ring.slice(oldest), ...ring.slice(0, oldest)].map((mark) => [now(), 1, mark]),
  };
}
