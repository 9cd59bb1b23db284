import { checkOptions, LIMIT, LinkedList, now, type Linked } from '../../engine/index.js';
import type { CacheEntry } from './entry.js';
import { KeyMap } from './key-map.js';
import type { CacheProvider } from './provider.js';
import { bytesOf } from './size.js';

export interface MemoryCacheOptions {
  /** Beyond this many entries, the least recently used one is evicted. Default: 1,000. */
  maxEntries?: number;
  /**
   * Beyond this estimated size of all keys and values, the least recently used entry is evicted. A
   * character counts as two bytes. An entry that alone exceeds the limit is not stored. Default: no
   * limit.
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
  /**
   * The fast path for the commonest hit. Returns the key's entry if it is fresh and does not hold a
   * `Response`.
   */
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

/**
 * An LRU cache: a map finds an entry, and a linked list keeps the entries in order of use, so a
 * read and an eviction both take constant time. It has no timers. An expired entry is dropped when
 * it is read, or by the incremental sweep that each write makes.
 *
 * This is separate from `memoryCache` so that a bundle with only the default provider does not
 * include the code that measures sizes.
 */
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

  /**
   * Checks the next few entries for expiry, going on from where the last sweep stopped. It checks 2
   * for each write, so that it outpaces new entries, and 100 more for each millisecond since then.
   */
  function sweep(time: number): void {
    for (let left = Math.min(count, MAX_SWEPT, 2 + 100 * (time - sweptAt)); left >= 1; left--) {
      const item = sweepCursor ?? lru._first;
      sweepCursor = item?._next;
      if (item && time >= item._keepUntil) drop(item);
    }
    sweptAt = time;
  }

  /** Returns the item's entry, unless its time is up, and marks it as the most recently used. */
  function touch(item: Item | undefined, time: number): CacheEntry | undefined {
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

  const get = (key: string): unknown => (count ? touch(items._get(key), now()) : undefined);

  const provider: MemoryProvider = {
    get,
    _freshValue(key) {
      // If the user has wrapped this provider or replaced its `get`, reads must go through their
      // code.
      if (this !== provider || this.get !== get) return undefined;
      // A miss must not read the date, which Next.js forbids before a prerender's first fetch.
      const item = items._get(key);
      if (!item) return undefined;
      // Reading a clock is a quarter of the cost of a hit, so the monotonic clock is read only when
      // the wall clock has moved.
      const date = Date.now();
      if (date !== lastDate) lastTime = now();
      lastDate = date;
      const entry = touch(item, lastTime);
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
  // It is not enumerable, so a wrapper made by spreading this object gets only the public methods.
  return Object.defineProperty(provider, '_freshValue', { enumerable: false });
}
