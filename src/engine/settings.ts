// A policy's settings are its options with the defaults filled in. This is how `describe()` shows
// them, and what a policy tells `reconfigure` about them.
import { isFunction, isObject } from './outcome.js';

export type Settings = Readonly<Record<string, unknown>>;

/** How `reconfigure` is to treat one setting. A plain number, string or boolean needs no rule. */
export interface SettingRule {
  /**
   * What an object in the document stands for. Without this it is a trip or a percentile.
   * `'data'` is an object that is passed on as it is.
   */
  readonly _takes?: 'backoff' | 'budget' | 'data';
  /** `null` removes the setting. Without this it stands for `Infinity`, which JSON lacks. */
  readonly _optional?: boolean;
  /** Set if the setting cannot change. It ends the error's message. */
  readonly _fixedBecause?: string;
  /**
   * The value is computed from other settings, so to give it is a change even if it is the same.
   */
  readonly _derived?: boolean;
}

/** The rules of a policy's settings, by name. */
export type SettingRules = Readonly<Record<string, SettingRule>>;

/**
 * How to build one kind of part from a document. A part is a setting that is made by a function of
 * its own and has fields: a trip, a backoff or a percentile.
 */
export interface PartKind {
  /** Throws if the fields are bad. `replaced` is the value that the setting has now. */
  _make(fields: Settings, replaced: unknown): unknown;
  /** The fields that `null` removes. */
  readonly _optional?: readonly string[];
  /** Fields of which only one may be set, so that to give one is to remove the others. */
  readonly _exclusive?: readonly string[];
}

/** By the `kind` that `describe()` shows. */
export type PartKinds = Readonly<Record<string, PartKind>>;

/** A setting as plain data. A backoff, trip or budget is shown as its own `_settings`. */
export function describeSetting(setting: unknown): unknown {
  const value = (setting as { _settings?: object } | null | undefined)?._settings ?? setting;
  if (isFunction(value)) return 'function';
  if (Array.isArray(value)) return value.map(describeSetting);
  if (!isObject(value)) return value;
  const entries = Object.entries(value).filter(([, item]) => item !== undefined);
  return Object.fromEntries(entries.map(([key, item]) => [key, describeSetting(item)]));
}
