// A client whose connection drops sends its unanswered commands again, and one that is offline
// holds them for as long as it takes. So every command carries an id and the time of its sending:
// Redis keeps a receipt for what it did, and runs nothing whose receipt may have gone.
import { ignore, now } from '../engine/index.js';
import { hasErrorCode, isForbidden, textOf, type Driver } from './client.js';
import { randomId, type ScriptKeys } from './keys.js';

/** How far a command's time may be from Redis's, beyond the time that it has to arrive. */
const MAX_SKEW_MS = 1_000;
/** How long a receipt outlives the last moment at which its command could run. */
const RECEIPT_GRACE_MS = 5_000;
/** Starts the reply to a command that was not run because of its time. Redis's time follows. */
const UNTIMELY_PREFIX = 'untimely ';

/**
 * Changes nothing, but fails where a write would: on a replica, or when memory or the disk is
 * full. A script that has nothing to write would otherwise take such a server for a working one.
 */
export const REQUIRE_WRITES = `
if KEYS[2] then redis.call('ZADD', KEYS[2], 'XX', 0, '') end
`;

/**
 * Goes before what a script does. It leaves `ARGV` as the script's own arguments, and defines
 * `earlier`, what an earlier run of this command gave to `remember`; `timely`; and `untimely`, the
 * reply for a command that is not. Given no key for receipts, it remembers nothing.
 */
export const RECEIPTS = `
local key, receipts = KEYS[1], KEYS[2]
local time = redis.call('TIME')
local exactNow = time[1] * 1000 + time[2] / 1000
local now = math.floor(exactNow)
local function whole(n) return string.format('%.0f', n) end
local function keepFor(ms) return whole(math.min(math.ceil(ms) + 1, 3e12)) end

local lifeMs = tonumber(table.remove(ARGV)) + ${MAX_SKEW_MS}
local sentAt = tonumber(table.remove(ARGV))
local commandId = table.remove(ARGV) .. ' '
local latest = now + ${MAX_SKEW_MS}
local timely, untimely = sentAt <= latest and now <= sentAt + lifeMs, '${UNTIMELY_PREFIX}' .. whole(now)
local earlier
local sentWithIt = receipts and redis.call('ZRANGEBYSCORE', receipts, whole(sentAt), whole(sentAt))
for _, receipt in ipairs(sentWithIt or {}) do
  if string.sub(receipt, 1, #commandId) == commandId then
    earlier = string.sub(receipt, #commandId + 1)
  end
end
local function remember(reply)
  if not receipts then return reply end
  redis.call('ZREMRANGEBYSCORE', receipts, '-inf', whole(now - lifeMs - ${RECEIPT_GRACE_MS}))
  redis.call('ZADD', receipts, whole(sentAt), commandId .. reply)
  redis.call('PEXPIRE', receipts, keepFor(lifeMs + ${MAX_SKEW_MS + RECEIPT_GRACE_MS}))
  return reply
end
`;

/** Ends a command that has run already with the same reply, and one that is not timely. */
export const ONLY_ONCE = `
if earlier then return earlier end
if not timely then return untimely end
`;

/** A Lua script that includes `RECEIPTS`, and returns a string. */
export class Script {
  #sha1: string | undefined;
  #hashing = false;
  readonly #source: string;

  constructor(...parts: string[]) {
    this.#source = parts.join('');
  }

  /**
   * Sends the script's text until its hash is ready, so that a cold start takes one round trip
   * whatever the server has cached, and again if the server has lost it while `isWanted()` holds.
   */
  async _send(
    driver: Driver,
    keys: string[],
    args: string[],
    isWanted: () => boolean,
  ): Promise<unknown> {
    if (this.#sha1) {
      try {
        return await driver._evalSha(this.#sha1, keys, args);
      } catch (error) {
        if (!hasErrorCode(error, 'NOSCRIPT') || !isWanted()) throw error;
      }
    }
    if (!this.#hashing) this.#hash().catch(ignore);
    return driver._eval(this.#source, keys, args);
  }

  async #hash(): Promise<void> {
    this.#hashing = true;
    const digest = await crypto.subtle.digest('SHA-1', new TextEncoder().encode(this.#source));
    const hex = (byte: number): string => byte.toString(16).padStart(2, '0');
    this.#sha1 = Array.from(new Uint8Array(digest), hex).join('');
  }
}

/** A script with what it is to be run on. */
export interface ScriptCommand {
  readonly _script: Script;
  readonly _keys: ScriptKeys;
  readonly _args: readonly string[];
  /** Set if the script also works on its first key alone, though without receipts. */
  readonly _worksWithoutReceipts?: boolean;
}

/** Runs scripts so that each takes effect at most once, and not long after `timeoutMs`. */
export class ScriptRunner {
  /** How far Redis's clock is ahead of the wall clock here. It is learned only if it matters. */
  #clockOffsetMs = 0;
  #id: string | undefined;
  #serial = 0;
  /** Set once the user's ACL has proved to allow the state's key and commands, but no receipts. */
  #withoutReceipts = false;

  constructor(readonly _driver: Driver) {}

  async _run(command: ScriptCommand, timeoutMs: number, isWanted: () => boolean): Promise<string> {
    if (!this.#withoutReceipts) {
      try {
        return await this.#runOn(command._keys, command, timeoutMs, isWanted);
      } catch (error) {
        if (!command._worksWithoutReceipts || !isForbidden(error) || !isWanted()) throw error;
      }
    }
    const reply = await this.#runOn(command._keys.slice(0, 1), command, timeoutMs, isWanted);
    this.#withoutReceipts = true;
    return reply;
  }

  async #runOn(
    keys: string[],
    { _script: script, _args: args }: ScriptCommand,
    timeoutMs: number,
    isWanted: () => boolean,
  ): Promise<string> {
    for (let tries = 1; ; tries++) {
      const startedAt = now();
      const sentAt = Date.now();
      const id = `${(this.#id ??= randomId())}.${(this.#serial++).toString(36)}`;
      const stamp = [id, `${sentAt + this.#clockOffsetMs}`, `${Math.min(timeoutMs, 3e12)}`];
      const reply = await script._send(this._driver, keys, [...args, ...stamp], isWanted);
      if (reply === null || reply === undefined) throw new Error('The Redis client gave no reply');
      const text = textOf(reply);
      if (!text.startsWith(UNTIMELY_PREFIX)) return text;
      // Redis read its clock between the sending and now. The estimate moves only as far as it must.
      const redisNow = +text.slice(UNTIMELY_PREFIX.length);
      this.#clockOffsetMs = Math.min(
        redisNow - sentAt,
        Math.max(redisNow - Date.now(), this.#clockOffsetMs),
      );
      // There was no receipt. That shows that it never ran only for as long as one would be kept.
      const neverRan = now() - startedAt < RECEIPT_GRACE_MS;
      if (!neverRan || tries === 3 || !isWanted())
        throw new Error('A command reached Redis too late');
    }
  }
}
