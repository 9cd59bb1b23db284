import { ignore, now } from '../../engine/index.js';
import type { CacheEntry } from '../../policies/cache/entry.js';
import { OUTAGE_PAUSE_MS } from '../connection.js';

/** How many failed deletions are kept, to be sent when Redis is back. Past that the oldest goes. */
const MAX_OWED = 1_000;

interface Debt {
  /** When the deletion failed, on the wall clock, by which entries are dated. */
  readonly _at: number;
}

/** The deletions that Redis has not confirmed. Until it does, what they were for is not served. */
export class OwedDeletions {
  readonly #debts = new Map<string, Debt>();
  #forgottenUpTo = -Infinity;
  #repayAt = 0;

  constructor(readonly _delete: (key: string) => Promise<unknown>) {}

  _has(key: string): boolean {
    return this.#debts.has(key);
  }

  _add(key: string): void {
    const debts = this.#debts;
    debts.delete(key);
    debts.set(key, { _at: Date.now() });
    for (const [oldest, debt] of debts) {
      if (debts.size <= MAX_OWED) break;
      debts.delete(oldest);
      this.#forgottenUpTo = debt._at;
    }
  }

  /** Whether an entry was stored before a deletion for which there was no room. */
  _mayHaveForgotten({ expiresAt, ttlMs }: CacheEntry): boolean {
    return expiresAt - ttlMs <= this.#forgottenUpTo;
  }

  /** Runs a write that replaces the key, and so ends what was owed for it before. */
  async _settleBy(key: string, write: () => Promise<unknown>): Promise<void> {
    const debt = this.#debts.get(key);
    await write();
    if (this.#debts.get(key) === debt) this.#debts.delete(key);
  }

  _repay(): void {
    // A server that takes no writes would otherwise be sent them all again with every read.
    if (!this.#debts.size || now() < this.#repayAt) return;
    this.#repayAt = now() + OUTAGE_PAUSE_MS;
    for (const key of this.#debts.keys())
      this._settleBy(key, () => this._delete(key)).catch(ignore);
  }
}
