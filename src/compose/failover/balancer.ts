// The load-balancing algorithms behind the `pick` option. A balancer is built for a fixed list of
// targets, and then picks in constant time, however long the list is.
import type { TargetState } from './target-state.js';

export type Balancer = () => TargetState;

const randomBelow = (count: number): number => Math.floor(Math.random() * count);

interface AliasBucket {
  readonly _owner: TargetState;
  /** The fraction of this bucket's turns that go to its owner. The rest go to `_alias`. */
  _share: number;
  _alias: TargetState;
  /** Grows by `_share` on each turn. When it reaches 1, the owner gets the turn. */
  _credit: number;
}

/**
 * Weighted round robin, built on Walker's alias table. Each target owns one bucket, and all buckets
 * get equally many turns. A target whose weight is below the mean keeps only a part of its bucket's
 * turns, and gives the rest to a heavier target, the alias.
 *
 * The alias method normally draws a random bucket and tosses a biased coin. Here the buckets are
 * visited in order and a running credit replaces the coin, so the shares are even over short runs
 * too.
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
 * The power of two choices, as in Finagle and tower: draw two targets at random and take the one
 * with the lower cost. This avoids slow and busy targets without comparing them all, and without
 * sending every call to the one that looks best at the moment.
 *
 * The cost is latency squared, times (calls in flight + 1), divided by weight. The usual formula
 * does not square the latency. With it, a far slower target would win whenever the others are busy,
 * and would set the tail latency.
 */
function powerOfTwoChoices(targetStates: readonly TargetState[]): TargetState {
  const i = randomBelow(targetStates.length);
  const a = targetStates[i] as TargetState;
  const b = targetStates[
    (i + 1 + randomBelow(targetStates.length - 1)) % targetStates.length
  ] as TargetState;
  // If either latency is not known yet, the two count as equally fast.
  const ratio = a._latency._ms && b._latency._ms ? a._latency._ms / b._latency._ms : 1;
  const slowness = ratio > SAME_SPEED_RATIO || ratio < 1 / SAME_SPEED_RATIO ? ratio * ratio : 1;
  const costOfA = (slowness * (a._active + 1)) / (a._weight || 1);
  const costOfB = (b._active + 1) / (b._weight || 1);
  let winner = costOfA <= costOfB ? a : b;
  const loser = winner === a ? b : a;
  // The loser gets the call after all if it is due a probe and has no attempt pending.
  if (loser._latency._onLoss(winner === a ? 1 / ratio : ratio) && !loser._pending) winner = loser;
  winner._latency._onPicked();
  return winner;
}

/**
 * Makes a balancer for a list that is not empty. Targets of weight 0 are standbys, which are used
 * only if the list has no others.
 */
export function balancerFor(pick: string, targetStates: readonly TargetState[]): Balancer {
  const weighted = targetStates.filter((targetState) => targetState._weight > 0);
  const candidates = weighted.length ? weighted : targetStates;
  const first = candidates[0] as TargetState;
  if (pick === 'ordered' || candidates.length === 1) return () => first;
  return pick === 'weighted' ? weightedRoundRobin(candidates) : () => powerOfTwoChoices(candidates);
}
