// Adapts each Redis client library to one `Driver`. The libraries use the same method names with
// different arguments, and most accept the wrong form without an error, so each has to be
// recognised. No other file knows which library is in use.
import { getProperty, hasMethod, isObject, type Rule } from '../engine/index.js';

type PendingReply = PromiseLike<unknown>;

interface CommonCommands {
  get(key: string): PendingReply;
  del(key: string): PendingReply;
}

interface IoRedis extends CommonCommands {
  psetex(key: string, ttlMs: number, value: string): PendingReply;
  eval(script: string, keyCount: number, ...keysAndArguments: string[]): PendingReply;
  evalsha(sha1: string, keyCount: number, ...keysAndArguments: string[]): PendingReply;
}

interface NodeRedis extends CommonCommands {
  pSetEx(key: string, ttlMs: number, value: string): PendingReply;
  eval(script: string, options: { keys: string[]; arguments: string[] }): PendingReply;
  evalSha(sha1: string, options: { keys: string[]; arguments: string[] }): PendingReply;
}

interface LegacyNodeRedis {
  evalSha: unknown;
  sendCommand(command: string[], callback: (error: Error | null, reply?: unknown) => void): void;
}

interface UpstashRedis extends CommonCommands {
  createScript: unknown;
  psetex(key: string, ttlMs: number, value: string): PendingReply;
  eval(script: string, keys: string[], args: string[]): PendingReply;
  evalsha(sha1: string, keys: string[], args: string[]): PendingReply;
}

/** An ioredis or node-redis client. You connect and close it. */
export type RedisClient = IoRedis | NodeRedis;

/**
 * Every client that the `redis` option accepts. The public `RedisClient` is narrower, because
 * programs may call commands on that type which the other clients lack.
 */
export type AcceptedClient = RedisClient | LegacyNodeRedis | UpstashRedis;

export const CLIENT: Rule = [
  'an ioredis or node-redis client, or one of @upstash/redis',
  (value) => hasMethod(value, 'evalSha') || hasMethod(value, 'evalsha'),
];

/**
 * Describes, for an error message, an object that has a client's methods but would never return a
 * reply from them. Gives `undefined` for anything else.
 */
export function describeUnusableClient(value: unknown): string | undefined {
  if (hasMethod(value, 'internal_send_command'))
    return 'node-redis 3 or older, which takes callbacks';
  if (getProperty(getProperty(value, 'options'), 'legacyMode'))
    return 'node-redis 4 in legacyMode; pass its v4';
  const isBatch =
    getProperty(value, 'isPipeline') === true ||
    hasMethod(value, 'execAsPipeline') ||
    (hasMethod(value, 'chain') && !isUpstash(value as AcceptedClient));
  return isBatch ? 'a pipeline or a transaction' : undefined;
}

/** The commands that the policies send, alike for every client. */
export interface Driver {
  /** `null` for a key that does not exist. */
  _get(key: string): PendingReply;
  _set(key: string, ttlMs: number, value: string): PendingReply;
  _delete(key: string): PendingReply;
  _eval(script: string, keys: string[], args: string[]): PendingReply;
  _evalSha(sha1: string, keys: string[], args: string[]): PendingReply;
}

const isUpstash = (client: AcceptedClient): client is UpstashRedis =>
  hasMethod(client, 'createScript');

/** What node-redis's `legacy()` returns has the commands, but no connection and so no `on`. */
const isLegacy = (client: AcceptedClient): client is LegacyNodeRedis =>
  ['evalSha', 'sendCommand', 'quit'].every((name) => hasMethod(client, name)) &&
  !hasMethod(client, 'on');

const isNodeRedis = (client: AcceptedClient): client is NodeRedis => hasMethod(client, 'evalSha');

export const isCluster = (client: AcceptedClient): boolean =>
  isNodeRedis(client) ? 'masters' in client : getProperty(client, 'isCluster') === true;

/** Whether it is a library's client, and not a stand-in with only the methods that it needs. */
export const isLibraryClient = (client: AcceptedClient): boolean =>
  hasMethod(client, 'sendCommand') || isUpstash(client);

export function driverFor(client: AcceptedClient): Driver {
  if (isUpstash(client)) return upstashDriver(client);
  if (isLegacy(client)) return legacyDriver(client);
  return isNodeRedis(client) ? nodeRedisDriver(client) : ioRedisDriver(client);
}

const ioRedisDriver = (client: IoRedis): Driver => ({
  _get: (key) => client.get(key),
  _set: (key, ttlMs, value) => client.psetex(key, ttlMs, value),
  _delete: (key) => client.del(key),
  _eval: (script, keys, args) => client.eval(script, keys.length, ...keys, ...args),
  _evalSha: (sha1, keys, args) => client.evalsha(sha1, keys.length, ...keys, ...args),
});

const nodeRedisDriver = (client: NodeRedis): Driver => ({
  _get: (key) => client.get(key),
  _set: (key, ttlMs, value) => client.pSetEx(key, ttlMs, value),
  _delete: (key) => client.del(key),
  _eval: (script, keys, args) => client.eval(script, { keys, arguments: args }),
  _evalSha: (sha1, keys, args) => client.evalSha(sha1, { keys, arguments: args }),
});

function legacyDriver(client: LegacyNodeRedis): Driver {
  const send = (...command: string[]): PendingReply =>
    new Promise((resolve, reject) => {
      client.sendCommand(command, (error, reply) => (error ? reject(error) : resolve(reply)));
    });
  return {
    _get: (key) => send('GET', key),
    _set: (key, ttlMs, value) => send('PSETEX', key, `${ttlMs}`, value),
    _delete: (key) => send('DEL', key),
    _eval: (script, keys, args) => send('EVAL', script, `${keys.length}`, ...keys, ...args),
    _evalSha: (sha1, keys, args) => send('EVALSHA', sha1, `${keys.length}`, ...keys, ...args),
  };
}

/**
 * Upstash's client parses every reply that looks like JSON, and the original text cannot be
 * restored exactly. So `GET` goes through this script, which puts `=` before the value.
 */
const GET_AS_TEXT = `local value = redis.call('GET', KEYS[1]) return value and '=' .. value`;

function upstashDriver(client: UpstashRedis): Driver {
  const normalize = (reply: PendingReply): PendingReply =>
    reply.then(
      (value) => (isObject(value) ? JSON.stringify(value) : value),
      (error: unknown) => {
        // Upstash puts a prefix before Redis's message, and the whole command after it. Both are
        // removed, since the command may include a cached value.
        const message = textOf(getProperty(error, 'message'));
        const redisMessage = message.replace(/^Command failed: |, command was: .*$/gs, '');
        throw redisMessage === message ? error : new Error(redisMessage);
      },
    );
  return {
    _get: (key) =>
      normalize(client.eval(GET_AS_TEXT, [key], [])).then((text) => text && textOf(text).slice(1)),
    _set: (key, ttlMs, value) => normalize(client.psetex(key, ttlMs, value)),
    _delete: (key) => normalize(client.del(key)),
    _eval: (script, keys, args) => normalize(client.eval(script, keys, args)),
    _evalSha: (sha1, keys, args) => normalize(client.evalsha(sha1, keys, args)),
  };
}

/** A reply as text. A client may be set up to give a `Buffer` for a string. */
export const textOf = (reply: unknown): string => String(reply);

/**
 * Whether the error says that this user may not run a script, or use a command or key in it. The
 * wording differs between versions of Redis.
 */
export const isForbidden = (error: unknown): boolean =>
  /NOPERM|ACL failure|user executing the script|unknown command/i.test(
    textOf(getProperty(error, 'message')),
  );

/**
 * Whether the error has one of these codes, such as `NOSCRIPT`. Before Redis 7, an error from
 * inside a script has its code in the middle of the message, after a `-`.
 */
export const hasErrorCode = (error: unknown, ...codes: string[]): boolean =>
  new RegExp(`(?:^| -)(?:${codes.join('|')})\\b`).test(textOf(getProperty(error, 'message')));
