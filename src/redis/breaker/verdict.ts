import type { Circuit } from '../../policies/breaker/circuit.js';
import type { Witness } from './batch.js';
import type { Reply } from './protocol.js';

/** Whether the fleet's counts call for a break, by this instance's trip. */
export function callsForBreak(circuit: Circuit, reply: Reply, witness?: Witness): boolean {
  const { _trip: trip, _counter: own } = circuit;
  const { calls, failures, widespread, instances } = reply;
  const trips = (total: number): boolean => total > 0 && trip._newCounter()._add(total, failures);
  if (trip.kind !== 'failureRate') return trips(calls);

  const oneSick = !widespread && instances > 2;
  if (oneSick || !trips(calls) || !trips(calls - (witness?._successesAfter ?? 0))) return false;
  // Only this instance's running calls are known, so they are set against its share of the counts.
  const ownCalls = own._history().reduce((sum, [, count]) => sum + count, 0);
  const share = Math.max(ownCalls, trip._settings.minimumCalls ?? 1);
  return own._inFlight?._shouldOpen(share, (share * failures) / calls + 1e-9) ?? true;
}
