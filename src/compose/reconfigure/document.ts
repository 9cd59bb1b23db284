import { formatValue, getProperty, isObject } from '../../engine/index.js';

/** New values by the name of their setting. */
export type Changes = Readonly<Record<string, unknown>>;

/** The three levels are a policy's name, a setting, and a field or an item of that setting. */
const MAX_DEPTH = 3;
const MAX_VALUES = 10_000;

export const mistake = (path: string, what: string): TypeError =>
  new TypeError(`reconfigure: ${path} ${what}`);

/** Runs one of a policy's checks, and puts the path in its error in place of the factory's name. */
export function tryAt<T>(path: string, make: () => T): T {
  try {
    return make();
  } catch (error) {
    // A custom policy may throw anything.
    const complaint = String(getProperty(error, 'message') ?? error).replace(/^\w+: /, '');
    const namesSetting = /^\w+ (must|cannot|needs) /.test(complaint);
    const Failure = error instanceof RangeError ? RangeError : TypeError;
    const message = `reconfigure: ${path}${namesSetting ? '.' : ': '}${complaint}`;
    throw new Failure(message, { cause: error });
  }
}

/** JSON has no `Infinity`, and writes `null` for it. An `optional` setting is removed by `null`. */
export function fromJson(value: unknown, optional = false): unknown {
  if (Array.isArray(value)) return value.map((item) => fromJson(item));
  if (value !== null) return value;
  return optional ? undefined : Infinity;
}

/** Appends a key to the path in an error. Keys come from outside, so a long one is cut. */
export const pathTo = (path: string, key: string): string =>
  (path && `${path}.`) + (key.length > 100 ? `${key.slice(0, 100)}…` : key);

/** An object literal or parsed JSON, of this realm or another. */
export function isRecord(value: unknown): value is Changes {
  if (!isObject(value) || Array.isArray(value)) return false;
  const prototype: unknown = Object.getPrototypeOf(value);
  return prototype === null || Object.getPrototypeOf(prototype) === null;
}

/**
 * Checks that settings are plain data of a sane size, and copies them, by the name of their policy.
 */
export function readDocument(document: unknown): Map<string, Changes> {
  let values = 0;
  const copy = (value: unknown, path: string, depth: number): unknown => {
    if (++values > MAX_VALUES) throw mistake('the settings', `hold over ${MAX_VALUES} values`);
    if (value === null || ['string', 'number', 'boolean'].includes(typeof value)) return value;
    if (!Array.isArray(value) && !isRecord(value)) {
      throw mistake(path, `must be plain JSON; got ${formatValue(value)}`);
    }
    if (depth === MAX_DEPTH) throw mistake(path, 'is nested too deeply');
    if (Array.isArray(value)) {
      return Array.from(value, (item, i) => copy(item, `${path}[${i}]`, depth + 1));
    }
    const record: Record<string, unknown> = {};
    for (const [key, field] of Object.entries(value)) {
      if (key === '__proto__') throw mistake(pathTo(path, key), 'is not allowed');
      if (field !== undefined) record[key] = copy(field, pathTo(path, key), depth + 1);
    }
    return record;
  };
  if (!isRecord(document)) throw mistake('the settings', 'must be an object, by policy name');
  const byName = new Map(Object.entries(copy(document, '', 0) as Changes));
  for (const [name, changes] of byName) {
    if (isRecord(changes)) continue;
    throw mistake(
      pathTo('', name),
      'must be an object of settings, such as { ms: 500 } for a timeout',
    );
  }
  return byName as Map<string, Changes>;
}
