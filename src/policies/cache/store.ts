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

export type OnFailure = (
  context: CallContext | undefined,
  key: string,
  operation: CacheErrorEvent['operation'],
  error: unknown,
) => void;

/** Where one caller's entries are read and written. */
export type Shelf = Pick<Store, '_get' | '_put'>;

/** A key that has reads or writes under way. */
interface Traffic {
  _reads: number;
  _writes: number;
  /** The latest write or, with no entry, deletion. */
  _latest?: { readonly _entry: CacheEntry | undefined };
  /** Whether that began beside another write, which may have landed on top of it. */
  _raced?: boolean;
}

/** No build takes it for an entry. */
const PLACEHOLDER = {} as CacheEntry;

const writtenAt = (entry: CacheEntry): number => entry.expiresAt - entry.ttlMs;

/**
 * A provider made safe: its failures are reported and never thrown, it has only so long to answer,
 * and however its answers are delayed, a read sees this process's latest write or deletion.
 */
export class Store {
  readonly #traffic = new KeyMap<Traffic>();
  /** For each of the last 1,000 deletions that failed, an empty entry made at that time. */
  readonly #undeleted = inMemory();

  constructor(
    readonly _provider: CacheProvider,
    readonly _settings: CacheSettings,
    readonly _onFailure: OnFailure,
  ) {}

  /**
   * Hands `use` what is stored, at once if the provider is synchronous. A callback, because a
   * promise would leave a gap in which the key could be invalidated.
   */
  _get(key: string, context: CallContext, use: (found: unknown) => unknown): unknown {
    const traffic = this.#traffic._get(key);
    if (traffic?._writes) return use(traffic._latest?._entry);
    let found;
    try {
      found = this._provider.get(key);
    } catch (error) {
      this._onFailure(context, key, 'get', error);
    }
    if (isThenable(found)) return this.#awaitGet(key, context, found, use);
    return use(this.#unlessDeleted(key, found));
  }

  async #awaitGet(
    key: string,
    context: CallContext,
    answer: PromiseLike<unknown>,
    use: (found: unknown) => unknown,
  ): Promise<unknown> {
    const traffic = this.#count(key, '_reads', 1);
    const before = traffic._latest;
    let found;
    try {
      found = await this.#inTime(answer, context._scope);
    } catch (error) {
      if (!context._scope?.aborted) this._onFailure(context, key, 'get', error);
    }
    this.#count(key, '_reads', -1);
    context._throwIfAborted();
    return use(
      traffic._latest === before ? this.#unlessDeleted(key, found) : traffic._latest?._entry,
    );
  }

  /** What was found, unless it is there only because its deletion failed. */
  #unlessDeleted(key: string, found: unknown): unknown {
    const deletion = found && (this.#undeleted.get(key) as CacheEntry | undefined);
    return deletion && writtenAt(found as CacheEntry) <= writtenAt(deletion as CacheEntry)
      ? undefined
      : found;
  }

  /** Stores an entry or, with none, deletes the key. Resolves to whether the provider did it. */
  async _put(key: string, entry?: CacheEntry, context?: CallContext): Promise<boolean> {
    const operation = entry ? 'set' : 'delete';
    const traffic = this.#count(key, '_writes', 1);
    traffic._latest = { _entry: entry };
    traffic._raced = traffic._writes > 1;
    try {
      let done = this.#write(key, entry);
      if (isThenable(done)) done = await done;
      // Keyv's `false` is a failed deletion or a key that was not there. With something there, it
      // can only be the first. A raced deletion is repeated, which will do for other providers.
      if (done === false && !entry && (!traffic._raced || hasMethod(this._provider, 'on'))) {
        await this.#write(key, PLACEHOLDER);
        if ((await this.#write(key)) !== false) return true;
      } else if (done !== false || !entry) return true;
      throw new Error(`cache: the provider's ${operation} gave false`);
    } catch (error) {
      if (!entry) this.#undeleted.set(key, makeEntry({}, 0), Infinity);
      this._onFailure(context, key, operation, error);
      return false;
    } finally {
      this.#count(key, '_writes', -1);
      // The last of several writes to end repeats the latest. They are not queued instead, since
      // one that hangs would then hold a deletion back.
      if (!traffic._writes && traffic._raced) void this._put(key, traffic._latest._entry);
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
    return this.#inTime(sent, undefined, entry?.ttlMs ? undoLater : undefined);
  }

  #inTime(answer: PromiseLike<unknown>, scope?: CancelToken, onLate?: () => unknown): unknown {
    const { providerTimeoutMs: ms = 2_000 } = this._settings;
    const promise = Promise.resolve(answer);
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

  #count(key: string, kind: '_reads' | '_writes', change: number): Traffic {
    const traffic = this.#traffic._get(key) ?? { _reads: 0, _writes: 0 };
    traffic[kind] += change;
    this.#traffic._set(key, traffic._reads || traffic._writes ? traffic : undefined);
    return traffic;
  }
}
