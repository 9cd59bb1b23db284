import {
  abortError,
  CancelScope,
  keepRequestAlive,
  now,
  waitFor,
  type CallContext,
  type Outcome,
} from '../../engine/index.js';
import type { Asker } from './asker.js';
import type { CacheEntry, Content } from './entry.js';
import { KeyMap } from './key-map.js';
import type { Shelf } from './store.js';

/** What a call asks a cache for. */
export interface Lookup {
  readonly _key: string;
  readonly _asker: Asker | undefined;
  readonly _shelf: Shelf;
}

/** How a load ended. */
export interface Loaded {
  readonly _outcome: Outcome;
  /** Whether a stale value may stand in. */
  readonly _fault?: boolean;
  /** Whether only the load's starter can have it. */
  readonly _unshared?: boolean;
  /** What each caller's result is made from, if it is a shared value. */
  readonly _content?: Content;
}

/** What a caller gets from a load: its result, the stale value, or leave to fetch its own. */
export type Share = Loaded | 'stale' | 'own';

/** A cache's running loads. */
export class Loads {
  /** How many of them may still be stored. */
  _current = 0;
  readonly #byKey = new KeyMap<Set<Load>>();

  /** Those of a key, whoever asked. */
  _ofKey(key: string): Load[] {
    return [...(this.#byKey._get(key) ?? [])];
  }

  /** Those whose result would answer this lookup. */
  _matching({ _key: key, _asker: asker }: Lookup): Load[] {
    return this._ofKey(key).filter((load) => load._lookup._asker?._variant === asker?._variant);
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
  readonly _waiters = new Set<(loaded: Loaded) => Share>();
  /** Once its value is stored, it has won, and is no longer aborted. */
  _stored = false;
  /** The entry that stands in if it fails, until something newer replaces or ends that. */
  _standIn: CacheEntry | undefined;
  /** Only its key's current load takes callers, and may be stored. */
  #current = true;
  readonly #starter: CallContext;
  readonly #loads: Loads;
  readonly #sharedUntil: number;

  /** Becomes the key's load, in place of any other. */
  constructor(
    loads: Loads,
    readonly _lookup: Lookup,
    starter: CallContext,
    maxShareMs: number,
    /** A refresh goes on with nobody waiting, for as long as it is its key's load. */
    readonly _refresh: boolean,
  ) {
    this._context = starter._derive(this._scope);
    this.#starter = starter;
    this.#loads = loads;
    this.#sharedUntil = now() + maxShareMs;
    for (const older of loads._matching(_lookup)) older._disown();
    loads._add(this);
    loads._current++;
  }

  /** Whether it takes more callers. */
  _isOpen(): boolean {
    return this.#current && now() < this.#sharedUntil;
  }

  /** Waits for the share that `choose` picks as the load ends. A cancelled call leaves at once. */
  _join(context: CallContext, choose: (loaded: Loaded) => Share): Promise<Share> {
    let waiter: (loaded: Loaded) => Share;
    let give: (share: Share) => void;
    const waiting = waitFor<Share>(context._scope, (resolve) => {
      give = resolve;
      waiter = (loaded) => {
        const share = choose(loaded);
        give(share);
        return share;
      };
      this._waiters.add(waiter);
      return (reason, expired) => {
        this._waiters.delete(waiter);
        // To a breaker inside, the last caller's timeout is the load's own.
        this.#abortIfUnwanted(reason, expired === context._call ? this._context._call : undefined);
      };
    });
    if (context === this.#starter) return waiting;
    // On Cloudflare Workers a load dies in silence when the request that started it ends.
    return keepRequestAlive(waiting, () => {
      if (now() < this.#sharedUntil) return;
      this._waiters.delete(waiter);
      this.#abortIfUnwanted();
      give('own');
    });
  }

  /** Ends it, gives every waiter its share, and says whether any of them took the result. */
  _deliver(loaded: Loaded): boolean {
    this._close();
    this.#loads._remove(this);
    return [...this._waiters].map((waiter) => waiter(loaded)).includes(loaded);
  }

  /** Takes the load off its key, and says whether it was still there. */
  _close(): boolean {
    if (!this.#current) return false;
    this.#current = false;
    this.#loads._current--;
    return true;
  }

  /** Leaves the load to those who already wait for it. */
  _disown(): void {
    this._close();
    this.#abortIfUnwanted();
  }

  #abortIfUnwanted(reason?: unknown, expired?: object): void {
    const refreshing = this._refresh && this.#current;
    if (this._waiters.size || refreshing || this._stored) return;
    this._close();
    this.#loads._remove(this);
    if (reason === undefined) reason = abortError('The load is no longer wanted');
    this._scope._abort(reason, expired);
  }
}
