import { errorOrValue, type Outcome } from '../../engine/index.js';
import type { FailoverHint } from '../../policies/shared/failover-hint.js';
import type { TargetState } from './target-state.js';

/** How long until one of these has no `Retry-After` left to wait out; `Infinity` if there is none. */
export const shortestWaitMs = (targets: readonly TargetState[]): number =>
  targets.reduce((least, target) => Math.min(least, target._retryAfterMs()), Infinity);

/**
 * Tells a retry how long to wait after `outcome`, given the targets that could still serve the
 * call. It waits only until any of them is available, and just backs off if one is already. The
 * last retry waits for the first of them, as it would with no other targets. Otherwise a broken
 * backup could use up the retries while the primary rests.
 */
export function retryHint(outcome: Outcome, targets: readonly TargetState[]): FailoverHint {
  const anyInMs = shortestWaitMs(targets);
  const firstInMs = targets[0]?._retryAfterMs();
  return {
    _errorOrValue: errorOrValue(outcome),
    _waitMs(retryAfterMs, lastRetryMaxMs) {
      if (firstInMs && firstInMs < lastRetryMaxMs) return firstInMs;
      if (!retryAfterMs) return retryAfterMs;
      return anyInMs ? Math.min(retryAfterMs, anyInMs) : undefined;
    },
  };
}
