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
import { trackAttemptDeadlines } from './attempt-deadline.js';
import { cacheabilityOf } from './cacheability.js';
import { makeEntry, msSinceExpiry, readEntry, valueOf, type CacheEntry } from './entry.js';
import { inMemory, type MemoryProvider } from './memory.js';
import { cacheSettings, type CacheOptions, type CacheSettings } from './options.js';
import { OUTAGE } from './response-rules.js';
import { Load, RunningLoads, type CacheLookup, type LoadResult } from './single-flight.js';
import { CacheStore, type CacheErrorReporter } from './store.js';
import { CACHE_VARIANT, INVALIDATE_ON_WRITE, type CacheVariant } from './variant.js';

export interface CachePolicy<in T = unknown> extends Policy<T> {
  /**
   * Forgets a key, and keeps a load that is under way from storing it. Resolves to false if the
   * provider failed, and never rejects for that.
   */
  invalidate(key: string): Promise<boolean>;
}

/** Answers from a store while it can. Concurrent misses of one key share one load. */
export function cache<T = unknown>(options: CacheOptions<T>): CachePolicy<Fixed<T>> {
  return new ReadThroughCache(options as CacheOptions);
}

const KEY = either(STRING, oneOf(undefined));

class ReadThroughCache extends PolicyBase implements CachePolicy {
  declare readonly _settings: CacheSettings;
  readonly #options: CacheOptions;
  readonly #provider: MemoryProvider;
  readonly #store: CacheStore;
  readonly #loads = new RunningLoads();
  readonly #reportError: CacheErrorReporter = (context, key, operation, error) =>
    this._emit(context, { type: 'cache-error', key, operation, error }, this.#options.onError);

  constructor(options: CacheOptions) {
    const settings = cacheSettings(options);
    const { name, handle, provider = inMemory() } = options;
    super('cache', name, settings, failurePredicateOf(handle, OUTAGE));
    this.#options = { ...options };
    this.#provider = provider;
    this.#store = new CacheStore(provider, settings, this.#reportError);
  }

  async invalidate(key: string): Promise<boolean> {
    for (const load of this.#loads._ofKey(check('cache', 'the key', key, STRING))) {
      load._staleEntry = undefined;
      load._supersede();
    }
    return this.#store._put(key);
  }

  override _configure(settings: Settings): () => void {
    cacheSettings(settings as object as CacheOptions);
    return ignore;
  }

  override _state(): Record<string, unknown> {
    return { loading: this.#loads._currentCount };
  }

  override _failurePredicateFor(): FailurePredicate | undefined {
    return this._settings.staleIfErrorMs ? this._failurePredicate : undefined;
  }

  _run(next: Next, context: CallContext): Promise<unknown> {
    if (context._call._streaming) return next(context);
    const key = resolveOption('cache', 'key', this.#options.key ?? context.cacheKey, context, KEY);
    const variant = getAttribute(context, CACHE_VARIANT);
    // It belongs to this key, and not to that of a cache further in.
    if (variant) setAttribute(context, CACHE_VARIANT, undefined);
    if (key === undefined) {
      const invalidateOnWrite = getAttribute(context, INVALIDATE_ON_WRITE);
      return invalidateOnWrite ? invalidateOnWrite(next(context), this) : next(context);
    }
    const fresh = !variant && !this._settings.sliding && this.#provider._freshValue?.(key);
    if (!fresh) return this.#lookUp(next, context, key, variant);
    this._emit(context, { type: 'cache-hit', key, stale: false }, this.#options.onHit);
    return Promise.resolve(fresh.value);
  }

  #lookUp(next: Next, context: CallContext, key: string, variant?: CacheVariant): Promise<unknown> {
    const store = variant?._viewOf(this.#store) ?? this.#store;
    const lookup: CacheLookup = { _key: key, _variant: variant, _store: store };
    return Promise.resolve(
      store._get(key, context, (found) => this.#serve(next, context, lookup, found)),
    );
  }

  /** Answers one caller, from what the provider had or else from the key's load. */
  #serve(next: Next, context: CallContext, lookup: CacheLookup, found: unknown): unknown {
    const { sliding, staleWhileRevalidateMs } = this._settings;
    const key = lookup._key;
    let entry, value;
    try {
      entry = readEntry(found);
      value = entry && valueOf(entry);
    } catch (error) {
      entry = undefined;
      this.#reportError(context, key, 'get', error);
    }
    const staleMs = msSinceExpiry(entry);
    if (!entry || staleMs >= staleWhileRevalidateMs)
      return this.#serveMiss(next, context, lookup, entry);
    const stale = staleMs >= 0;
    if (sliding && !stale) void lookup._store._put(key, makeEntry(entry, entry.ttlMs), context);
    this._emit(context, { type: 'cache-hit', key, stale }, this.#options.onHit);
    if (stale && !this.#joinableLoad(lookup) && !context._scope?.aborted) {
      const refresh = this.#newLoad(context, lookup, true);
      refresh._staleEntry = entry;
      void this.#runLoad(next, refresh);
    }
    return value;
  }

  /** Waits for the key's load, starting one if need be, and takes this caller's share of it. */
  async #serveMiss(
    next: Next,
    context: CallContext,
    lookup: CacheLookup,
    expired: CacheEntry | undefined,
  ): Promise<unknown> {
    const key = lookup._key;
    this._emit(context, { type: 'cache-miss', key }, this.#options.onMiss);
    context._throwIfAborted();
    const joined = this.#joinableLoad(lookup);
    const load = joined ?? this.#newLoad(context, lookup, false);
    if (expired) load._staleEntry = expired;
    let staleEntry: CacheEntry | undefined;
    const waiting = load._join(context, (loaded) => {
      staleEntry = load._staleEntry;
      if (loaded._isFault && msSinceExpiry(staleEntry) < this._settings.staleIfErrorMs)
        return 'stale';
      return joined && loaded._starterOnly ? 'own' : loaded;
    });
    if (!joined) void this.#runLoad(next, load);
    const delivery = await waiting;

    if (delivery === 'own') return next(context);
    if (delivery === 'stale') {
      const value = valueOf(staleEntry as CacheEntry);
      markFallbackResult(context, value);
      this._emit(context, { type: 'cache-hit', key, stale: true }, this.#options.onHit);
      return value;
    }
    const value = delivery._content ? valueOf(delivery._content) : unwrap(delivery._outcome);
    // The starter's layers are outside the load, so a fallback has marked them already.
    if (joined && isFallbackResult(load._context)) markFallbackResult(context, value);
    else if (joined && dependsOnFallback(load._context)) markNestedFallback(context);
    if (!delivery._content) {
      // The body is still arriving, and from here on this caller's signal can stop it.
      load._scope._link(context._scope);
      closeScope(load._scope, context, value);
    }
    return value;
  }

  #joinableLoad(lookup: CacheLookup): Load | undefined {
    return this.#loads._matching(lookup).find((load) => load._isJoinable());
  }

  #newLoad(context: CallContext, lookup: CacheLookup, isRefresh: boolean): Load {
    return new Load(this.#loads, lookup, context, this._settings.maxShareMs, isRefresh);
  }

  /** Runs a load to its end. Never rejects. */
  async #runLoad(next: Next, load: Load): Promise<void> {
    const context = load._context;
    trackAttemptDeadlines(context);
    const outcome = await capture(next(context));
    const loaded = await this.#updateEntry(load, outcome).catch((error: unknown): LoadResult => {
      this._discard(context, outcome);
      return { _outcome: thrown(error) };
    });
    load._close();
    const result = loaded._outcome;
    if (load._isRefresh && result.threw && !load._scope.aborted) {
      this.#reportError(context, load._lookup._key, 'refresh', result.error);
    }
    if (!load._deliver(loaded) && !load._stored) this._discard(context, result);
  }

  /** Stores a load's outcome if it should be, or else lets it end the entry that it outdates. */
  async #updateEntry(load: Load, outcome: Outcome): Promise<LoadResult> {
    const { shouldCache } = this.#options;
    const cacheability = await cacheabilityOf(
      load,
      outcome,
      this._settings,
      this._failurePredicateFor(),
      shouldCache,
    );
    const { _content: content, _ttlMs: ttlMs } = cacheability;
    // Not awaited: a slow provider must not hold the callers up.
    if (content && ttlMs && load._close()) {
      load._stored = true;
      void this.#replaceEntry(load, makeEntry(content, ttlMs), ttlMs);
    } else if (
      cacheability._isDefinitive &&
      load._staleEntry &&
      msSinceExpiry(load._staleEntry) >= 0
    ) {
      void this.#replaceEntry(load);
    }
    return cacheability;
  }

  /** Puts an entry, or none, in place of the old one: also for slower loads that may yet fail. */
  async #replaceEntry(load: Load, entry?: CacheEntry, ttlMs?: number): Promise<void> {
    const { _lookup: lookup, _context: context } = load;
    const key = lookup._key;
    for (const other of this.#loads._matching(lookup)) other._staleEntry = entry;
    if ((await lookup._store._put(key, entry, context)) && ttlMs) {
      this._emit(context, { type: 'cache-put', key, ttlMs }, this.#options.onPut);
    }
  }
}
