// Picks a call's target, avoiding those that it has already tried. These are remembered on the
// call, so a retry or a hedge around the failover also gets an untried target for each attempt.
import {
  getAttribute,
  setAttribute,
  type CallAttribute,
  type CallContext,
  type PolicyContainer,
} from '../../engine/index.js';
import type { FailoverAttempt } from './attempt.js';
import type { TargetPool } from './target-pool.js';
import type { TargetState } from './target-state.js';

/** The call's attempts in the current round of each failover. A round tries each target once. */
const ATTEMPTS: CallAttribute<FailoverAttempt[]> = 'failoverAttempts';

const targetsOf = (attempts: readonly FailoverAttempt[]): Set<TargetState> =>
  new Set(attempts.map((attempt) => attempt._targetState));

export function recordAttempt(context: CallContext, attempt: FailoverAttempt): void {
  const attempts = getAttribute(context, ATTEMPTS);
  if (attempts) attempts.push(attempt);
  else setAttribute(context, ATTEMPTS, [attempt]);
}

/**
 * Picks the target for a call that enters the failover. Under a retry or a hedge, the call may have
 * been here before.
 */
export function pickFirstTarget(
  context: CallContext,
  failover: PolicyContainer,
  pool: TargetPool,
): TargetState | undefined {
  const attempts = getAttribute(context, ATTEMPTS);
  if (!attempts) return pool._pick() ?? pool._pickLastResort(undefined, false);
  const pick = (tried?: Set<TargetState>): TargetState | undefined =>
    pool._pick(tried) ?? pool._pickLastResort(tried, true);
  const untried = pick(targetsOf(attempts));
  if (untried) return untried;
  // No untried target is left, so a new round starts. Attempts that are still running stay on the
  // list, so that a target which is working on another attempt of a hedge is picked last.
  const kept = attempts.filter((attempt) => attempt._running || attempt._failover !== failover);
  return pick(targetsOf(setAttribute(context, ATTEMPTS, kept))) ?? pick();
}

/**
 * Picks the target for a call whose attempt has failed. An ejected target is a last resort only for
 * a call that has not yet run anywhere.
 */
export function pickNextTarget(
  context: CallContext,
  pool: TargetPool,
  hasRun: boolean,
): TargetState | undefined {
  const tried = targetsOf(getAttribute(context, ATTEMPTS) ?? []);
  return pool._pick(tried) ?? (hasRun ? undefined : pool._pickLastResort(tried, false));
}
