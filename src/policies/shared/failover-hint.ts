import type { CallAttribute } from '../../engine/index.js';

/**
 * What a failover that has given up tells a retry outside it. A `Retry-After` in its outcome
 * applies to one target only, so the failover knows better how long to wait.
 */
export interface FailoverHint {
  /** The result or error that the failover passed on. */
  readonly _errorOrValue: unknown;
  /**
   * The wait to use in place of the outcome's `retryAfterMs`, or `undefined` for the backoff.
   * `maxMs` is the longest wait that the retry accepts, and `hasMore` says that it is not the last.
   */
  _waitMs(retryAfterMs: number | undefined, maxMs: number, hasMore: boolean): number | undefined;
}

export const FAILOVER_HINT: CallAttribute<FailoverHint> = 'failoverHint';
