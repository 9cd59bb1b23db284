import type { Circuit } from '../../policies/breaker/circuit.js';
import type { RecordedFailure } from './outcome-batch.js';
import type { SyncReply } from './protocol.js';

/**
 * Whether the fleet's counts should open the circuit, by this instance's trip. A failure rate must
 * also pass three checks:
 *
 * - Among three or more instances, at least two have failures. One alone may itself be at fault.
 * - The counts trip even without the successes that followed the last failure.
 * - Calls that are still running do not put the rate in doubt. See in-flight-correction.ts.
 */
export function shouldOpenForFleet(
  circuit: Circuit,
  reply: SyncReply,
  lastFailure?: RecordedFailure,
): boolean {
  const { _trip: trip, _counter: localCounter } = circuit;
  const { calls, failures, widespread, instances } = reply;
  const trips = (total: number): boolean => total > 0 && trip._newCounter()._add(total, failures);
  if (trip.kind !== 'failureRate') return trips(calls);

  const isOneInstanceFailing = !widespread && instances > 2;
  if (isOneInstanceFailing || !trips(calls) || !trips(calls - (lastFailure?._successesAfter ?? 0)))
    return false;
  // Only this instance's running calls are known, so the fleet's counts are scaled down to this
  // instance's share before the two are compared. The 1e-9 guards against rounding.
  const localCalls = localCounter._history().reduce((sum, [, count]) => sum + count, 0);
  const share = Math.max(localCalls, trip._settings.minimumCalls ?? 1);
  return localCounter._inFlight?._shouldOpen(share, (share * failures) / calls + 1e-9) ?? true;
}
