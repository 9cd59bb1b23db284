import {
  FINITE,
  formatValue,
  requirePolicy,
  resolveOption,
  STRING,
  type AnyPolicy,
  type PolicyBase,
} from '../../engine/index.js';
import type { Health } from './health.js';
import { Member } from './member.js';
import type { FailoverOptions } from './options.js';

type Options = Pick<FailoverOptions<unknown, unknown, AnyPolicy>, 'weight' | 'nameOf' | 'create'>;

/** One place in a list of targets, and the member that is to hold it. */
export interface Seat {
  readonly _member: Member;
  readonly _target: unknown;
  readonly _name: string;
  readonly _weight: number;
}

function checkList(targets: unknown): void {
  if (Array.isArray(targets) && targets.length) return;
  // Not shown: a lone target in place of a list may be a URL with a password.
  const got = Array.isArray(targets) ? '[]' : typeof targets;
  throw new TypeError(`failover: targets must be a list of at least one target; got ${got}`);
}

/**
 * Checks a list of targets, and finds or makes the member for each. It changes none of the
 * `current` ones, so a throw leaves the failover as it was. With `nameOf` a target is known by its
 * name, since a list that is looked up anew holds new objects; else it is known by its value.
 */
export function seatTargets(
  targets: readonly unknown[],
  { weight = () => 1, nameOf, create }: Options,
  current: readonly Member[],
  makeHealth: () => Health,
): Seat[] {
  checkList(targets);
  const identify = (target: unknown, name: string): unknown => (nameOf ? name : target);
  const positions = new Map<unknown, number>();
  const places = Array.from(targets, (target, i) => {
    if (target === undefined) throw new TypeError(`failover: targets[${i}] is undefined`);
    const name = resolveOption('failover', 'nameOf', nameOf ?? String(i), target, STRING);
    const twin = positions.get(identify(target, name));
    if (twin !== undefined) {
      const what = nameOf ? `have the same name, ${formatValue(name)}` : 'are the same';
      throw new TypeError(`failover: targets[${twin}] and targets[${i}] ${what}`);
    }
    positions.set(identify(target, name), i);
    return {
      _target: target,
      _name: name,
      _weight: resolveOption('failover', 'weight', weight, target, FINITE),
    };
  });
  const policyFor = (target: unknown): PolicyBase | undefined =>
    create && requirePolicy('failover', 'the result of create', create(target));
  const known = new Map(current.map((member) => [identify(member._target, member._name), member]));
  return places.map((place) => ({
    ...place,
    _member:
      known.get(identify(place._target, place._name)) ??
      new Member(makeHealth(), policyFor(place._target)),
  }));
}
