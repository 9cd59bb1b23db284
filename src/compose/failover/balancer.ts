// The ways to pick one of several targets. None takes longer for a longer list.
import type { TargetState } from './target-state.js';

export type Balancer = () => TargetState;

const randomBelow = (count: number): number => Math.floor(Math.random() * count);

interface AliasBucket {
  readonly _owner: TargetState;
  /** The part of this slot's turns that its owner keeps. The others go to `_alias`. */
  _share: number;
  _alias: TargetState;
  _credit: number;
}

/**
 * Takes the members in turn, each as often as its weight says. This is Walker's alias table, walked
 * in order: a light member's slot is filled up by a heavy member.
 */
function weightedRoundRobin(targetStates: readonly TargetState[]): Balancer {
  const mean = targetStates.reduce(
    (sum, targetState) => sum + targetState._weight / targetStates.length,
    0,
  );
  const buckets = targetStates.map<AliasBucket>((targetState) => ({
    _owner: targetState,
    _share: mean ? targetState._weight / mean : 1,
    _alias: targetState,
    _credit: Math.random(),
  }));
  const light = buckets.filter((bucket) => bucket._share < 1);
  for (const heavy of buckets.filter((bucket) => bucket._share > 1)) {
    for (let bucket; heavy._share >= 1 && (bucket = light.pop());) {
      bucket._alias = heavy._owner;
      heavy._share -= 1 - bucket._share;
    }
    if (heavy._share < 1) light.push(heavy);
  }
  // Processes that make only a few calls each must not all begin with the same target.
  let cursor = randomBelow(buckets.length);
  return () => {
    const bucket = buckets[(cursor = (cursor + 1) % buckets.length)] as AliasBucket;
    bucket._credit += bucket._share;
    if (bucket._credit < 1) return bucket._alias;
    bucket._credit %= 1;
    return bucket._owner;
  };
}

/** Latencies this close count as equal, or noise would send all of a light load to one target. */
const SAME_SPEED_RATIO = 1.25;

/**
 * The better of two random members. Latency counts squared: were it only multiplied by the calls
 * in flight, a far slower target would win whenever the others are busy, and set the tail.
 */
function powerOfTwoChoices(targetStates: readonly TargetState[]): TargetState {
  const i = randomBelow(targetStates.length);
  const a = targetStates[i] as TargetState;
  const b = targetStates[
    (i + 1 + randomBelow(targetStates.length - 1)) % targetStates.length
  ] as TargetState;
  // A target of unknown speed is taken to be like its rival.
  const ratio = a._latency._ms && b._latency._ms ? a._latency._ms / b._latency._ms : 1;
  const slowness = ratio > SAME_SPEED_RATIO || ratio < 1 / SAME_SPEED_RATIO ? ratio * ratio : 1;
  const costOfA = (slowness * (a._active + 1)) / (a._weight || 1);
  const costOfB = (b._active + 1) / (b._weight || 1);
  let winner = costOfA <= costOfB ? a : b;
  const loser = winner === a ? b : a;
  if (loser._latency._onLoss(winner === a ? 1 / ratio : ratio) && !loser._pending) winner = loser;
  winner._latency._onPicked();
  return winner;
}

/** Makes a picker for a list that is not empty. Members of no weight serve only if all are such. */
export function balancerFor(pick: string, targetStates: readonly TargetState[]): Balancer {
  const weighted = targetStates.filter((targetState) => targetState._weight > 0);
  const candidates = weighted.length ? weighted : targetStates;
  const first = candidates[0] as TargetState;
  if (pick === 'ordered' || candidates.length === 1) return () => first;
  return pick === 'weighted' ? weightedRoundRobin(candidates) : () => powerOfTwoChoices(candidates);
}
