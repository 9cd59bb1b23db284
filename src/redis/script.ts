// Runs Lua scripts so that each command takes effect at most once.
//
// A client whose connection drops sends its unanswered commands again, and one that is offline
// keeps them until it reconnects. So a command may reach Redis twice, or long after we gave up on
// it.
//
// The remedy is an idempotency key. Every command carries a unique id, the time at which it was
// sent, and its timeout. A script that changes something stores a receipt, which is the id and the
// reply, and a duplicate gets that reply without running. Receipts are kept for only a few seconds,
// so a script also refuses a command that is too old, whose receipt may have expired. Such a
// command, like one dated in the future, is called untimely.
import { ignore, now } from '../engine/index.js';
import { hasErrorCode, isForbidden, textOf, type Driver } from './client.js';
import { randomId, type ScriptKeys } from './keys.js';

/** How far an instance's estimate of Redis's clock may be off before its commands are untimely. */
const MAX_SKEW_MS = 1_000;
/** How long a receipt outlives the last moment at which its command could run. */
const RECEIPT_GRACE_MS = 5_000;
/** Starts the reply to an untimely command. Redis's current time follows it. */
const UNTIMELY_PREFIX = 'untimely ';

/**
 * Lua that changes nothing, but fails wherever a write would: on a replica, or when memory or the
 * disk is full. Without it, a script that has nothing to write would take such a server for a
 * working one.
 */
export const REQUIRE_WRITES = `
if KEYS[2] then redis.call('ZADD', KEYS[2], 'XX', 0, '') end
`;

/**
 * Lua that goes before a script's body. It takes the command's id, time and timeout off the end of
 * `ARGV`, which leaves the script's own arguments. It defines:
 *
 * - `key`, the state's key, and `now`, Redis's time in milliseconds.
 * - `remember(reply)`, which stores this command's receipt, if there is a key for receipts.
 * - `earlier`, the reply that an earlier run of this command passed to `remember`, if any.
 * - `timely`, whether the command may still run, and `untimely`, the reply to give if not.
 * - `whole(n)`, which formats a number without an exponent, and `keepFor(ms)`, a valid expiry.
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

/** Lua that returns early: with the stored reply for a duplicate, or for an untimely command. */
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
   * Runs the script by its hash, with `EVALSHA`. Until the hash has been computed, it sends the
   * text with `EVAL`, so a cold start takes one round trip whatever the server has cached. It also
   * sends the text if the server has lost the script, unless the command has timed out by then.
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

/** A script, with the keys and arguments for one run. */
export interface ScriptCommand {
  readonly _script: Script;
  readonly _keys: ScriptKeys;
  readonly _args: readonly string[];
  /** Set if the script can run with only its first key, should an ACL forbid the receipts. */
  readonly _worksWithoutReceipts?: boolean;
}

/** Runs scripts so that each takes effect at most once, and not long after `timeoutMs`. */
export class ScriptRunner {
  /** How far Redis's clock is ahead of our wall clock. It is 0 until a command proves untimely. */
  #clockOffsetMs = 0;
  #id: string | undefined;
  #serial = 0;
  /** Set once the user's ACL has proved to allow the state's key and commands, but not receipts. */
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

  /**
   * An untimely command usually means that our clock and Redis's differ. So this corrects the
   * offset and sends a new command, up to three tries in all.
   */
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
      // Redis read its clock at some time between `sentAt` and now, which bounds the offset on both
      // sides. The estimate moves only as far as it must to lie within those bounds.
      const redisNow = +text.slice(UNTIMELY_PREFIX.length);
      this.#clockOffsetMs = Math.min(
        redisNow - sentAt,
        Math.max(redisNow - Date.now(), this.#clockOffsetMs),
      );
      // Redis found no receipt. That proves that the command never ran only if a receipt could not
      // have expired yet. Otherwise, sending it again might apply it twice.
      const neverRan = now() - startedAt < RECEIPT_GRACE_MS;
      if (!neverRan || tries === 3 || !isWanted())
        throw new Error('A command reached Redis too late');
    }
  }
}
