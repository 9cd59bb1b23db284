// Turns the JSON of a trip, a backoff or a percentile back into the real thing. Each of those
// modules says how its own are built. They are gathered here, and not in the policies that use
// them, so that only a program that imports `reconfigure` has all of them in its bundle.
import { getProperty, type PartKind, type PartKinds } from '../../engine/index.js';
import { TRIP_KINDS } from '../../policies/breaker/trip.js';
import { PERCENTILE_KINDS } from '../../policies/hedge/percentile.js';
import { BACKOFF_KINDS } from '../../policies/retry/backoff.js';
import { fromJson, mistake, tryAt, type Changes } from './document.js';

/** A function, since a top-level object with a spread would stay in every bundle. */
const partKinds = (): PartKinds => ({ ...TRIP_KINDS, ...BACKOFF_KINDS, ...PERCENTILE_KINDS });

const omit = (fields: Changes, names: readonly string[]): Changes =>
  Object.fromEntries(Object.entries(fields).filter(([name]) => !names.includes(name)));

/** Lays later fields over earlier ones. A field that is given removes those that it excludes. */
export function mergeFields(earlier: Changes, later: Changes): Changes {
  const excluded = Object.values(partKinds()).flatMap(({ _exclusive: names = [] }) =>
    names.some((name) => later[name]) ? names : [],
  );
  return { ...omit(earlier, excluded), ...later };
}

function partKindOf(kind: unknown, path: string): PartKind {
  const kinds = partKinds();
  if (typeof kind === 'string' && Object.hasOwn(kinds, kind)) return kinds[kind] as PartKind;
  throw mistake(`${path}.kind`, `must be one of ${Object.keys(kinds).sort().join(', ')}`);
}

/** The `current` part with these fields changed, or a new part if another `kind` is given. */
export function partAfter(
  current: unknown,
  given: Changes,
  path: string,
  mayBeBackoff: boolean,
): unknown {
  const old = (getProperty(current, '_settings') ?? {}) as Changes;
  const { kind = old.kind } = given;
  const partKind = partKindOf(kind, path);
  // A backoff is a function, so a policy's own check would take it for any other function option.
  if (!mayBeBackoff && Object.hasOwn(BACKOFF_KINDS, kind as string)) {
    throw mistake(path, `cannot be a ${kind as string}`);
  }
  const changes = Object.entries(given).map(
    ([name, value]) => [name, fromJson(value, partKind._optional?.includes(name))] as const,
  );
  const isSameKind = kind === old.kind;
  if (isSameKind && changes.every(([name, value]) => value === old[name])) return current;
  const kept = isSameKind ? Object.entries(old).filter(([, value]) => value !== undefined) : [];
  const fields = mergeFields(Object.fromEntries(kept), Object.fromEntries(changes));
  return tryAt(path, () => partKind._make(omit(fields, ['kind']), current));
}
