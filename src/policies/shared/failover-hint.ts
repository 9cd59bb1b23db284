import type { CallAttribute } from '../../engine/index.js';

/**
 * Left by a policy that has other places to send a call: the result or error that it gave up with,
 * and how soon one of them may be asked. A wait in that outcome speaks for one place only.
 */
export const NEXT_TARGET_AVAILABLE: CallAttribute<{ _errorOrValue: unknown; _inMs: number }> =
  'elsewhere';
