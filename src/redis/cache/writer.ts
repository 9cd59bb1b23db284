import { isForbidden, isLibraryClient } from '../client.js';
import type { RedisConnection } from '../connection.js';
import type { ScriptKeys } from '../keys.js';
import { ONLY_ONCE, RECEIPTS, REQUIRE_WRITES, Script, type ScriptCommand } from '../script.js';

/** Stores an entry, unless a write or a deletion that was sent later has come first. */
const SET = `
if redis.call('ZCOUNT', receipts, '(' .. whole(sentAt), whole(latest)) == 0 then
  redis.call('SET', key, ARGV[1], 'PX', ARGV[2])
end
return remember('done')
`;

/**
 * Deletes an entry even if the command is untimely, since a needless miss is better than an
 * invalidated value. It does without `REQUIRE_WRITES`, because Redis accepts a `DEL` even when it
 * is out of memory.
 */
const DELETE = `
if earlier then return earlier end
redis.call('DEL', key)
return timely and remember('done') or untimely
`;

const setScript = /* @__PURE__ */ new Script(REQUIRE_WRITES, RECEIPTS, ONLY_ONCE, SET);
const deleteScript = /* @__PURE__ */ new Script(RECEIPTS, DELETE);

/** Writes and deletes by script, so that a duplicate or late write cannot undo a newer command. */
export class CacheWriter {
  /**
   * Set if the client is a stand-in or the ACL forbids the scripts. `PSETEX` and `DEL` are used
   * then, without the protection against duplicate and late commands.
   */
  #usesPlainCommands: boolean;

  constructor(readonly _connection: RedisConnection) {
    this.#usesPlainCommands = !isLibraryClient(_connection._client);
  }

  _set(keys: ScriptKeys, text: string, ttlMs: number, isWanted: () => boolean): Promise<unknown> {
    const command = { _script: setScript, _keys: keys, _args: [text, `${ttlMs}`] };
    return this.#run(command, isWanted, () =>
      this._connection._scriptRunner._driver._set(keys[0], ttlMs, text),
    );
  }

  _delete(keys: ScriptKeys, isWanted: () => boolean): Promise<unknown> {
    const command = { _script: deleteScript, _keys: keys, _args: [] };
    return this.#run(command, isWanted, () =>
      this._connection._scriptRunner._driver._delete(keys[0]),
    );
  }

  async #run(
    command: ScriptCommand,
    isWanted: () => boolean,
    sendPlainCommand: () => PromiseLike<unknown>,
  ): Promise<unknown> {
    if (this.#usesPlainCommands) return sendPlainCommand();
    try {
      return await this._connection._scriptRunner._run(
        command,
        this._connection._timeoutMs,
        isWanted,
      );
    } catch (error) {
      if (!isForbidden(error) || !isWanted()) throw error;
      const reply = await sendPlainCommand();
      this.#usesPlainCommands = true;
      return reply;
    }
  }
}
