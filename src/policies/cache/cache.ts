import {
  capture,
  check,
  closeScope,
  dependsOnFallback,
  either,
  failurePredicateOf,
  getAttribute,
  ignore,
  isFallbackResult,
  markFallbackResult,
  markNestedFallback,
  oneOf,
  PolicyBase,
  resolveOption,
  setAttribute,
  STRING,
  thrown,
  unwrap,
  type CallContext,
  type FailurePredicate,
  type Fixed,
  type Next,
  type Outcome,
  type Policy,
  type Settings,
} from '../../engine/index.js';
import { ASKER, PASSER_BY, type Asker } from './asker.js';
import { watchDeadlines } from './deadline.js';
import { makeEntry, overdueMs, readEntry, valueOf, type CacheEntry } from './entry.js';
import { Load, Loads, type Loaded, type Lookup } from './load.js';
import { inMemory, type MemoryProvider } from './memory.js';
import { cacheSettings, type CacheOptions, type CacheSettings } from './options.js';
import { OUTAGE } from './responses.js';
import { Store, type OnFailure } from './store.js';
import { verdictOn } from './verdict.js';

export interface CachePolicy<in T = unknown> extends Policy<T> {
  /**
   * Forgets a key, and keeps a load that is under way from storing it. Resolves to false if the
   * provider failed, and never rejects for that.
   */
  invalidate(key: string): Promise<boolean>;
}

/** Answers from a store while it can. Concurrent misses of one key share one load. */
export function cache<T = unknown>(options: CacheOptions<T>): CachePolicy<Fixed<T>> {
  return new Caching(options as CacheOptions);
}

const KEY = either(STRING, oneOf(undefined));

class Caching extends PolicyBase implements CachePolicy {
  declare readonly _settings: CacheSettings;
  readonly #options: CacheOptions;
  readonly #provider: MemoryProvider;
  readonly #store: Store;
  readonly #loads = new Loads();
  readonly #onFailure: OnFailure = (context, key, operation, error) =>
    this._emit(context, { type: 'cache-error', key, operation, error }, this.#options.onError);

  constructor(options: CacheOptions) {
    const settings = cacheSettings(options);
    const { name, handle, provider = inMemory() } = options;
    super('cache', name, settings, failurePredicateOf(handle, OUTAGE));
    this.#options = { ...options };
    this.#provider = provider;
    this.#store = new Store(provider, settings, this.#onFailure);
  }

  async invalidate(key: string): Promise<boolean> {
    for (const load of this.#loads._ofKey(check('cache', 'the key', key, STRING))) {
      load._standIn = undefined;
      load._disown();
    }
    return this.#store._put(key);
  }

  override _configure(settings: Settings): () => void {
    cacheSettings(settings as object as CacheOptions);
    return ignore;
  }

  override _state(): Record<string, unknown> {
    return { loading: this.#loads._current };
  }

  override _failurePredicateFor(): FailurePredicate | undefined {
    return this._settings.staleIfErrorMs ? this._failurePredicate : undefined;
  }

  _run(next: Next, context: CallContext): Promise<unknown> {
    if (context._call._streaming) return next(context);
    const key = resolveOption('cache', 'key', this.#options.key ?? context.cacheKey, context, KEY);
    const asker = getAttribute(context, ASKER);
    // It belongs to this key, and not to that of a cache further in.
    if (asker) setAttribute(context, ASKER, undefined);
    if (key === undefined) {
      const passerBy = getAttribute(context, PASSER_BY);
      return passerBy ? passerBy(next(context), this) : next(context);
    }
    const fresh = !asker && !this._settings.sliding && this.#provider._freshValue?.(key);
    if (!fresh) return this.#lookUp(next, context, key, asker);
    this._emit(context, { type: 'cache-hit', key, stale: false }, this.#options.onHit);
    return Promise.resolve(fresh.value);
  }

  #lookUp(next: Next, context: CallContext, key: string, asker?: Asker): Promise<unknown> {
    const shelf = asker?._shelfIn(this.#store) ?? this.#store;
    const lookup: Lookup = { _key: key, _asker: asker, _shelf: shelf };
    return Promise.resolve(
      shelf._get(key, context, (found) => this.#answer(next, context, lookup, found)),
    );
  }

  /** Answers one caller, from what the provider had or else from the key's load. */
  #answer(next: Next, context: CallContext, lookup: Lookup, found: unknown): unknown {
    const { sliding, staleWhileRevalidateMs } = this._settings;
    const key = lookup._key;
    let entry, value;
    try {
      entry = readEntry(found);
      value = entry && valueOf(entry);
    } catch (error) {
      entry = undefined;
      this.#onFailure(context, key, 'get', error);
    }
    const overdue = overdueMs(entry);
    if (!entry || overdue >= staleWhileRevalidateMs)
      return this.#miss(next, context, lookup, entry);
    const stale = overdue >= 0;
    if (sliding && !stale) void lookup._shelf._put(key, makeEntry(entry, entry.ttlMs), context);
    this._emit(context, { type: 'cache-hit', key, stale }, this.#options.onHit);
    if (stale && !this.#openLoad(lookup) && !context._scope?.aborted) {
      const refresh = this.#newLoad(context, lookup, true);
      refresh._standIn = entry;
      void this.#run(next, refresh);
    }
    return value;
  }

  /** Waits for the key's load, starting one if need be, and takes this caller's share of it. */
  async #miss(
    next: Next,
    context: CallContext,
    lookup: Lookup,
    expired: CacheEntry | undefined,
  ): Promise<unknown> {
    const key = lookup._key;
    this._emit(context, { type: 'cache-miss', key }, this.#options.onMiss);
    context._throwIfAborted();
    const joined = this.#openLoad(lookup);
    const load = joined ?? this.#newLoad(context, lookup, false);
    if (expired) load._standIn = expired;
    let standIn: CacheEntry | undefined;
    const waiting = load._join(context, (loaded) => {
      standIn = load._standIn;
      if (loaded._fault && overdueMs(standIn) < this._settings.staleIfErrorMs) return 'stale';
      return joined && loaded._unshared ? 'own' : loaded;
    });
    if (!joined) void this.#run(next, load);
    const share = await waiting;

    if (share === 'own') return next(context);
    if (share === 'stale') {
      const value = valueOf(standIn as CacheEntry);
      markFallbackResult(context, value);
      this._emit(context, { type: 'cache-hit', key, stale: true }, this.#options.onHit);
      return value;
    }
    const value = share._content ? valueOf(share._content) : unwrap(share._outcome);
    // The starter's layers are outside the load, so a fallback has marked them already.
    if (joined && isFallbackResult(load._context)) markFallbackResult(context, value);
    else if (joined && dependsOnFallback(load._context)) markNestedFallback(context);
    if (!share._content) {
      // The body is still arriving, and from here on this caller's signal can stop it.
      load._scope._link(context._scope);
      closeScope(load._scope, context, value);
    }
    return value;
  }

  #openLoad(lookup: Lookup): Load | undefined {
    return this.#loads._matching(lookup).find((load) => load._isOpen());
  }

  #newLoad(context: CallContext, lookup: Lookup, refresh: boolean): Load {
    return new Load(this.#loads, lookup, context, this._settings.maxShareMs, refresh);
  }

  /** Runs a load to its end. Never rejects. */
  async #run(next: Next, load: Load): Promise<void> {
    const context = load._context;
    watchDeadlines(context);
    const outcome = await capture(next(context));
    const loaded = await this.#keep(load, outcome).catch((error: unknown): Loaded => {
      this._discard(context, outcome);
      return { _outcome: thrown(error) };
    });
    load._close();
    const result = loaded._outcome;
    if (load._refresh && result.threw && !load._scope.aborted) {
      this.#onFailure(context, load._lookup._key, 'refresh', result.error);
    }
    if (!load._deliver(loaded) && !load._stored) this._discard(context, result);
  }

  /** Stores a load's outcome if it should be, or else lets it end the entry that it outdates. */
  async #keep(load: Load, outcome: Outcome): Promise<Loaded> {
    const { shouldCache } = this.#options;
    const verdict = await verdictOn(
      load,
      outcome,
      this._settings,
      this._failurePredicateFor(),
      shouldCache,
    );
    const { _content: content, _ttlMs: ttlMs } = verdict;
    // Not awaited: a slow provider must not hold the callers up.
    if (content && ttlMs && load._close()) {
      load._stored = true;
      void this.#replace(load, makeEntry(content, ttlMs), ttlMs);
    } else if (verdict._definite && load._standIn && overdueMs(load._standIn) >= 0) {
      void this.#replace(load);
    }
    return verdict;
  }

  /** Puts an entry, or none, in place of the old one: also for slower loads that may yet fail. */
  async #replace(load: Load, entry?: CacheEntry, ttlMs?: number): Promise<void> {
    const { _lookup: lookup, _context: context } = load;
    const key = lookup._key;
    for (const other of this.#loads._matching(lookup)) other._standIn = entry;
    if ((await lookup._shelf._put(key, entry, context)) && ttlMs) {
      this._emit(context, { type: 'cache-put', key, ttlMs }, this.#options.onPut);
    }
  }
}
