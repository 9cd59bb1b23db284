import type { CallAttribute } from '../../engine/index.js';
import type { ResponseInfo } from '../../faults/response-info.js';
import type { Shelf, Store } from './store.js';

/**
 * Who asks, where callers of one key may be owed different results. A key function leaves it in a
 * note, so that only programs that use that function carry the code behind it.
 */
export interface Asker {
  /** Only callers with the same variant share a load. */
  readonly _variant: string;
  /** Whether the answer in `result` would do for them all. `isStored` is `shouldCache`'s word. */
  _mayShare(answer: ResponseInfo, result: unknown, isStored: boolean): boolean;
  /** The part of the store that holds this variant, for one call. */
  _shelfIn(store: Store): Shelf;
}

export const ASKER: CallAttribute<Asker | undefined> = 'cacheAsker';

/** For a call that gets no key: passes its result on, and ends the entries that it outdates. */
export type PasserBy = (
  running: Promise<unknown>,
  cache: { invalidate(key: string): Promise<boolean> },
) => Promise<unknown>;

export const PASSER_BY: CallAttribute<PasserBy> = 'cachePasserBy';
