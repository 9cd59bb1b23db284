import { hasMethod, type Rule } from '../../engine/index.js';
import type { CacheEntry } from './entry.js';

/** Where a cache keeps its entries. Each method may be async. A Keyv instance fits as it is. */
export interface CacheProvider {
  /** Gives what `set` stored, or `undefined` or `null`. */
  get(key: string): unknown;
  /**
   * `ttlMs` is a whole number above zero, after which the entry is of no more use. To give `false`
   * is to fail.
   */
  set(key: string, entry: CacheEntry, ttlMs: number): unknown;
  /** It may give `false` for a key that was not there, but not for one that was just set. */
  delete(key: string): unknown;
}

export const PROVIDER: Rule = [
  'an object with get, set and delete',
  (value) => ['get', 'set', 'delete'].every((method) => hasMethod(value, method)),
];
