import {
  check,
  getProperty,
  ignore,
  isFunction,
  returned,
  STRING,
  thrown,
  unwrap,
  type Rule,
} from '../../engine/index.js';
import type { CacheEntry } from '../../policies/cache/entry.js';
import type { CacheProvider } from '../../policies/cache/provider.js';
import { hasErrorCode, textOf } from '../client.js';
import { RedisConnection } from '../connection.js';
import { keysFor } from '../keys.js';
import { checkRedisOptions, redisSettings, type RedisOptions } from '../options.js';
import { binaryJson } from './json.js';
import { OwedDeletions } from './owed.js';
import { Writer } from './writer.js';

/** Turns entries into text and back, with the same two methods as `JSON`. */
export interface CacheSerializer {
  stringify(entry: CacheEntry): string;
  parse(text: string): unknown;
}

export interface RedisCacheOptions extends RedisOptions {
  /** Default: JSON, extended to carry binary values. */
  serializer?: CacheSerializer;
}

const SERIALIZER: Rule = [
  'an object with stringify and parse',
  (value) => isFunction(getProperty(value, 'stringify')) && isFunction(getProperty(value, 'parse')),
];

/** Refusals of one key, or of writes alone: no reason to stop reading. */
const NO_OUTAGE = ['WRONGTYPE', 'OOM', 'READONLY', 'MISCONF', 'NOREPLICAS'];

/** A provider for `cache()` that keeps entries in Redis, for every instance to use. */
export function redisCache(options: RedisCacheOptions): CacheProvider {
  checkRedisOptions('redisCache', options, { serializer: SERIALIZER });
  const { redis, serializer = binaryJson } = options;
  const settings = redisSettings(options);
  const connection = new RedisConnection(redis, settings);
  const { _driver: driver } = connection._scriptRunner;
  const writer = new Writer(connection);
  const owed = new OwedDeletions((key) => ask(() => driver._delete(key)));

  type Send = (wanted: () => boolean) => PromiseLike<unknown>;

  const ask = (command: Send): Promise<unknown> =>
    connection
      ._send(async (wanted) => {
        try {
          return returned(await command(wanted));
        } catch (error) {
          if (hasErrorCode(error, ...NO_OUTAGE)) return thrown(error);
          throw error;
        }
      })
      .then(unwrap);

  /** Throws during a pause. Otherwise owed deletions go first, so the command sees them done. */
  function send(key: string, command: Send): Promise<unknown> {
    const probe = (): void => void ask(() => driver._get(key)).then(() => owed._repay(), ignore);
    if (!connection._shouldSend(probe)) {
      throw new Error('redisCache: Redis is down, so it was not asked', {
        cause: connection._outage?._error,
      });
    }
    owed._repay();
    return ask(command);
  }

  function parse(text: string): unknown {
    try {
      const entry: unknown = serializer.parse(text);
      if (entry !== null && entry !== undefined) return entry;
    } catch (cause) {
      throw new TypeError('redisCache: the stored value cannot be parsed', { cause });
    }
    throw new TypeError('redisCache: the stored value is not an entry');
  }

  return {
    async get(name) {
      const [key] = keysFor(settings.prefix, 'cache', name);
      // Some clients let a read overtake the deletion that was sent before it.
      const wasOwed = owed._has(key);
      const reply = await send(key, () => driver._get(key));
      if (reply === null || wasOwed || owed._has(key)) return undefined;
      const entry = parse(textOf(reply));
      return owed._mayHaveForgotten(entry as CacheEntry) ? undefined : entry;
    },
    async set(name, entry, ttlMs) {
      const keys = keysFor(settings.prefix, 'cache', name);
      const text = serializer.stringify(entry);
      check('redisCache', 'the result of serializer.stringify', text, STRING);
      const [key] = keys;
      await owed._settleBy(key, () =>
        send(key, (wanted) => writer._set(keys, text, ttlMs, wanted)),
      );
    },
    async delete(name) {
      const keys = keysFor(settings.prefix, 'cache', name);
      const [key] = keys;
      try {
        await owed._settleBy(key, () => send(key, (wanted) => writer._delete(keys, wanted)));
      } catch (error) {
        owed._add(key);
        throw error;
      }
    },
  };
}
