import { checkOptions, LIMIT, LinkedList, now, type Linked } from '../../engine/index.js';
import type { CacheEntry } from './entry.js';
import { KeyMap } from './key-map.js';
import type { CacheProvider } from './provider.js';
import { bytesOf } from './size.js';

export interface MemoryCacheOptions {
  /** Past this many entries, the least recently used goes. Default: 1,000. */
  maxEntries?: number;
  /**
   * The same for the estimated size of keys and values, at two bytes a character. An entry that
   * is larger by itself is not kept. Default: no limit.
   */
  maxBytes?: number;
}

/** Keeps entries in this process. Values are not copied, so callers share them. */
export function memoryCache(options: MemoryCacheOptions = {}): CacheProvider {
  checkOptions('memoryCache', options, { maxEntries: LIMIT, maxBytes: LIMIT });
  const { maxEntries, maxBytes = Infinity } = options;
  return inMemory(maxEntries, maxBytes, maxBytes < Infinity ? bytesOf : undefined);
}

export interface MemoryProvider extends CacheProvider {
  /** A short cut for the commonest case: the key's entry, if it is fresh and no response. */
  _freshValue?(key: string): CacheEntry | undefined;
}

interface Item extends Linked<Item> {
  readonly _key: string;
  readonly _entry: CacheEntry;
  readonly _keepUntil: number;
  readonly _bytes: number;
}

/** The most entries that one write checks for expiry. */
const MAX_SWEPT = 1_000;

/** Apart from `memoryCache`, so that a cache's default provider brings no code for measuring. */
export function inMemory(
  maxEntries = 1_000,
  maxBytes = Infinity,
  measure?: (key: string, entry: CacheEntry) => number,
): CacheProvider {
  const items = new KeyMap<Item>();
  const lru = new LinkedList<Item>();
  let count = 0;
  let bytes = 0;
  let sweepCursor: Item | undefined;
  let sweptAt = 0;
  let lastDate = NaN;
  let lastTime = 0;

  function unlink(item: Item): void {
    if (item === sweepCursor) sweepCursor = item._next;
    lru._remove(item);
  }

  function drop(item: Item | undefined): void {
    if (!item) return;
    items._set(item._key);
    unlink(item);
    count--;
    bytes -= item._bytes;
  }

  /** Goes round the entries faster than they come: 2 for each write, and 100 for each ms. */
  function sweep(time: number): void {
    for (let left = Math.min(count, MAX_SWEPT, 2 + 100 * (time - sweptAt)); left >= 1; left--) {
      const item = sweepCursor ?? lru._first;
      sweepCursor = item?._next;
      if (item && time >= item._keepUntil) drop(item);
    }
    sweptAt = time;
  }

  function touch(key: string, time: number): CacheEntry | undefined {
    const item = items._get(key);
    if (!item || time >= item._keepUntil) {
      drop(item);
      return undefined;
    }
    if (item._next) {
      unlink(item);
      lru._push(item);
    }
    return item._entry;
  }

  const get = (key: string): unknown => (count ? touch(key, now()) : undefined);

  const provider: MemoryProvider = {
    get,
    _freshValue(key) {
      // A user who has wrapped this provider expects the wrapper to be asked.
      if (this !== provider || this.get !== get) return undefined;
      // A clock costs a quarter of a hit, so the second is read only when the first has moved.
      const date = Date.now();
      if (date !== lastDate) lastTime = now();
      lastDate = date;
      const entry = touch(key, lastTime);
      return entry?.lorikeet === 1 && !entry.response && date < entry.expiresAt ? entry : undefined;
    },
    set(key, entry, ttlMs) {
      const time = now();
      drop(items._get(key));
      sweep(time);
      const size = measure?.(key, entry) ?? 0;
      if (size > maxBytes) return;
      const item: Item = { _key: key, _entry: entry, _keepUntil: time + ttlMs, _bytes: size };
      items._set(key, item);
      lru._push(item);
      count++;
      bytes += size;
      while (count > maxEntries || bytes > maxBytes) drop(lru._first);
    },
    delete: (key) => drop(items._get(key)),
  };
  // A wrapper that is made from its methods gets only the three public ones.
  return Object.defineProperty(provider, '_freshValue', { enumerable: false });
}
