import { hasMethod, type Rule } from '../../engine/index.js';
import type { CacheEntry } from './entry.js';

/** Where a cache keeps its entries. Each method may be async. A Keyv instance fits as it is. */
export interface CacheProvider {
  /** Returns what `set` stored, or `undefined` or `null` if there is nothing. */
  get(key: string): unknown;
  /**
   * Stores an entry. It may be dropped after `ttlMs`, which is a whole number above zero. A result
   * of `false` counts as a failure.
   */
  set(key: string, entry: CacheEntry, ttlMs: number): unknown;
  /**
   * Deletes an entry. It may return `false` if the key was not there. If it returns `false` for a
   * key that was just set, that counts as a failure.
   */
  delete(key: string): unknown;
}

export const PROVIDER: Rule = [
  'an object with get, set and delete',
  (value) => ['get', 'set', 'delete'].every((method) => hasMethod(value, method)),
];
