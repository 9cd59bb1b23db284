import { requirePolicy, type AnyPolicy, type Context } from '../../engine/index.js';
import type { TimeoutOptions } from '../../policies/timeout.js';

export const SHORTEST_TOTAL_MS = 30_000;

/** The defaults' own ratio. An attempt with no limit leaves the total as it is. */
const totalFor = (attemptMs: number): number =>
  attemptMs < Infinity ? Math.max(SHORTEST_TOTAL_MS, 3 * attemptMs) : SHORTEST_TOTAL_MS;

/** Makes a total timeout follow the attempt's, until `reconfigure` gives it a value of its own. */
export function fitTotal(totalTimeout: AnyPolicy, attemptTimeout: AnyPolicy): void {
  const total = requirePolicy('standardHttpPolicy', 'totalTimeout', totalTimeout);
  const attempt = requirePolicy('standardHttpPolicy', 'attemptTimeout', attemptTimeout);
  const fit = (): void => {
    const ms = attempt._settings.ms as TimeoutOptions['ms'];
    total._settings.ms =
      typeof ms === 'number' ? totalFor(ms) : (context: Context) => totalFor(ms(context));
  };
  attempt._onSettingsChanged = fit;
  total._onSettingsGiven = (names) => {
    if (names.includes('ms')) attempt._onSettingsChanged = undefined;
  };
  fit();
}
