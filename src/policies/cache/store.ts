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

/** Where one caller's entries are read and written. */
export type StoreView = Pick<CacheStore, '_get' | '_put'>;

/** A key that has reads or writes under way. */
interface PendingOperations {
  _reads: number;
  _writes: number;
  /** The latest write or, with no entry, deletion. */
  _latestWrite?: { readonly _entry: CacheEntry | undefined };
  /** Whether that began beside another write, which may have landed on top of it. */
  _overlapped?: boolean;
}

/** No build takes it for an entry. */
const PLACEHOLDER = {} as CacheEntry;

const writtenAt = (entry: CacheEntry): number => entry.expiresAt - entry.ttlMs;

/**
 * A provider made safe: its failures are reported and never thrown, it has only so long to answer,
 * and however its answers are delayed, a read sees this process's latest write or deletion.
 */
export class CacheStore {
  readonly #pending = new KeyMap<PendingOperations>();
  /** For each of the last 1,000 deletions that failed, an empty entry made at that time. */
  readonly #tombstones = inMemory();

  constructor(
    readonly _provider: CacheProvider,
    readonly _settings: CacheSettings,
    readonly _reportError: CacheErrorReporter,
  ) {}

  /**
   * Hands `use` what is stored, at once if the provider is synchronous. A callback, because a
   * promise would leave a gap in which the key could be invalidated.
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

  /** What was found, unless it is there only because its deletion failed. */
  #unlessDeleted(key: string, found: unknown): unknown {
    const tombstone = found && (this.#tombstones.get(key) as CacheEntry | undefined);
    return tombstone && writtenAt(found as CacheEntry) <= writtenAt(tombstone as CacheEntry)
      ? undefined
      : found;
  }

  /** Stores an entry or, with none, deletes the key. Resolves to whether the provider did it. */
  async _put(key: string, entry?: CacheEntry, context?: CallContext): Promise<boolean> {
    const operation = entry ? 'set' : 'delete';
    const pending = this.#countPending(key, '_writes', 1);
    pending._latestWrite = { _entry: entry };
    pending._overlapped = pending._writes > 1;
    try {
      let done = this.#write(key, entry);
      if (isThenable(done)) done = await done;
      // Keyv's `false` is a failed deletion or a key that was not there. With something there, it
      // can only be the first. A raced deletion is repeated, which will do for other providers.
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
      // The last of several writes to end repeats the latest. They are not queued instead, since
      // one that hangs would then hold a deletion back.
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
    // An entry that lands after it was given up may land on top of an invalidation.
    const undoLater = (): unknown => sent.then(() => this._put(key), ignore);
    return this.#withTimeout(sent, undefined, entry?.ttlMs ? undoLater : undefined);
  }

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
