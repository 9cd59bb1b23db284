import {
  hasMethod,
  ignore,
  isThenable,
  startStallTolerantTimer,
  waitFor,
  type CacheErrorEvent,
  type CallContext,
  type CancelToken,
} from '../../engine/index.js';
import { FOREVER_MS, makeEntry, type CacheEntry } from './entry.js';
import { KeyMap } from './key-map.js';
import { inMemory } from './memory.js';
import type { CacheSettings } from './options.js';
import type { CacheProvider } from './provider.js';

export type CacheErrorReporter = (
  context: CallContext | undefined,
  key: string,
  operation: CacheErrorEvent['operation'],
  error: unknown,
) => void;

/** Where one call reads and writes entries: the store itself, or its variant's part of it. */
export type StoreView = Pick<CacheStore, '_get' | '_put'>;

/** The provider's operations that are in flight for one key. */
interface PendingOperations {
  _reads: number;
  _writes: number;
  /** The write that started last. One without an entry is a deletion. */
  _latestWrite?: { readonly _entry: CacheEntry | undefined };
  /**
   * Whether it started while another write was in flight, which may reach the provider after it.
   */
  _overlapped?: boolean;
}

/** Written only to test a deletion. No version of the library reads it as a valid entry. */
const PLACEHOLDER = {} as CacheEntry;

const writtenAt = (entry: CacheEntry): number => entry.expiresAt - entry.ttlMs;

/**
 * Wraps a provider, so that the cache need not deal with its failures and races.
 *
 * - A failure is reported and never thrown, and each operation has a time limit.
 * - A read sees this process's latest write or deletion (read-your-writes consistency), in whatever
 *   order the provider completes them. If a write is in flight, or starts during the read, the read
 *   gets that write's entry.
 * - A deletion that fails leaves a tombstone in memory, which hides the entry from this process.
 */
export class CacheStore {
  readonly #pending = new KeyMap<PendingOperations>();
  /** For each of the last 1,000 keys whose deletion failed, an empty entry that records when. */
  readonly #tombstones = inMemory();

  constructor(
    readonly _provider: CacheProvider,
    readonly _settings: CacheSettings,
    readonly _reportError: CacheErrorReporter,
  ) {}

  /**
   * Calls `use` with what is stored, synchronously if the provider is synchronous. It takes a
   * callback because the key could be invalidated between resolving a promise and using its value.
   */
  _get(key: string, context: CallContext, use: (found: unknown) => unknown): unknown {
    const pending = this.#pending._get(key);
    if (pending?._writes) return use(pending._latestWrite?._entry);
    let found;
    try {
      found = this._provider.get(key);
    } catch (error) {
      this._reportError(context, key, 'get', error);
    }
    if (isThenable(found)) return this.#awaitGet(key, context, found, use);
    return use(this.#unlessDeleted(key, found));
  }

  async #awaitGet(
    key: string,
    context: CallContext,
    reply: PromiseLike<unknown>,
    use: (found: unknown) => unknown,
  ): Promise<unknown> {
    const pending = this.#countPending(key, '_reads', 1);
    const before = pending._latestWrite;
    let found;
    try {
      found = await this.#withTimeout(reply, context._scope);
    } catch (error) {
      if (!context._scope?.aborted) this._reportError(context, key, 'get', error);
    }
    this.#countPending(key, '_reads', -1);
    context._throwIfAborted();
    return use(
      pending._latestWrite === before
        ? this.#unlessDeleted(key, found)
        : pending._latestWrite?._entry,
    );
  }

  /** Hides an entry that was written before a failed deletion of its key. */
  #unlessDeleted(key: string, found: unknown): unknown {
    const tombstone = found && (this.#tombstones.get(key) as CacheEntry | undefined);
    return tombstone && writtenAt(found as CacheEntry) <= writtenAt(tombstone as CacheEntry)
      ? undefined
      : found;
  }

  /** Stores an entry, or deletes the key if none is given. Resolves to whether that succeeded. */
  async _put(key: string, entry?: CacheEntry, context?: CallContext): Promise<boolean> {
    const operation = entry ? 'set' : 'delete';
    const pending = this.#countPending(key, '_writes', 1);
    pending._latestWrite = { _entry: entry };
    pending._overlapped = pending._writes > 1;
    try {
      let done = this.#write(key, entry);
      if (isThenable(done)) done = await done;
      // Keyv's `delete` returns `false` both when it fails and when the key was not there. To tell
      // which, store a placeholder and delete again: a second `false` can only be a failure. A
      // deletion that overlapped another write is repeated below anyway, so it gets this test only
      // if the provider looks like a Keyv, which has an `on` method.
      if (done === false && !entry && (!pending._overlapped || hasMethod(this._provider, 'on'))) {
        await this.#write(key, PLACEHOLDER);
        if ((await this.#write(key)) !== false) return true;
      } else if (done !== false || !entry) return true;
      throw new Error(`cache: the provider's ${operation} gave false`);
    } catch (error) {
      if (!entry) this.#tombstones.set(key, makeEntry({}, 0), Infinity);
      this._reportError(context, key, operation, error);
      return false;
    } finally {
      this.#countPending(key, '_writes', -1);
      // Overlapping writes may have been applied in any order, so the last to finish repeats the
      // latest. Queueing them would keep the order, but one that hangs would then block a deletion.
      if (!pending._writes && pending._overlapped) void this._put(key, pending._latestWrite._entry);
    }
  }

  #write(key: string, entry?: CacheEntry): unknown {
    const { staleIfErrorMs, staleWhileRevalidateMs } = this._settings;
    const keepMs = (entry?.ttlMs ?? 1_000) + Math.max(staleIfErrorMs, staleWhileRevalidateMs);
    const sent = entry
      ? this._provider.set(key, entry, Math.ceil(Math.min(keepMs, FOREVER_MS)))
      : this._provider.delete(key);
    if (!isThenable(sent)) return sent;
    // A write that timed out may still be applied later, and overwrite an invalidation. So if it
    // does complete, the key is deleted.
    const undoLater = (): unknown => sent.then(() => this._put(key), ignore);
    return this.#withTimeout(sent, undefined, entry?.ttlMs ? undoLater : undefined);
  }

  /**
   * Waits for the provider for at most `providerTimeoutMs`, and calls `onLate` if that runs out.
   */
  #withTimeout(reply: PromiseLike<unknown>, scope?: CancelToken, onLate?: () => unknown): unknown {
    const { providerTimeoutMs: ms = 2_000 } = this._settings;
    const promise = Promise.resolve(reply);
    promise.catch(ignore);
    return waitFor(scope, (resolve, reject) => {
      const giveUp = (): void => {
        reject(new Error(`cache: the provider did not answer in ${ms} ms`));
        onLate?.();
      };
      const stop = ms < Infinity ? startStallTolerantTimer(ms, giveUp) : ignore;
      promise.then(resolve, reject).then(stop, ignore);
      return stop;
    });
  }

  #countPending(key: string, kind: '_reads' | '_writes', change: number): PendingOperations {
    const pending = this.#pending._get(key) ?? { _reads: 0, _writes: 0 };
    pending[kind] += change;
    this.#pending._set(key, pending._reads || pending._writes ? pending : undefined);
    return pending;
  }
}
