// Where a call goes next, given where it has been under this and earlier attempts of a retry or hedge.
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

/** For a call that enters the failover, perhaps not for the first time. */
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
  // A new round. A target that a hedge's other attempt is waiting for still comes last.
  const kept = attempts.filter((attempt) => attempt._running || attempt._failover !== failover);
  return pick(targetsOf(setAttribute(context, ATTEMPTS, kept))) ?? pick();
}

/** For a call that moves on. One that has run is not sent to a target that is out. */
export function pickNextTarget(
  context: CallContext,
  pool: TargetPool,
  hasRun: boolean,
): TargetState | undefined {
  const tried = targetsOf(getAttribute(context, ATTEMPTS) ?? []);
  return pool._pick(tried) ?? (hasRun ? undefined : pool._pickLastResort(tried, false));
}
