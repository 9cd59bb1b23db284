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
  /** Whether a stale value may stand in. */
  readonly _isFault?: boolean;
  /** Whether only the load's starter can have it. */
  readonly _starterOnly?: boolean;
  /** What each caller's result is made from, if it is a shared value. */
  readonly _content?: CachedContent;
}

/** What a caller gets from a load: its result, the stale value, or leave to fetch its own. */
export type LoadDelivery = LoadResult | 'stale' | 'own';

/** A cache's running loads. */
export class RunningLoads {
  /** How many of them may still be stored. */
  _currentCount = 0;
  readonly #byKey = new KeyMap<Set<Load>>();

  /** Those of a key, whoever asked. */
  _ofKey(key: string): Load[] {
    return [...(this.#byKey._get(key) ?? [])];
  }

  /** Those whose result would answer this lookup. */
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

/** One run of what is inside a cache, for all who wait for the key, and cancelled by none alone. */
export class Load {
  readonly _scope = new CancelScope();
  readonly _context: CallContext;
  readonly _waiters = new Set<(loaded: LoadResult) => LoadDelivery>();
  /** Once its value is stored, it has won, and is no longer aborted. */
  _stored = false;
  /** The entry that stands in if it fails, until something newer replaces or ends that. */
  _staleEntry: CacheEntry | undefined;
  /** Only its key's current load takes callers, and may be stored. */
  #isCurrent = true;
  readonly #starter: CallContext;
  readonly #loads: RunningLoads;
  readonly #joinableUntil: number;

  /** Becomes the key's load, in place of any other. */
  constructor(
    loads: RunningLoads,
    readonly _lookup: CacheLookup,
    starter: CallContext,
    maxShareMs: number,
    /** A refresh goes on with nobody waiting, for as long as it is its key's load. */
    readonly _isRefresh: boolean,
  ) {
    this._context = starter._derive(this._scope);
    this.#starter = starter;
    this.#loads = loads;
    this.#joinableUntil = now() + maxShareMs;
    for (const older of loads._matching(_lookup)) older._supersede();
    loads._add(this);
    loads._currentCount++;
  }

  /** Whether it takes more callers. */
  _isJoinable(): boolean {
    return this.#isCurrent && now() < this.#joinableUntil;
  }

  /** Waits for the share that `choose` picks as the load ends. A cancelled call leaves at once. */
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
      this._waiters.add(waiter);
      return (reason, timedOutCall) => {
        this._waiters.delete(waiter);
        // To a breaker inside, the last caller's timeout is the load's own.
        this.#abortIfUnwanted(
          reason,
          timedOutCall === context._call ? this._context._call : undefined,
        );
      };
    });
    if (context === this.#starter) return waiting;
    // On Cloudflare Workers a load dies in silence when the request that started it ends.
    return keepRequestAlive(waiting, () => {
      if (now() < this.#joinableUntil) return;
      this._waiters.delete(waiter);
      this.#abortIfUnwanted();
      resolveWaiting('own');
    });
  }

  /** Ends it, gives every waiter its share, and says whether any of them took the result. */
  _deliver(loaded: LoadResult): boolean {
    this._close();
    this.#loads._remove(this);
    return [...this._waiters].map((waiter) => waiter(loaded)).includes(loaded);
  }

  /** Takes the load off its key, and says whether it was still there. */
  _close(): boolean {
    if (!this.#isCurrent) return false;
    this.#isCurrent = false;
    this.#loads._currentCount--;
    return true;
  }

  /** Leaves the load to those who already wait for it. */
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
