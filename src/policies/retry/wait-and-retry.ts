import {
  allows,
  BOOLEAN,
  CALLBACK,
  check,
  checkOptions,
  DURATION,
  either,
  errorOrValue,
  factory,
  getAttribute,
  ignore,
  isLocalRejection,
  isThenable,
  latestAttempt,
  oneOf,
  recordFault,
  resolveOption,
  shorthand,
  toCallContext,
  type Awaitable,
  type Fixed,
  type Outcome,
  type Policy,
  type Rule,
  type SettingRules,
  type Settings,
} from '../../engine/index.js';
import { quotaResetOf } from '../../faults/rate-limit-reset.js';
import { retryAfterOf } from '../../faults/retry-after.js';
import { FAILOVER_HINT } from '../shared/failover-hint.js';
import { exponentialBackoff, type BackoffInput } from './backoff.js';
import {
  RETRY_HINTS,
  RETRY_RULES,
  RetryPolicy,
  type RetryDecision,
  type RetryOptions,
} from './retry.js';

export interface WaitAndRetryOptions<T = unknown> extends RetryOptions<T> {
  /**
   * The wait before each retry: a number, a function, or a list. A list's length is the default for
   * `retries`, and its last wait repeats. Default: `exponentialBackoff()`.
   */
  delayMs?: number | readonly number[] | ((input: BackoffInput<NoInfer<T>>) => number);
  /**
   * Whether to wait as a server asks, by `Retry-After` or a spent quota's reset, or as an error's
   * `retryAfterMs` does. From the second retry on, a server that asks for under 100 ms gets at
   * least the backoff. A function, which may be async, reads the wait its own way, in milliseconds.
   * Default: true.
   */
  retryAfter?: boolean | ((outcome: Outcome<NoInfer<T>>) => Awaitable<number | undefined>);
  /** Longest server-requested wait to accept; past it the call gives up. Default: 60,000. */
  maxRetryAfterMs?: number;
}

type WaitSettings = Required<
  Pick<WaitAndRetryOptions, 'delayMs' | 'retryAfter' | 'maxRetryAfterMs'>
>;

const KIND = 'waitAndRetry';

const LIST: Rule = [
  'a list of them',
  (value) => Array.isArray(value) && Array.from(value).every((ms) => allows(DURATION, ms)),
];
const REQUESTED_WAIT = either(DURATION, oneOf(undefined));

/**
 * From the second retry on, a server that asks for less than this gets the backoff too. Otherwise
 * `Retry-After: 0` would make the retries hammer it.
 */
const MIN_REPEATED_WAIT_MS = 100;

/** Tries again after a wait, and never sooner than the server asked. A number is its `retries`. */
export const waitAndRetry: <T = unknown>(
  options?: number | WaitAndRetryOptions<T>,
) => Policy<Fixed<T>> = /* @__PURE__ */ factory(function waitAndRetry(
  options: unknown = {},
  ...extra: unknown[]
): Policy {
  const given = shorthand(KIND, 'retries', options as number | WaitAndRetryOptions, extra);
  checkOptions(
    KIND,
    given,
    {
      ...RETRY_RULES,
      delayMs: either(either(DURATION, LIST), CALLBACK),
      retryAfter: either(BOOLEAN, CALLBACK),
      maxRetryAfterMs: DURATION,
    },
    RETRY_HINTS,
  );
  return new WaitAndRetryPolicy(given);
});

class WaitAndRetryPolicy extends RetryPolicy {
  declare readonly _settings: RetryPolicy['_settings'] & WaitSettings;

  constructor(options: WaitAndRetryOptions) {
    const { delayMs = exponentialBackoff(), retryAfter = true, maxRetryAfterMs = 60_000 } = options;
    const list = typeof delayMs === 'object' ? [...delayMs] : undefined;
    super(
      KIND,
      { ...options, retries: options.retries ?? list?.length },
      { delayMs: list ?? delayMs, retryAfter, maxRetryAfterMs },
    );
  }

  override _settingRules(): SettingRules {
    return { ...super._settingRules(), delayMs: { _takes: 'backoff' } };
  }

  override _configure(settings: Settings): () => void {
    // Called only for its checks.
    waitAndRetry(settings);
    return ignore;
  }

  protected override _nextDelay(input: BackoffInput): Awaitable<RetryDecision> {
    const settings = this._settings;
    const { retryAfter } = settings;
    if (retryAfter === true) return chooseDelay(settings, input, retryAfterMsFor(settings, input));
    const requested = retryAfter ? retryAfter(input.outcome) : undefined;
    const choose = (retryAfterMs: number | undefined): RetryDecision => {
      check(KIND, 'the result of retryAfter', retryAfterMs, REQUESTED_WAIT);
      return chooseDelay(settings, input, retryAfterMs);
    };
    return isThenable(requested) ? requested.then(choose) : choose(requested);
  }
}

/**
 * The wait before the next attempt, or the reason to give up.
 *
 * - If the server asked for a wait (`retryAfterMs`), that is used instead of the backoff. If it is
 *   too long, the call gives up.
 * - From the second retry on, a requested wait under `MIN_REPEATED_WAIT_MS` is only a lower bound,
 *   and the next rule applies too.
 * - Otherwise the wait is the backoff, or the time until a spent quota is reset if that is longer.
 *   A reset is only a hint, so one that is too far away is ignored.
 */
function chooseDelay(
  settings: WaitSettings,
  input: BackoffInput,
  retryAfterMs: number | undefined,
): RetryDecision {
  const { delayMs, retryAfter, maxRetryAfterMs } = settings;
  const { attempt, outcome, context } = input;
  const quotaReset = retryAfter === true ? quotaResetOf(outcome) : 0;
  if (quotaReset === 'do-not-retry') return 'retry-after';
  if (retryAfterMs !== undefined) {
    recordRetryAfter(input, retryAfterMs);
    if (retryAfterMs > maxRetryAfterMs || retryAfterMs === Infinity) return 'retry-after';
    // The wait in one of our own rejections is exact, however short it is.
    const mayHammer =
      attempt > 1 &&
      retryAfterMs < MIN_REPEATED_WAIT_MS &&
      !isLocalRejection(errorOrValue(outcome));
    if (!mayHammer) return retryAfterMs;
  }
  const backoffMs =
    typeof delayMs === 'object'
      ? (delayMs[attempt - 1] ?? delayMs.at(-1) ?? 0)
      : resolveOption(KIND, 'delayMs', delayMs, input, DURATION);
  const canWaitForReset = quotaReset <= maxRetryAfterMs && quotaReset < context.remainingMs;
  return Math.max(backoffMs, retryAfterMs ?? 0, canWaitForReset ? quotaReset : 0);
}

/** Lets `explain` tell a wait that was asked for from a backoff. */
function recordRetryAfter(input: BackoffInput, retryAfterMs: number): void {
  const context = toCallContext(input.context);
  const attempt = latestAttempt(recordFault(context, input.outcome), context);
  if (attempt) attempt._retryAfterMs = retryAfterMs;
}

/** The wait that the outcome asks for. If it came out of a failover, the failover decides. */
function retryAfterMsFor(
  { retries, maxRetryAfterMs }: WaitAndRetryPolicy['_settings'],
  { attempt, outcome, context }: BackoffInput,
): number | undefined {
  const retryAfterMs = retryAfterOf(outcome);
  const hint = getAttribute(toCallContext(context), FAILOVER_HINT);
  if (!hint || hint._errorOrValue !== errorOrValue(outcome)) return retryAfterMs;
  const maxMs = Math.min(maxRetryAfterMs, context.remainingMs);
  return hint._waitMs(retryAfterMs, maxMs, attempt < retries);
}
