import { getAttribute } from '../../engine/call-attributes.js';
import { toCallContext } from '../../engine/call.js';
import { isLocalRejection } from '../../engine/errors.js';
import {
  allows,
  BOOLEAN,
  check,
  checkOptions,
  DURATION,
  either,
  FUNCTION,
  oneOf,
  resolveOption,
  type Rule,
} from '../../engine/options.js';
import { errorOrValue, isThenable, type Awaitable, type Outcome } from '../../engine/outcome.js';
import type { Fixed, Policy } from '../../engine/policy.js';
import { quotaResetOf } from '../../faults/rate-limit-reset.js';
import { retryAfterOf } from '../../faults/retry-after.js';
import { ELSEWHERE } from '../shared/elsewhere.js';
import { exponentialBackoff, type BackoffInput } from './backoff.js';
import { RETRY_RULES, RetryPolicy, type Plan, type RetryOptions } from './retry.js';

export interface WaitAndRetryOptions<T = unknown> extends RetryOptions<T> {
  /**
   * The wait before each retry: a number, a function, or a list. A list's length is the default for
   * `retries`, and its last wait repeats. Default: `exponentialBackoff()`.
   */
  delayMs?: number | readonly number[] | ((input: BackoffInput<NoInfer<T>>) => number);
  /**
   * Whether to wait as a server asks, by `Retry-After` or a spent quota's reset, or as an error's
   * `retryAfterMs` does. A function, which may be async, reads the wait its own way, in
   * milliseconds. Default: true.
   */
  retryAfter?: boolean | ((outcome: Outcome<NoInfer<T>>) => Awaitable<number | undefined>);
  /** Longest server-requested wait to accept; past it the call gives up. Default: 60,000. */
  maxRetryAfterMs?: number;
}

type Settings = Required<Pick<WaitAndRetryOptions, 'delayMs' | 'retryAfter' | 'maxRetryAfterMs'>>;

const KIND = 'waitAndRetry';

const LIST: Rule = [
  'a list of them',
  (value) => Array.isArray(value) && Array.from(value).every((ms) => allows(DURATION, ms)),
];
const ORDER = either(DURATION, oneOf(undefined));

/** A server that keeps asking for less than this gets the backoff, or it would be hammered. */
const NO_PAUSE_MS = 100;

/** Tries again after a wait, and never sooner than the server asked. */
export function waitAndRetry<T = unknown>(options: WaitAndRetryOptions<T> = {}): Policy<Fixed<T>> {
  const given = options as WaitAndRetryOptions;
  checkOptions(KIND, given, {
    ...RETRY_RULES,
    delayMs: either(either(DURATION, LIST), FUNCTION),
    retryAfter: either(BOOLEAN, FUNCTION),
    maxRetryAfterMs: DURATION,
  });
  const { delayMs = exponentialBackoff(), retryAfter = true, maxRetryAfterMs = 60_000 } = given;
  const list = typeof delayMs === 'object' ? [...delayMs] : undefined;
  const policy: RetryPolicy = new RetryPolicy(
    KIND,
    { ...given, retries: given.retries ?? list?.length },
    (input) => pace(policy._settings as object as Settings, input),
    { delayMs: list ?? delayMs, retryAfter, maxRetryAfterMs },
  );
  return policy;
}

function pace(settings: Settings, input: BackoffInput): Awaitable<Plan> {
  const { retryAfter } = settings;
  if (retryAfter === true) return plan(settings, input, orderFor(input));
  const order = retryAfter ? retryAfter(input.outcome) : undefined;
  const follow = (orderMs: number | undefined): Plan =>
    plan(settings, input, check(KIND, 'the result of retryAfter', orderMs, ORDER));
  return isThenable(order) ? order.then(follow) : follow(order);
}

/** The wait that the outcome asks for, unless the call can go elsewhere before that is over. */
function orderFor({ outcome, context }: BackoffInput): number | undefined {
  const orderMs = retryAfterOf(outcome);
  const elsewhere = getAttribute(toCallContext(context), ELSEWHERE);
  if (!orderMs || !elsewhere || elsewhere._payload !== errorOrValue(outcome)) return orderMs;
  return elsewhere._inMs ? Math.min(orderMs, elsewhere._inMs) : undefined;
}

/** `orderMs` is the wait that was asked for, if any. */
function plan(settings: Settings, input: BackoffInput, orderMs: number | undefined): Plan {
  const { delayMs, retryAfter, maxRetryAfterMs } = settings;
  const { attempt, outcome, context } = input;
  const advice = retryAfter === true ? quotaResetOf(outcome) : 0;
  if (advice === 'never') return 'retry-after';
  if (orderMs !== undefined) {
    if (orderMs > maxRetryAfterMs || orderMs === Infinity) return 'retry-after';
    const mayHammer =
      attempt > 1 && orderMs < NO_PAUSE_MS && !isLocalRejection(errorOrValue(outcome));
    if (!mayHammer) return orderMs;
  }
  const backoffMs =
    typeof delayMs === 'object'
      ? (delayMs[attempt - 1] ?? delayMs.at(-1) ?? 0)
      : resolveOption(KIND, 'delayMs', delayMs, input, DURATION);
  const canFollowAdvice = advice <= maxRetryAfterMs && advice < context.remainingMs;
  return Math.max(backoffMs, orderMs ?? 0, canFollowAdvice ? advice : 0);
}
