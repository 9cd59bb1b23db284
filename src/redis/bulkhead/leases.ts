import { ignore, now } from '../../engine/index.js';
import type { RedisConnection } from '../connection.js';
import { randomId, type ScriptKeys } from '../keys.js';
import { bulkheadScript } from './script.js';

export interface LeaseSettings {
  limit: number;
  leaseMs: number;
  pollMs: number;
}

/** Leases are renewed this often in each `leaseMs`, so one renewal can fail without losing them. */
const RENEWALS_PER_LEASE = 3;
/** An instance that has not polled for two intervals and this long is taken off the waitlist. */
const WAITLIST_GRACE_MS = 250;

/**
 * The slots that one instance holds in Redis. Each is a lease: it expires unless it is renewed, so
 * the slots of an instance that dies become free again. The price is that an instance which stalls
 * for too long may lose its slots while its calls still run.
 *
 * Slots are interchangeable, so only their number is kept.
 */
export class SlotLeases {
  /** How many calls hold a slot here, whether or not Redis knows of them. */
  _held = 0;
  /** The fleet's free slots, as of the last reply. */
  _available: number;
  /** Whether this instance is on the waitlist in Redis, so that a slot will be reserved for it. */
  _isWaitlisted = false;
  /** When the oldest lease should be renewed. */
  _renewAt = 0;
  /** How many leases Redis has for this instance. After a failed command, the most it may have. */
  #storedCount = 0;
  /** When the last lease that Redis may have for this instance expires. */
  #expiresAt = 0;
  #instanceId: string | undefined;

  constructor(
    readonly _connection: RedisConnection,
    readonly _keys: ScriptKeys,
    readonly _settings: LeaseSettings,
  ) {
    this._available = _settings.limit;
  }

  /**
   * Whether Redis has the wrong number of leases for this instance, or they are due for renewal.
   */
  _needsSync(): boolean {
    return this._held !== this.#storedCount || (this._held > 0 && now() >= this._renewAt);
  }

  /** Whether Redis may still have leases for this instance, which keep others from those slots. */
  _mayBeStored(): boolean {
    return this.#storedCount > 0 && now() < this.#expiresAt;
  }

  /**
   * Tells Redis how many slots are held, and asks for `wanted` more. Resolves to how many it
   * granted, or to `undefined` if it is down. Granted slots that the caller does not add to `_held`
   * are returned by the next exchange. Only one exchange may run at a time.
   *
   * `isStarved` says that calls are waiting and the last request got nothing. See script.ts.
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
    if (held || wanted) this.#expiresAt = Math.max(this.#expiresAt, now() + leaseMs);
    if (reply) {
      this.#storedCount = held + reply._granted;
      this._available = reply._available;
    } else {
      // The command may or may not have run, and Redis may come back empty. So the next exchange
      // removes every lease that may exist beyond those held, and writes all the held ones again.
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
