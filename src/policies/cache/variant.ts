import type { CallAttribute } from '../../engine/index.js';
import type { ResponseInfo } from '../../faults/response-info.js';
import type { CacheStore, StoreView } from './store.js';

/**
 * Who asks, where callers of one key may be owed different results. A key function leaves it in a
 * note, so that only programs that use that function carry the code behind it.
 */
export interface CacheVariant {
  /** Only callers with the same variant share a load. */
  readonly _id: string;
  /** Whether the answer in `result` would do for them all. `isStored` is `shouldCache`'s word. */
  _mayShare(response: ResponseInfo, result: unknown, isStored: boolean): boolean;
  /** The part of the store that holds this variant, for one call. */
  _viewOf(store: CacheStore): StoreView;
}

export const CACHE_VARIANT: CallAttribute<CacheVariant | undefined> = 'cacheAsker';

/** For a call that gets no key: passes its result on, and ends the entries that it outdates. */
export type InvalidateOnWrite = (
  running: Promise<unknown>,
  cache: { invalidate(key: string): Promise<boolean> },
) => Promise<unknown>;

export const INVALIDATE_ON_WRITE: CallAttribute<InvalidateOnWrite> = 'cachePasserBy';
