import {
  checkOptions,
  DURATION,
  factory,
  FINITE,
  FRACTION,
  FUNCTION,
  getProperty,
  numberRule,
  oneOf,
  resolveOption,
  type Context,
  type Outcome,
  type PartKinds,
  type Rules,
} from '../../engine/index.js';

/** What a backoff computes a wait from. */
export interface BackoffInput<T = unknown> {
  /** The attempt that just failed, from 1. For a breaker: which break in a row this is. */
  readonly attempt: number;
  /** The wait before this one, or 0. */
  readonly previousDelayMs: number;
  readonly outcome: Outcome<T>;
  readonly context: Context;
}

/** Gives a wait in milliseconds. The built-in ones need only `attempt` and `previousDelayMs`. */
export type Backoff = (input: { attempt: number; previousDelayMs?: number }) => number;

export interface LinearBackoffOptions {
  /** The first wait, before jitter. Default: 200. */
  baseMs?: number;
  /** No wait is longer. May be `Infinity`. Default: 30,000. */
  maxMs?: number;
  /**
   * How to spread the waits of clients that failed together. `'full'` picks from 0 to the wait,
   * `'equal'` from its upper half, and `'decorrelated'` from `baseMs` to three times the previous
   * wait. Default: `'full'`.
   */
  jitter?: 'none' | 'full' | 'equal' | 'decorrelated';
  /** Gives numbers from 0 to 1. Default: `Math.random`. */
  random?: () => number;
}

export interface ExponentialBackoffOptions extends LinearBackoffOptions {
  /** Each wait is this many times the last, before jitter. Default: 2. */
  factor?: number;
}

const RULES: Rules<LinearBackoffOptions> = {
  baseMs: FINITE,
  maxMs: DURATION,
  jitter: oneOf('none', 'full', 'equal', 'decorrelated'),
  random: FUNCTION,
};

/** Waits `baseMs`, then `factor` times as long after each failure. */
export const exponentialBackoff = /* @__PURE__ */ factory(function exponentialBackoff(
  options: ExponentialBackoffOptions = {},
): Backoff {
  const kind = 'exponentialBackoff';
  checkOptions(kind, options, { ...RULES, factor: numberRule('a number >= 1', (n) => n >= 1) });
  const { factor = 2 } = options;
  return backoff(kind, options, (attempt) => factor ** (attempt - 1), factor);
});

/** Waits `baseMs`, then `baseMs` longer after each failure. */
export const linearBackoff = /* @__PURE__ */ factory(function linearBackoff(
  options: LinearBackoffOptions = {},
): Backoff {
  checkOptions('linearBackoff', options, RULES);
  return backoff('linearBackoff', options, (attempt) => attempt);
});

/**
 * Capped backoff with jitter. The wait grows with each failure, up to `maxMs`, so that a long
 * outage gets ever fewer retries. Jitter then randomises it, or else clients that failed together
 * would all retry together. The three kinds go by the names that AWS gave them: full, equal and
 * decorrelated jitter. Full jitter is the default, since it spreads the retries over the whole
 * wait. The function keeps no state, so one backoff serves any number of calls.
 */
function backoff(
  kind: string,
  { baseMs = 200, maxMs = 30_000, jitter = 'full', random }: LinearBackoffOptions,
  multiple: (attempt: number) => number,
  factor?: number,
): Backoff {
  // The growth reaches Infinity in the end, and zero times Infinity is NaN.
  const longest = Math.min(maxMs, Number.MAX_VALUE);
  const compute: Backoff = ({ attempt, previousDelayMs = 0 }) => {
    const wait = baseMs === 0 ? 0 : Math.min(longest, baseMs * multiple(attempt));
    if (jitter === 'none') return wait;
    const share = resolveOption(kind, 'random', random ?? Math.random, undefined, FRACTION);
    if (jitter === 'full') return wait * share;
    if (jitter === 'equal') return (wait / 2) * (1 + share);
    const previous = Math.max(baseMs, Math.min(longest, previousDelayMs));
    return Math.min(longest, baseMs + share * previous * 3 - share * baseMs);
  };
  // `describe()` and `reconfigure` read these.
  return Object.assign(compute, {
    _settings: { kind, baseMs, factor, maxMs, jitter },
    _random: random,
  });
}

/**
 * A description does not show `random`, so a new backoff takes that of the one that it replaces.
 */
function withRandomOf(replaced: unknown, fields: object): LinearBackoffOptions {
  const random = getProperty(replaced, '_random') as LinearBackoffOptions['random'];
  return { random, ...fields };
}

/** How `reconfigure` builds a backoff from its description. */
export const BACKOFF_KINDS: PartKinds = {
  exponentialBackoff: {
    _make: (fields, replaced) => exponentialBackoff(withRandomOf(replaced, fields)),
  },
  linearBackoff: { _make: (fields, replaced) => linearBackoff(withRandomOf(replaced, fields)) },
};
