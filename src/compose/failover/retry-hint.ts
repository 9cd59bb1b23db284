import { errorOrValue, type Outcome } from '../../engine/index.js';
import type { FailoverHint } from '../../policies/shared/failover-hint.js';
import type { TargetState } from './target-state.js';

/**
 * The longest that a retry waits for the first target while it has more retries left. Another
 * target may be about to recover, so a longer wait is put off until the last retry.
 */
const MAX_EARLY_WAIT_MS = 5_000;

/** How long until one of these has no `Retry-After` left to wait out; `Infinity` if there is none. */
export const shortestWaitMs = (targets: readonly TargetState[]): number =>
  targets.reduce((least, target) => Math.min(least, target._retryAfterMs()), Infinity);

/**
 * Tells a retry how long to wait after `outcome`, given the targets that could still serve the
 * call. If it can, it waits for the first of them, as it would with no other targets, so that a
 * broken backup does not use up the retries while the primary rests. Otherwise it waits only until
 * any of them is available, and just backs off if one is already.
 */
export function retryHint(outcome: Outcome, targets: readonly TargetState[]): FailoverHint {
  const anyInMs = shortestWaitMs(targets);
  const firstInMs = targets[0]?._retryAfterMs();
  return {
    _errorOrValue: errorOrValue(outcome),
    _waitMs(retryAfterMs, maxMs, hasMore) {
      const limitMs = hasMore ? Math.min(MAX_EARLY_WAIT_MS, maxMs / 2) : maxMs - 1;
      if (firstInMs && firstInMs <= limitMs) return firstInMs;
      if (!retryAfterMs) return retryAfterMs;
      return anyInMs ? Math.min(retryAfterMs, anyInMs) : undefined;
    },
  };
}
