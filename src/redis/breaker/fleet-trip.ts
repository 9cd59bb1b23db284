import type { Circuit } from '../../policies/breaker/circuit.js';
import type { RecordedFailure } from './outcome-batch.js';
import type { SyncReply } from './protocol.js';

/** Whether the fleet's counts call for a break, by this instance's trip. */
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
  // Only this instance's running calls are known, so they are set against its share of the counts.
  const localCalls = localCounter._history().reduce((sum, [, count]) => sum + count, 0);
  const share = Math.max(localCalls, trip._settings.minimumCalls ?? 1);
  return localCounter._inFlight?._shouldOpen(share, (share * failures) / calls + 1e-9) ?? true;
}
