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
const AWAY_MS = 250;

/** One instance's slots. They are all alike, so only their number is kept. */
export class Leases {
  /** How many calls hold a slot here, whether or not Redis knows of them. */
  _held = 0;
  /** The fleet's free slots, as of the last answer. */
  _available: number;
  /** Whether Redis has this instance down as one to keep a slot for. */
  _listed = false;
  /** When the oldest lease should be renewed. */
  _renewAt = 0;
  /** How many leases Redis has. After a command that failed, how many it may have. */
  #stored = 0;
  #instance: string | undefined;

  constructor(
    readonly _connection: RedisConnection,
    readonly _keys: ScriptKeys,
    readonly _settings: LeaseSettings,
  ) {
    this._available = _settings.limit;
  }

  /** Whether Redis should hear of slots that were freed or taken without it, or renew them. */
  _hasNews(): boolean {
    return this._held !== this.#stored || (this._held > 0 && now() >= this._renewAt);
  }

  /**
   * Tells Redis how many slots are held, and asks for more. Gives how many it granted, or nothing if
   * it is down. Those that are not added to `_held` go back with the next exchange. One at a time.
   */
  async _exchange(wanted: number, starved: boolean): Promise<number | undefined> {
    const { limit, leaseMs, pollMs } = this._settings;
    const held = this._held;
    const renews = !held || now() >= this._renewAt;
    const fresh = renews ? 0 : Math.min(held, this.#stored);
    if (renews) this._renewAt = now() + leaseMs / RENEWALS_PER_LEASE;
    const times = [leaseMs, 2 * pollMs + AWAY_MS].map((ms) => Math.min(Math.ceil(ms), 3e12));
    const numbers = [limit, ...times, held, fresh, this.#stored, wanted].map(String);
    const args = [(this.#instance ??= randomId()), starved ? 'starved' : 'content', ...numbers];
    const command = { _script: bulkheadScript, _keys: this._keys, _args: args };
    const answer = await this._connection._runScript(command, readReply).catch(ignore);
    this._listed = starved && answer?._granted === 0;
    if (answer) {
      this.#stored = held + answer._granted;
      this._available = answer._available;
    } else {
      // It may have run or not, and Redis may come back empty.
      this.#stored = Math.max(this.#stored, held + wanted);
      this._renewAt = 0;
    }
    return answer?._granted;
  }
}

function readReply(reply: string): { _granted: number; _available: number } {
  const [, granted, available] = /^(\d+) (\d+)$/.exec(reply) ?? [];
  if (!granted || !available) throw new TypeError("The reply is not a Lorikeet bulkhead's");
  return { _granted: +granted, _available: +available };
}
