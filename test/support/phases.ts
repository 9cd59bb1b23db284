import { adaptiveBulkhead } from 'lorikeet';
import { onVirtualClock } from '../../bench/simulate/clock.js';
import { wait } from './traffic.js';

const UNAVAILABLE = new Error('unavailable');

/** By default 20 calls are in flight. */
const USUAL = {
  seconds: 5,
  perSecond: 200,
  ms: 99,
  /** With more calls than this in flight, latency grows in proportion. */
  capacity: Infinity,
  /** With more calls than this in flight, a call fails. */
  failsAbove: Infinity,
  /** The share of calls that fail at any load, evenly spread. */
  faults: 0,
  /** How long a failure takes, if not as long as an answer. */
  faultMs: undefined,
};

/**
 * Offers evenly spaced calls to an `adaptiveBulkhead`, a phase after another, with no chance in it.
 * For each phase it gives the `limits` that were set, and the `limit` at its end.
 */
export function playPhases(phases, options = {}) {
  return onVirtualClock(1, async () => {
    const policy = adaptiveBulkhead(options);
    const results = [];
    let calls = 0;
    policy.subscribe(({ type, limit }) => {
      if (type === 'limit-change') results.at(-1).limits.push(limit);
    });
    for (const phase of phases.map((changes) => ({ ...USUAL, ...changes }))) {
      const action = async () => {
        const number = calls++;
        const isUnlucky =
          Math.floor((number + 1) * phase.faults) > Math.floor(number * phase.faults);
        const fails = isUnlucky || policy.active > phase.failsAbove;
        const ms = phase.ms * Math.max(1, policy.active / phase.capacity);
        await wait(fails ? (phase.faultMs ?? ms) : ms);
        if (fails) throw UNAVAILABLE;
      };
      const result = { limits: [] };
      results.push(result);
      const gapMs = 1_000 / phase.perSecond;
      for (let at = 0; at < phase.seconds * 1_000; at += gapMs) {
        policy.execute(action).catch(() => {});
        await wait(gapMs);
      }
      result.limit = policy.limit;
    }
    return structuredClone(results);
  });
}
