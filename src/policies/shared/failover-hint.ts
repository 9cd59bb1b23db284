import type { CallAttribute } from '../../engine/index.js';

/**
 * Set by a failover that has given up, for a retry outside it. It holds the result or error that
 * the failover passed on, and how soon any of its targets can be tried again. A `Retry-After` in
 * that outcome applies to one target only, so the retry need not wait for all of it.
 */
export const NEXT_TARGET_AVAILABLE: CallAttribute<{ _errorOrValue: unknown; _inMs: number }> =
  'nextTargetAvailable';
