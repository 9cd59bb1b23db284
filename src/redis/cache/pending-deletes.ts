import { ignore, now } from '../../engine/index.js';
import type { CacheEntry } from '../../policies/cache/entry.js';
import { OUTAGE_PAUSE_MS } from '../connection.js';

/** How many failed deletions are kept, to be sent when Redis is back. Past that the oldest goes. */
const MAX_PENDING = 1_000;

interface PendingDelete {
  /** When the deletion failed, on the wall clock, by which entries are dated. */
  readonly _failedAt: number;
}

/** The deletions that Redis has not confirmed. Until it does, what they were for is not served. */
export class PendingDeletes {
  readonly #pending = new Map<string, PendingDelete>();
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

  /** Whether an entry was stored before a deletion for which there was no room. */
  _predatesDroppedDelete({ expiresAt, ttlMs }: CacheEntry): boolean {
    return expiresAt - ttlMs <= this.#droppedUpTo;
  }

  /** Runs a write that replaces the key, and so ends what was owed for it before. */
  async _supersede(key: string, write: () => Promise<unknown>): Promise<void> {
    const entry = this.#pending.get(key);
    await write();
    if (this.#pending.get(key) === entry) this.#pending.delete(key);
  }

  _retryAll(): void {
    // A server that takes no writes would otherwise be sent them all again with every read.
    if (!this.#pending.size || now() < this.#retryAt) return;
    this.#retryAt = now() + OUTAGE_PAUSE_MS;
    for (const key of this.#pending.keys())
      this._supersede(key, () => this._delete(key)).catch(ignore);
  }
}
