import {
  FINITE,
  formatValue,
  requirePolicy,
  resolveOption,
  STRING,
  type AnyPolicy,
  type PolicyBase,
} from '../../engine/index.js';
import type { FailoverOptions } from './options.js';
import type { TargetBreaker } from './target-breaker.js';
import { TargetState } from './target-state.js';

type Options = Pick<FailoverOptions<unknown, unknown, AnyPolicy>, 'weight' | 'nameOf' | 'create'>;

/** One target of a new list, with its existing or new state. */
export interface TargetListEntry {
  readonly _targetState: TargetState;
  readonly _target: unknown;
  readonly _name: string;
  readonly _weight: number;
}

function checkList(targets: unknown): void {
  if (Array.isArray(targets) && targets.length) return;
  // The value is not shown, because a single target given in place of a list may be a URL with a
  // password.
  const got = Array.isArray(targets) ? '[]' : typeof targets;
  throw new TypeError(`failover: targets must be a list of at least one target; got ${got}`);
}

/**
 * Checks a list of targets, and finds or creates the state of each. It changes none of the
 * `current` states, so if it throws, the failover stays as it was.
 *
 * With `nameOf`, a target is identified by its name, because a list that is looked up again holds
 * new objects. Without it, a target is identified by its value.
 */
export function resolveTargets(
  targets: readonly unknown[],
  { weight = () => 1, nameOf, create }: Options,
  current: readonly TargetState[],
  makeBreaker: () => TargetBreaker,
): TargetListEntry[] {
  checkList(targets);
  const identify = (target: unknown, name: string): unknown => (nameOf ? name : target);
  const positions = new Map<unknown, number>();
  const entries = Array.from(targets, (target, i) => {
    if (target === undefined) throw new TypeError(`failover: targets[${i}] is undefined`);
    const name = resolveOption('failover', 'nameOf', nameOf ?? String(i), target, STRING);
    const duplicate = positions.get(identify(target, name));
    if (duplicate !== undefined) {
      const what = nameOf ? `have the same name, ${formatValue(name)}` : 'are the same';
      throw new TypeError(`failover: targets[${duplicate}] and targets[${i}] ${what}`);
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
  const known = new Map(
    current.map((targetState) => [identify(targetState._target, targetState._name), targetState]),
  );
  return entries.map((entry) => ({
    ...entry,
    _targetState:
      known.get(identify(entry._target, entry._name)) ??
      new TargetState(makeBreaker(), policyFor(entry._target)),
  }));
}
