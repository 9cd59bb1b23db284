// Single flight, also known as request coalescing: concurrent misses of one key wait for one run of
// the action, the load. This prevents a cache stampede when a popular entry expires.
//
// It differs from the plain pattern in three ways:
//
// - The load has a cancel scope of its own. A cancelled call leaves without affecting the others,
//   and the load is aborted when the last one has left.
// - A load can be joined only for `maxShareMs`, so one that hangs does not block its key for ever.
// - A key has at most one current load for each variant, and only that one may be stored. A newer
//   load or an invalidation supersedes it, but it still serves the calls that have joined it.
import {
  abortError,
  CancelScope,
  keepRequestAlive,
  now,
  waitFor,
  type CallContext,
  type Outcome,
} from '../../engine/index.js';
import type { CachedContent, CacheEntry } from './entry.js';
import { KeyMap } from './key-map.js';
import type { StoreView } from './store.js';
import type { CacheVariant } from './variant.js';

/** What a call asks a cache for. */
export interface CacheLookup {
  readonly _key: string;
  readonly _variant: CacheVariant | undefined;
  readonly _store: StoreView;
}

/** How a load ended. */
export interface LoadResult {
  readonly _outcome: Outcome;
  /** Whether the load failed in a way that allows a stale entry to be served. */
  readonly _isFault?: boolean;
  /** Whether the result cannot be shared, so that only the call that started the load gets it. */
  readonly _starterOnly?: boolean;
  /** Set if the result is shared. Each call's value is made from it. */
  readonly _content?: CachedContent;
}

/**
 * What a waiting call gets: the load's result, `'stale'` if it is to serve the stale entry, or
 * `'own'` if it has to run its own action.
 */
export type LoadDelivery = LoadResult | 'stale' | 'own';

/** A cache's running loads. */
export class RunningLoads {
  /** How many loads are current, and so may still be stored. */
  _currentCount = 0;
  readonly #byKey = new KeyMap<Set<Load>>();

  /** The loads of a key, of every variant. */
  _ofKey(key: string): Load[] {
    return [...(this.#byKey._get(key) ?? [])];
  }

  /** The loads with this lookup's key and variant. */
  _matching({ _key: key, _variant: variant }: CacheLookup): Load[] {
    return this._ofKey(key).filter((load) => load._lookup._variant?._id === variant?._id);
  }

  _add(load: Load): void {
    const key = load._lookup._key;
    this.#byKey._set(key, (this.#byKey._get(key) ?? new Set()).add(load));
  }

  _remove(load: Load): void {
    const key = load._lookup._key;
    const loads = this.#byKey._get(key);
    if (loads?.delete(load) && !loads.size) this.#byKey._set(key);
  }
}

/** One run of what is inside a cache, shared by all the calls that wait for it. */
export class Load {
  readonly _scope = new CancelScope();
  readonly _context: CallContext;
  /** The function that wakes each waiting call, and that call's context. */
  readonly _waiters = new Map<(loaded: LoadResult) => LoadDelivery, CallContext>();
  /** Set when its value is stored. From then on it is not aborted, even if no call waits for it. */
  _stored = false;
  /**
   * The entry to serve if this load fails. A newer result or an invalidation replaces or clears it.
   */
  _staleEntry: CacheEntry | undefined;
  /** Only a key's current load can be joined or stored. */
  #isCurrent = true;
  readonly #starter: CallContext;
  readonly #loads: RunningLoads;
  readonly #joinableUntil: number;

  /** The new load becomes the current one for its key and variant, and supersedes any other. */
  constructor(
    loads: RunningLoads,
    readonly _lookup: CacheLookup,
    starter: CallContext,
    maxShareMs: number,
    /** A background refresh keeps running with no call waiting, for as long as it is current. */
    readonly _isRefresh: boolean,
  ) {
    this._context = starter._derive(this._scope);
    this._context._sharedWith = this._waiters;
    this.#starter = starter;
    this.#loads = loads;
    this.#joinableUntil = now() + maxShareMs;
    for (const older of loads._matching(_lookup)) older._supersede();
    loads._add(this);
    loads._currentCount++;
  }

  _isJoinable(): boolean {
    return this.#isCurrent && now() < this.#joinableUntil;
  }

  /**
   * Waits for the load to end, and resolves to what `choose` makes of its result. If the call is
   * cancelled first, it rejects at once.
   */
  _join(context: CallContext, choose: (loaded: LoadResult) => LoadDelivery): Promise<LoadDelivery> {
    let waiter: (loaded: LoadResult) => LoadDelivery;
    let resolveWaiting: (delivery: LoadDelivery) => void;
    const waiting = waitFor<LoadDelivery>(context._scope, (resolve) => {
      resolveWaiting = resolve;
      waiter = (loaded) => {
        const delivery = choose(loaded);
        resolveWaiting(delivery);
        return delivery;
      };
      this._waiters.set(waiter, context);
      return (reason, timedOutCall) => {
        this._waiters.delete(waiter);
        // If the last call left because it timed out, a breaker inside the cache must see that as a
        // timeout of the load, and not as a cancellation.
        this.#abortIfUnwanted(
          reason,
          timedOutCall === context._call ? this._context._call : undefined,
        );
      };
    });
    if (context === this.#starter) return waiting;
    // On Cloudflare Workers, a load stops without settling when the request that started it ends.
    // So once the load is `maxShareMs` old, a call that joined it gives up and runs its own action.
    return keepRequestAlive(waiting, () => {
      if (now() < this.#joinableUntil) return;
      this._waiters.delete(waiter);
      this.#abortIfUnwanted();
      resolveWaiting('own');
    });
  }

  /** Ends the load and wakes every waiting call. Returns whether any of them took the result. */
  _deliver(loaded: LoadResult): boolean {
    this._close();
    this.#loads._remove(this);
    // User code may keep the load's context, which must not keep the other calls alive.
    this._context._sharedWith = undefined;
    return [...this._waiters.keys()].map((waiter) => waiter(loaded)).includes(loaded);
  }

  /** Makes the load no longer current. Returns whether it was current until now. */
  _close(): boolean {
    if (!this.#isCurrent) return false;
    this.#isCurrent = false;
    this.#loads._currentCount--;
    return true;
  }

  /** Keeps the load from being joined or stored. It goes on only if calls already wait for it. */
  _supersede(): void {
    this._close();
    this.#abortIfUnwanted();
  }

  #abortIfUnwanted(reason?: unknown, timedOutCall?: object): void {
    const refreshing = this._isRefresh && this.#isCurrent;
    if (this._waiters.size || refreshing || this._stored) return;
    this._close();
    this.#loads._remove(this);
    if (reason === undefined) reason = abortError('The load is no longer wanted');
    this._scope._abort(reason, timedOutCall);
  }
}
