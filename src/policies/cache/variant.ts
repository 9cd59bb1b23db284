// How a key function can tell the cache more than a key. `httpCacheKey` leaves these objects in
// call attributes, so the cache needs no import of the code behind them, and only programs that use
// that function have it in their bundle.
import type { CallAttribute } from '../../engine/index.js';
import type { ResponseInfo } from '../../faults/response-info.js';
import type { CacheStore, StoreView } from './store.js';

/**
 * Keeps apart calls that have the same key but may be owed different results, such as requests for
 * one URL with different headers.
 */
export interface CacheVariant {
  /** Calls share a load only if their variants have the same id. */
  readonly _id: string;
  /**
   * Whether the response in `result` suits every call of this variant. `isStored` says whether the
   * cache means to store it.
   */
  _mayShare(response: ResponseInfo, result: unknown, isStored: boolean): boolean;
  /** Makes one call's view of the store, which reads and writes this variant's entry. */
  _viewOf(store: CacheStore): StoreView;
}

export const CACHE_VARIANT: CallAttribute<CacheVariant | undefined> = 'cacheVariant';

/**
 * For a call that bypasses the cache but may make its entries wrong, such as a PUT. It waits for
 * the call, invalidates the keys that the result shows to be out of date, and passes the result on.
 */
export type InvalidateOnWrite = (
  running: Promise<unknown>,
  cache: { invalidate(key: string): Promise<boolean> },
) => Promise<unknown>;

export const INVALIDATE_ON_WRITE: CallAttribute<InvalidateOnWrite> = 'cacheInvalidateOnWrite';
