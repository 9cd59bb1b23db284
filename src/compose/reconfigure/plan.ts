import { getProperty, isFunction, type PolicyBase } from '../../engine/index.js';
import { retryBudget } from '../../policies/overload/retry-budget.js';
import { isRecord, mistake, pathTo, type Changes } from './document.js';
import { checkerOf, layFields, makerOfPart, partKinds, whyFixed, without } from './kinds.js';
import { stepsOf } from './overlay.js';

/** New values, checked and ready, for the settings of a policy or of a retry budget. */
export interface Change {
  readonly _target: Pick<PolicyBase, '_settings' | '_onSettingsChanged' | '_onSettingsGiven'>;
  /** The settings that the document gave, with those that stay as they are. */
  readonly _given?: readonly string[];
  readonly _values: Changes;
}

/** Settings that may be absent and cannot be endless, so that `null` takes them away. */
const OPTIONAL = ['budget', 'burst', 'localLimit', 'slowCallMs', 'windowCalls', 'windowMs'];

/** The settings that take a backoff. */
const WAITS = ['delayMs', 'breakMs'];

/** JSON has no `Infinity`, and writes `null` for it. */
function revive(key: string, value: unknown): unknown {
  if (Array.isArray(value)) return value.map((item) => revive('', item));
  if (value !== null) return value;
  return OPTIONAL.includes(key) ? undefined : Infinity;
}

const reviveAll = (fields: Changes): Changes =>
  Object.fromEntries(Object.entries(fields).map(([key, value]) => [key, revive(key, value)]));

/** Runs a factory, and gives its complaint the path in place of the factory's name. */
function tryAt<T>(path: string, make: () => T): T {
  try {
    return make();
  } catch (error) {
    const complaint = (error as Error).message.replace(/^\w+: /, '');
    const namesSetting = /^\w+ (must|cannot|needs) /.test(complaint);
    const Failure = error instanceof RangeError ? RangeError : TypeError;
    throw new Failure(`reconfigure: ${path}${namesSetting ? '.' : ': '}${complaint}`);
  }
}

/** A trip, backoff or percentile with these fields changed, or a new one of the `kind` given. */
function rebuildPart(current: unknown, given: Changes, key: string, path: string): unknown {
  const old = (getProperty(current, '_settings') ?? {}) as Changes;
  const { kind = old.kind } = given;
  const make = makerOfPart(kind);
  if (!make) throw mistake(`${path}.kind`, `must be one of ${partKinds()}`);
  // A backoff is a function, and would pass for one that gives a timeout, a cost or a rate.
  const isBackoff = String(kind).endsWith('Backoff');
  if (isBackoff && !WAITS.includes(key)) throw mistake(path, `cannot be a ${String(kind)}`);
  const changes = reviveAll(given);
  if (kind === old.kind && Object.keys(changes).every((key) => changes[key] === old[key])) {
    return current;
  }
  const kept = Object.entries(kind === old.kind ? old : {}).filter(
    ([, value]) => value !== undefined,
  );
  const fields = Object.fromEntries(kept);
  const random = getProperty(current, '_random');
  if (random && isBackoff) fields.random = random;
  return tryAt(path, () => make(without(layFields(fields, changes), 'kind')));
}

/** Checks the changes to one policy, and gives what is to be assigned. Changes nothing itself. */
export function planFor(policy: PolicyBase, changes: Changes): Change[] {
  const { _settings: settings } = policy;
  const name = pathTo('', policy.name);
  const plan: Change[] = [];
  const values: Record<string, unknown> = {};

  function valueAfter(key: string, current: unknown, given: unknown): unknown {
    // How `describe()` shows a function, so that what it gave can be given back.
    if (given === 'function' && isFunction(current)) return current;
    if (!isRecord(given)) return revive(key, given);
    const path = pathTo(name, key);
    if (key !== 'budget') return policy._isCustom ? given : rebuildPart(current, given, key, path);
    const merged = {
      ...(getProperty(current, '_settings') as Changes | undefined),
      ...reviveAll(given),
    };
    const budget = tryAt(path, () => retryBudget(merged));
    // Others may share the budget, and what it has spent stays.
    if (current) plan.push({ _target: current as Change['_target'], _values: reviveAll(given) });
    return current ?? budget;
  }

  for (const [key, given] of Object.entries(changes)) {
    const path = pathTo(name, key);
    if (!Object.hasOwn(settings, key)) {
      const known = Object.keys(settings).join(', ') || 'none';
      throw mistake(path, `is no setting of ${policy._kind}; it has: ${known}`);
    }
    const current = settings[key];
    const value = stepsOf(given).reduce((held, step) => valueAfter(key, held, step), current);
    if (isSame(value, current)) continue;
    const why = checkerOf(policy) ? whyFixed(policy, key) : 'the policy is one of your own';
    if (why) throw mistake(path, `cannot change in place: ${why}`);
    values[key] = value;
  }
  if (!Object.keys(values).length && !policy._onSettingsGiven) return plan;
  tryAt(name, () => checkerOf(policy)?.({ ...settings, ...values }));
  return [...plan, { _target: policy, _values: values, _given: Object.keys(changes) }];
}

/** Lists and a custom policy's objects are the same if they read the same. */
const isSame = (value: unknown, current: unknown): boolean =>
  value === current ||
  ((Array.isArray(value) || (isRecord(value) && !('_settings' in value))) &&
    JSON.stringify(value) === JSON.stringify(current));

/** Assigns everything first, so that no policy wakes its queue under half of a change. */
export function commit(plan: readonly Change[]): void {
  const previous = plan.map(({ _target: target }) => ({ ...target._settings }));
  for (const { _target: target, _values: values } of plan) Object.assign(target._settings, values);
  for (const { _target: target, _given: given = [] } of plan) target._onSettingsGiven?.(given);
  plan.forEach(({ _target: target }, i) => target._onSettingsChanged?.(previous[i] ?? {}));
}
