// Callers who are owed different answers have one key, so that `invalidate(key)` reaches them all
// from any process. What is stored at the key is then a directory, whose id is part of the keys of
// the variants' entries: without it they are never found again.
import { getProperty, ignore, type CallContext } from '../../engine/index.js';
import { readHeaders } from '../../faults/headers.js';
import { makeEntry, type CacheEntry } from '../../policies/cache/entry.js';
import { isStorable } from '../../policies/cache/response-rules.js';
import type { CacheStore, StoreView } from '../../policies/cache/store.js';
import { randomId } from './caller-identity.js';

export const parseVary = (vary: string | undefined): string[] =>
  vary?.toLowerCase().match(/[^\s,]+/g) ?? [];

/** Of format 2, so that a build which knows nothing of variants takes it for a miss. */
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
 * Whether an entry may be at the key itself. There, a build that reads no `Vary` hands it to
 * everyone, and may have stored it for anyone.
 */
function isSafeAtPrimaryKey(found: unknown): boolean {
  const response = getProperty(found, 'response');
  const pairs = getProperty(response, 'headers');
  // If it is no response, or a damaged one, that is for the cache to say.
  if (!Array.isArray(pairs) || !pairs.every(Array.isArray)) return true;
  const headers = readHeaders(new Map(pairs as [string, string][]));
  return (
    parseVary(headers.header('vary')).every((name) => name.startsWith('accept')) &&
    isStorable({ status: 200, ...headers })
  );
}

/** One call's way to the entry of its variant. The plain variant, `''`, may need no directory. */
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
      // Now and not after the load, so that all who miss together find the same directory.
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

  /** Reads it again first: to write back one that was deleted would bring its entries back. */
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
