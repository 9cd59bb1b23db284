import { ignore, now } from '../../engine/index.js';
import type { CacheEntry } from '../../policies/cache/entry.js';
import { OUTAGE_PAUSE_MS } from '../connection.js';

/** How many failed deletes are kept to be retried. Beyond that, the oldest is dropped. */
const MAX_PENDING = 1_000;

interface PendingDelete {
  /** When the delete failed. This is on the wall clock, because entries are dated by that. */
  readonly _failedAt: number;
}

/**
 * The deletes that failed, and are retried when Redis is back. Until one succeeds, this instance
 * treats its key as a miss, so it never serves a value that it has invalidated.
 */
export class PendingDeletes {
  readonly #pending = new Map<string, PendingDelete>();
  /** When the newest of the dropped deletes failed. */
  #droppedUpTo = -Infinity;
  #retryAt = 0;

  constructor(readonly _delete: (key: string) => Promise<unknown>) {}

  _has(key: string): boolean {
    return this.#pending.has(key);
  }

  _add(key: string): void {
    const pending = this.#pending;
    pending.delete(key);
    pending.set(key, { _failedAt: Date.now() });
    for (const [oldest, entry] of pending) {
      if (pending.size <= MAX_PENDING) break;
      pending.delete(oldest);
      this.#droppedUpTo = entry._failedAt;
    }
  }

  /**
   * Whether an entry was stored before a delete that has been dropped. That delete's key is no
   * longer known, so any entry so old may have been invalidated, and must not be served.
   */
  _predatesDroppedDelete({ expiresAt, ttlMs }: CacheEntry): boolean {
    return expiresAt - ttlMs <= this.#droppedUpTo;
  }

  /**
   * Runs a write or a delete of `key`. If it succeeds, the delete that was pending before it is no
   * longer needed. One that was added meanwhile stays.
   */
  async _supersede(key: string, write: () => Promise<unknown>): Promise<void> {
    const entry = this.#pending.get(key);
    await write();
    if (this.#pending.get(key) === entry) this.#pending.delete(key);
  }

  _retryAll(): void {
    // At most once in each pause, or a read-only server would be sent them all with every read.
    if (!this.#pending.size || now() < this.#retryAt) return;
    this.#retryAt = now() + OUTAGE_PAUSE_MS;
    for (const key of this.#pending.keys())
      this._supersede(key, () => this._delete(key)).catch(ignore);
  }
}
