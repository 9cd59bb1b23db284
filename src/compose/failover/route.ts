// Where a call goes next, given where it has been under this and earlier attempts of a retry or hedge.
import {
  getAttribute,
  setAttribute,
  type CallAttribute,
  type CallContext,
  type PolicyContainer,
} from '../../engine/index.js';
import type { Attempt } from './attempt.js';
import type { Member } from './member.js';
import type { Roster } from './roster.js';

/** The call's attempts in the current round of each failover. A round tries each target once. */
const ATTEMPTS: CallAttribute<Attempt[]> = 'failoverAttempts';

const membersOf = (attempts: readonly Attempt[]): Set<Member> =>
  new Set(attempts.map((attempt) => attempt._member));

export function noteAttempt(context: CallContext, attempt: Attempt): void {
  const attempts = getAttribute(context, ATTEMPTS);
  if (attempts) attempts.push(attempt);
  else setAttribute(context, ATTEMPTS, [attempt]);
}

/** For a call that enters the failover, perhaps not for the first time. */
export function firstStop(
  context: CallContext,
  failover: PolicyContainer,
  roster: Roster,
): Member | undefined {
  const attempts = getAttribute(context, ATTEMPTS);
  if (!attempts) return roster._pick() ?? roster._pickLastResort(undefined, false);
  const pick = (tried?: Set<Member>): Member | undefined =>
    roster._pick(tried) ?? roster._pickLastResort(tried, true);
  const untried = pick(membersOf(attempts));
  if (untried) return untried;
  // A new round. A target that a hedge's other attempt is waiting for still comes last.
  const kept = attempts.filter((attempt) => attempt._running || attempt._failover !== failover);
  return pick(membersOf(setAttribute(context, ATTEMPTS, kept))) ?? pick();
}

/** For a call that moves on. One that has run is not sent to a target that is out. */
export function nextStop(
  context: CallContext,
  roster: Roster,
  hasRun: boolean,
): Member | undefined {
  const tried = membersOf(getAttribute(context, ATTEMPTS) ?? []);
  return roster._pick(tried) ?? (hasRun ? undefined : roster._pickLastResort(tried, false));
}
