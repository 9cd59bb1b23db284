// Turns a call's outcome into what the scheduler needs to know: whether the call was refused, how
// long to wait, and which quotas were advertised. The user's `read` overrides the built-in readers.
import {
  BOOLEAN,
  checkOptions,
  DURATION,
  isThenable,
  reportOnce,
  untilAborted,
  type Awaitable,
  type CallContext,
  type Outcome,
} from '../../../engine/index.js';
import {
  advertisedQuotasOf,
  quotaNameOf,
  type AdvertisedQuota,
  type QuotaName,
} from '../../../faults/rate-limit-headers.js';
import { responseInfoOf } from '../../../faults/response-info.js';
import { retryAfterOf } from '../../../faults/retry-after.js';
import { isRateLimited } from '../../../faults/throttling.js';

/**
 * What an outcome says about the server's quota, as returned by the `read` option. The built-in
 * reader supplies `refused`, `retryAfterMs` and the quota where they are left out.
 */
export interface QuotaReading {
  /**
   * Whether the server refused the call for being over its quota. Default: true if `retryAfterMs`
   * is given, and otherwise what the built-in reader finds.
   */
  refused?: boolean;
  /** How long all calls should wait after this refusal. */
  retryAfterMs?: number;
  /** How many more calls the quota allows. The fields below are ignored without this one. */
  remaining?: number;
  /** How long until the quota allows more calls. */
  resetMs?: number;
  /** How many calls the quota allows when none of it has been used. */
  limit?: number;
  /** The period that `limit` is for. */
  windowMs?: number;
}

/** Everything that the scheduler is told about an outcome. */
export interface ResponseSignals {
  readonly _refused: boolean;
  readonly _retryAfterMs: number | undefined;
  readonly _quotas: readonly AdvertisedQuota[];
  /** Set if the server said which of its quotas the call was charged to. */
  readonly _quotaName?: QuotaName | undefined;
  /**
   * Whether the call succeeded. If so, a spent quota that it does not mention has ceased to apply.
   */
  readonly _succeeded: boolean;
}

export const NO_SIGNALS: ResponseSignals = {
  _refused: false,
  _retryAfterMs: undefined,
  _quotas: [],
  _succeeded: false,
};

/**
 * Validates what `read` returned. Its numbers usually come from a server, so `null`, `NaN` and
 * negative values are treated as absent, not as mistakes.
 */
function checkReading(given: unknown): QuotaReading {
  if (given === undefined || given === null) return {};
  const isMeaningless = (value: unknown): boolean =>
    value === null || (typeof value === 'number' && !(value >= 0));
  const reading =
    typeof given === 'object'
      ? Object.fromEntries(Object.entries(given).filter(([, value]) => !isMeaningless(value)))
      : given;
  checkOptions<QuotaReading>('adaptiveRateLimit: the result of read', reading, {
    refused: BOOLEAN,
    retryAfterMs: DURATION,
    remaining: DURATION,
    resetMs: DURATION,
    limit: DURATION,
    windowMs: DURATION,
  });
  return reading;
}

function quotaIn({
  remaining,
  resetMs,
  limit,
  windowMs,
}: QuotaReading): AdvertisedQuota[] | undefined {
  if (remaining === undefined) return undefined;
  const finite = (n: number | undefined): number | undefined =>
    n && Math.min(n, Number.MAX_SAFE_INTEGER);
  return [
    {
      name: 'read',
      unit: 'requests',
      reset: 'next-window',
      remaining: finite(remaining) as number,
      resetMs: finite(resetMs),
      limit: finite(limit),
      windowMs: finite(windowMs),
    },
  ];
}

/** Reads an outcome with the built-in readers, except for what `custom` already says. */
function readOutcome(outcome: Outcome, custom: QuotaReading = {}): ResponseSignals {
  const response = responseInfoOf(outcome);
  const refused = custom.refused ?? (custom.retryAfterMs !== undefined || isRateLimited(outcome));
  const quotas = quotaIn(custom) ?? (response ? advertisedQuotasOf(response) : []);
  return {
    _refused: refused,
    _retryAfterMs: refused ? (custom.retryAfterMs ?? retryAfterOf(outcome)) : undefined,
    _quotas: quotas,
    _quotaName: response && (refused || quotas.length) ? quotaNameOf(response) : undefined,
    _succeeded: !refused && !outcome.threw && (response?.status ?? 200) < 400,
  };
}

/**
 * Reads an outcome, and never fails. If `read` fails, or the call is cancelled while `read` is
 * pending, only the built-in readers are used.
 */
export function readSignals(
  read: ((outcome: Outcome) => unknown) | undefined,
  outcome: Outcome,
  context: CallContext,
): Awaitable<ResponseSignals> {
  const finish = (given?: unknown): ResponseSignals => {
    let custom;
    try {
      custom = checkReading(given);
    } catch (error) {
      reportOnce(read as object, error);
    }
    try {
      return readOutcome(outcome, custom);
    } catch {
      // A result whose getters throw is not a server's response.
      return NO_SIGNALS;
    }
  };
  const fail = (error: unknown): ResponseSignals => {
    if (!context._scope?.aborted) reportOnce(read as object, error);
    return finish();
  };
  try {
    const given = read?.(outcome);
    if (!isThenable(given)) return finish(given);
    return untilAborted(context._scope, given).then(finish, fail);
  } catch (error) {
    return fail(error);
  }
}

/** The longest wait that is obeyed as given: GitHub's window of an hour, plus a minute. */
const MAX_TRUSTED_WAIT_MS = 3_660_000;

/**
 * How long to wait when a server asks for `waitMs`. A wait above the maximum may come from a daily
 * quota, or may be nonsense. So a probe is sent after a minute, and that time doubles with each of
 * the `refusals` in a row, up to the maximum.
 */
export const trustedWaitMs = (waitMs: number, refusals: number): number =>
  waitMs <= MAX_TRUSTED_WAIT_MS
    ? waitMs
    : Math.min(MAX_TRUSTED_WAIT_MS, 60_000 * 2 ** Math.max(0, refusals - 1));
