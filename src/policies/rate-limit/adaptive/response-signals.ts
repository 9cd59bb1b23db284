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
import { advertisedQuotasOf, type AdvertisedQuota } from '../../../faults/rate-limit-headers.js';
import { responseInfoOf } from '../../../faults/response-info.js';
import { retryAfterOf } from '../../../faults/retry-after.js';
import { isRateLimited } from '../../../faults/throttling.js';

/** What an outcome says of the server's quota. Whatever is left out is read as usual. */
export interface QuotaReading {
  /** Whether the server turned the call away for being over its quota. */
  refused?: boolean;
  /** How long a refusal asks all calls to wait. */
  retryAfterMs?: number;
  /** How many more calls the quota allows. The fields below count only beside this one. */
  remaining?: number;
  /** How long until it allows more. */
  resetMs?: number;
  /** How many calls it allows when it is whole. */
  limit?: number;
  /** The period that `limit` is for. */
  windowMs?: number;
}

/** All that the state machine is told of an outcome. */
export interface ResponseSignals {
  readonly _refused: boolean;
  readonly _retryAfterMs: number | undefined;
  readonly _quotas: readonly AdvertisedQuota[];
  /** Whether the call succeeded, so that a quota which goes unmentioned no longer applies. */
  readonly _succeeded: boolean;
}

export const NO_SIGNALS: ResponseSignals = {
  _refused: false,
  _retryAfterMs: undefined,
  _quotas: [],
  _succeeded: false,
};

/** Checks what `read` gave. Its numbers come from outside: `NaN` and negative ones say nothing. */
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

/** Reads an outcome, with what the user's `read` made of it laid over the usual dialects. */
function readOutcome(outcome: Outcome, custom: QuotaReading = {}): ResponseSignals {
  const response = responseInfoOf(outcome);
  const refused = custom.refused ?? (custom.retryAfterMs !== undefined || isRateLimited(outcome));
  return {
    _refused: refused,
    _retryAfterMs: refused ? (custom.retryAfterMs ?? retryAfterOf(outcome)) : undefined,
    _quotas: quotaIn(custom) ?? (response ? advertisedQuotasOf(response) : []),
    _succeeded: !refused && !outcome.threw && (response?.status ?? 200) < 400,
  };
}

/** Reads an outcome. If `read` fails, or the call is cancelled while it works, its part is left out. */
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
      // A result whose getters throw is no answer of a server's.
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

/** The longest wait that is taken at its word: GitHub's window of an hour, and some to spare. */
const MAX_TRUSTED_WAIT_MS = 3_660_000;

/**
 * A longer wait may be a daily quota's, or junk. One call finds out after a minute, and after
 * twice as long for each refusal in a row.
 */
export const trustedWaitMs = (waitMs: number, refusals: number): number =>
  waitMs <= MAX_TRUSTED_WAIT_MS
    ? waitMs
    : Math.min(MAX_TRUSTED_WAIT_MS, 60_000 * 2 ** Math.max(0, refusals - 1));
