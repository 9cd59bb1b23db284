// Stores the variants of a URL. All of them have the same primary key, so that `invalidate(key)`
// reaches them all from any process, although a provider cannot list its keys.
//
// The technique is known as namespace versioning. The primary key holds a small directory with a
// random id, and each variant's entry is stored under a key that includes this id. Deleting the
// directory makes all those entries unreachable, and they expire in their own time. The cost is a
// second read for each lookup. A URL that has only the plain variant usually avoids it, because
// that entry is stored at the primary key itself.
import { getProperty, ignore, type CallContext } from '../../engine/index.js';
import { readHeaders } from '../../faults/headers.js';
import { makeEntry, type CacheEntry } from '../../policies/cache/entry.js';
import { isStorable } from '../../policies/cache/response-rules.js';
import type { CacheStore, StoreView } from '../../policies/cache/store.js';
import { randomId } from './caller-identity.js';

export const parseVary = (vary: string | undefined): string[] =>
  vary?.toLowerCase().match(/[^\s,]+/g) ?? [];

/** Its format number is 2, so a version of the library that has no variants treats it as a miss. */
interface Directory {
  readonly lorikeet: 2;
  readonly expiresAt: number;
  readonly ttlMs: number;
  readonly variants: string;
}

/** A directory outlasts its newest entry by this much, so that few writes have to renew it. */
const DIRECTORY_MARGIN_MS = 60_000;

const asDirectory = (found: unknown): Directory | undefined =>
  getProperty(found, 'lorikeet') === 2 && typeof getProperty(found, 'variants') === 'string'
    ? (found as Directory)
    : undefined;

/**
 * Whether an entry may be stored at, or served from, the primary key. A version of the library that
 * ignores `Vary` may share the store. It would serve such an entry to everyone, and may have stored
 * it for any caller.
 */
function isSafeAtPrimaryKey(found: unknown): boolean {
  const response = getProperty(found, 'response');
  const pairs = getProperty(response, 'headers');
  // The cache itself deals with an entry that is not a response, or is damaged.
  if (!Array.isArray(pairs) || !pairs.every(Array.isArray)) return true;
  const headers = readHeaders(new Map(pairs as [string, string][]));
  return (
    parseVary(headers.header('vary')).every((name) => name.startsWith('accept')) &&
    isStorable({ status: 200, ...headers })
  );
}

/**
 * One call's view of the store, which reads and writes the entry of that call's variant. The plain
 * variant, `''`, is that of a request with no distinguishing header, option or sender.
 */
export class DirectoryStore implements StoreView {
  readonly #store: CacheStore;
  readonly #variant: string;
  #directory: Directory | undefined;

  constructor(store: CacheStore, variant: string) {
    this.#store = store;
    this.#variant = variant;
  }

  _get(key: string, context: CallContext, use: (found: unknown) => unknown): unknown {
    return this.#store._get(key, context, (found) => {
      const directory = (this.#directory = asDirectory(found));
      if (directory)
        return this.#store._get(variantKey(key, directory, this.#variant), context, use);
      const plain = isSafeAtPrimaryKey(found) ? found : undefined;
      if (!this.#variant) return use(plain);
      // The directory is written before the load, so that callers who miss together all find the
      // same one. A plain entry at the primary key moves into it.
      const kept = getProperty(plain, 'lorikeet') === 1 ? (plain as CacheEntry) : undefined;
      const made = this.#writeDirectory(key, randomId(), kept?.ttlMs ?? 0, context);
      if (kept) void this.#store._put(variantKey(key, made, ''), kept, context);
      return use(undefined);
    });
  }

  _put(key: string, entry?: CacheEntry, context?: CallContext): Promise<boolean> {
    let directory = this.#directory;
    if (!directory) {
      if (!entry || isSafeAtPrimaryKey(entry)) return this.#store._put(key, entry, context);
      directory = this.#writeDirectory(key, randomId(), entry.ttlMs, context);
    } else if (entry && context && entry.expiresAt > directory.expiresAt) {
      this.#renew(key, directory, entry.ttlMs, context).catch(ignore);
    }
    return this.#store._put(variantKey(key, directory, this.#variant), entry, context);
  }

  /**
   * Extends the directory's lifetime. It reads the directory again first, because writing back one
   * that has been deleted would make its invalidated entries reachable again.
   */
  async #renew(key: string, seen: Directory, ttlMs: number, context: CallContext): Promise<void> {
    await this.#store._get(key, context, (found) => {
      const current = asDirectory(found);
      if (current?.variants === seen.variants && current.expiresAt < Date.now() + ttlMs) {
        this.#writeDirectory(key, seen.variants, ttlMs, context);
      }
    });
  }

  #writeDirectory(key: string, id: string, lifetimeMs: number, context?: CallContext): Directory {
    const { expiresAt, ttlMs } = makeEntry({}, lifetimeMs + DIRECTORY_MARGIN_MS);
    this.#directory = { lorikeet: 2, expiresAt, ttlMs, variants: id };
    void this.#store._put(key, this.#directory as unknown as CacheEntry, context);
    return this.#directory;
  }
}

const variantKey = (key: string, directory: Directory, variant: string): string =>
  `${key}\n${directory.variants}/${variant}`;
