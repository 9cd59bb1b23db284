import {
  checkOptions,
  getProperty,
  oneOf,
  PERIOD,
  SIZE,
  STRING,
  type PolicyBase,
  type PolicyDescription,
  type Rule,
  type Rules,
  type SettingRule,
  type SettingRules,
} from '../engine/index.js';
import { CLIENT, describeUnusableClient, type AcceptedClient } from './client.js';

/** The options of everything that keeps its state in Redis. */
export interface RedisOptions {
  /** An ioredis, node-redis or `@upstash/redis` client. You connect and close it. */
  redis: AcceptedClient;
  /** Text to put before every key, such as `'shop:'`. No separator is added. Default: none. */
  prefix?: string;
  /** How long Redis may take to reply before it counts as down. Default: 250. */
  commandTimeoutMs?: number;
}

const REDIS_RULES: Rules<RedisOptions> = {
  redis: CLIENT,
  prefix: STRING,
  commandTimeoutMs: PERIOD,
};

/** Checks the options in `RedisOptions`, and the owner's own options by `rules`. */
export function checkRedisOptions<Options extends RedisOptions>(
  owner: string,
  options: Options,
  rules: NoInfer<Rules<Omit<Options, keyof RedisOptions>>>,
  ...required: (keyof Options & string)[]
): void {
  const redis = getProperty(options, 'redis');
  // The usual message would show the string, and a connection URL may hold a password.
  const mistake = typeof redis === 'string' ? 'a string' : describeUnusableClient(redis);
  if (mistake) throw new TypeError(`${owner}: redis must be ${CLIENT[0]}; got ${mistake}`);
  const all = { ...rules, ...REDIS_RULES } as Rules<Options>;
  checkOptions(owner, options, all, {}, 'redis', ...required);
}

export const NAME: Rule = [
  'a string that is not empty',
  (value) => typeof value === 'string' && value !== '',
];

export type RedisSettings = Required<Omit<RedisOptions, 'redis'>>;

/** Fills in the defaults. The client is left out, since `describe()` must not show its password. */
export const redisSettings = ({
  prefix = '',
  commandTimeoutMs = 250,
}: RedisOptions): RedisSettings => ({ prefix, commandTimeoutMs });

export type WhenDown = 'local' | 'allow' | 'reject';

/** The options of a limit that a fleet shares. */
export interface SharedLimitOptions extends RedisOptions {
  /** Policies of one kind with the same name and prefix share one limit. */
  name: string;
  /**
   * What happens to calls while Redis is down. `'local'` applies `localLimit` in each instance,
   * `'allow'` runs every call, and `'reject'` rejects every call. Default: `'local'`.
   */
  whenDown?: WhenDown;
  /** This instance's `limit` under `whenDown: 'local'`. Default: `limit`. */
  localLimit?: number;
}

export const sharedLimitRules = (): Rules<Omit<SharedLimitOptions, keyof RedisOptions>> => ({
  name: NAME,
  whenDown: oneOf('local', 'allow', 'reject'),
  localLimit: SIZE,
});

/**
 * The settings for an outage. A `localLimit` that was not given stays unset, so that it follows
 * `limit` when `reconfigure` changes that.
 */
export function outageSettings(
  kind: string,
  { whenDown = 'local', localLimit }: SharedLimitOptions,
): { whenDown: WhenDown; localLimit: number | undefined } {
  if (localLimit && whenDown !== 'local') {
    throw new TypeError(`${kind}: localLimit needs whenDown: "local"`);
  }
  return { whenDown, localLimit };
}

/** How `reconfigure` treats a setting from which the Redis key is made. */
export const PART_OF_KEY: SettingRule = {
  _fixedBecause: 'it is part of the key under which the fleet shares its state',
};

export const SHARED_LIMIT_SETTINGS: SettingRules = {
  prefix: PART_OF_KEY,
  localLimit: { _optional: true },
};

/**
 * The options that would build this policy with new settings. `reconfigure` checks the settings by
 * passing these to the policy's factory.
 */
export const optionsAfterChange = (
  policy: PolicyBase,
  connection: { readonly _client: AcceptedClient },
  settings: object,
): RedisOptions => ({ ...settings, redis: connection._client, name: policy.name }) as RedisOptions;

/** Adds the default `localLimit` to a description, so that it shows the one in force. */
export function withLocalLimit(description: PolicyDescription): PolicyDescription {
  const { settings } = description;
  if (settings.whenDown !== 'local') return description;
  return { ...description, settings: { localLimit: settings.limit, ...settings } };
}
