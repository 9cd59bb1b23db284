import { ignore, now } from '../../engine/index.js';
import type { RedisConnection } from '../connection.js';
import { randomId, type ScriptKeys } from '../keys.js';
import { bulkheadScript } from './script.js';

export interface LeaseSettings {
  limit: number;
  leaseMs: number;
  pollMs: number;
}

/** So that one renewal can fail, and the next still be in time. */
const RENEWALS_PER_LEASE = 3;
/** Beyond two polls, how long an instance may be silent before it counts as no longer waiting. */
const WAITLIST_GRACE_MS = 250;

/** One instance's slots. They are all alike, so only their number is kept. */
export class SlotLeases {
  /** How many calls hold a slot here, whether or not Redis knows of them. */
  _held = 0;
  /** The fleet's free slots, as of the last answer. */
  _available: number;
  /** Whether Redis has this instance down as one to keep a slot for. */
  _isWaitlisted = false;
  /** When the oldest lease should be renewed. */
  _renewAt = 0;
  /** How many leases Redis has. After a command that failed, how many it may have. */
  #storedCount = 0;
  #instanceId: string | undefined;

  constructor(
    readonly _connection: RedisConnection,
    readonly _keys: ScriptKeys,
    readonly _settings: LeaseSettings,
  ) {
    this._available = _settings.limit;
  }

  /** Whether Redis should hear of slots that were freed or taken without it, or renew them. */
  _needsSync(): boolean {
    return this._held !== this.#storedCount || (this._held > 0 && now() >= this._renewAt);
  }

  /**
   * Tells Redis how many slots are held, and asks for more. Gives how many it granted, or nothing if
   * it is down. Those that are not added to `_held` go back with the next exchange. One at a time.
   */
  async _exchange(wanted: number, isStarved: boolean): Promise<number | undefined> {
    const { limit, leaseMs, pollMs } = this._settings;
    const held = this._held;
    const renews = !held || now() >= this._renewAt;
    const unchanged = renews ? 0 : Math.min(held, this.#storedCount);
    if (renews) this._renewAt = now() + leaseMs / RENEWALS_PER_LEASE;
    const times = [leaseMs, 2 * pollMs + WAITLIST_GRACE_MS].map((ms) =>
      Math.min(Math.ceil(ms), 3e12),
    );
    const numbers = [limit, ...times, held, unchanged, this.#storedCount, wanted].map(String);
    const args = [(this.#instanceId ??= randomId()), isStarved ? 'starved' : 'content', ...numbers];
    const command = { _script: bulkheadScript, _keys: this._keys, _args: args };
    const reply = await this._connection._runScript(command, parseReply).catch(ignore);
    this._isWaitlisted = isStarved && reply?._granted === 0;
    if (reply) {
      this.#storedCount = held + reply._granted;
      this._available = reply._available;
    } else {
      // It may have run or not, and Redis may come back empty.
      this.#storedCount = Math.max(this.#storedCount, held + wanted);
      this._renewAt = 0;
    }
    return reply?._granted;
  }
}

function parseReply(reply: string): { _granted: number; _available: number } {
  const [, granted, available] = /^(\d+) (\d+)$/.exec(reply) ?? [];
  if (!granted || !available) throw new TypeError("The reply is not a Lorikeet bulkhead's");
  return { _granted: +granted, _available: +available };
}
