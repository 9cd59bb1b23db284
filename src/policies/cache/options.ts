import {
  BOOLEAN,
  CALLBACK,
  checkOptions,
  COUNT,
  DURATION,
  either,
  FUNCTION,
  MATCHER,
  STRING,
  type Awaitable,
  type CacheErrorEvent,
  type CacheHitEvent,
  type CacheMissEvent,
  type CachePutEvent,
  type Context,
  type Hook,
  type Matcher,
  type PolicyOptions,
} from '../../engine/index.js';
import { PROVIDER, type CacheProvider } from './provider.js';

export interface CacheOptions<T = unknown> extends PolicyOptions {
  /**
   * How long a value stays fresh, or a function that gives this for each loaded value. With 0, or a
   * negative number from the function, the value is not stored.
   */
  ttlMs: number | ((loaded: { value: T; context: Context }) => number);
  /**
   * Gives the call's key. A call whose key is `undefined` bypasses the cache. Default: the
   * context's `cacheKey`.
   */
  key?: (context: Context) => string | undefined;
  /** Where the entries are kept. Default: `memoryCache()`. */
  provider?: CacheProvider;
  /** How long one operation of the provider may take before it counts as failed. Default: 2,000. */
  providerTimeoutMs?: number;
  /** Whether each hit renews the entry's lifetime. Default: false. */
  sliding?: boolean;
  /** For how long after it expires a value may be served in place of a failed load. Default: 0. */
  staleIfErrorMs?: number;
  /**
   * For how long after it expires a value is still served at once, while it is refreshed in the
   * background. Default: 0.
   */
  staleWhileRevalidateMs?: number;
  /**
   * Which outcomes count as a failed load for `staleIfErrorMs`. Default: a response with status
   * 408, 429 or 5xx, and every error except one that carries another 4xx status.
   */
  handle?: Matcher<T>;
  /**
   * Decides whether a loaded value is stored. Default: every value is, except that an HTTP response
   * from any client must be a 2xx other than 206, be allowed by its `Cache-Control` and `Vary`, set
   * no cookie, and not be an event stream.
   */
  shouldCache?: (loaded: { value: T; context: Context }) => Awaitable<boolean>;
  /**
   * Calls for the same key share a running load until it is this old. A later call starts a new
   * load. Default: 10,000.
   */
  maxShareMs?: number;
  /** A `Response` with a larger body is neither stored nor shared. Default: 16 MiB. */
  maxResponseBytes?: number;
  onHit?: Hook<CacheHitEvent>;
  onMiss?: Hook<CacheMissEvent>;
  onPut?: Hook<CachePutEvent>;
  /** Called when the provider fails, an entry is unreadable, or a background refresh throws. */
  onError?: Hook<CacheErrorEvent>;
}

export type CacheSettings = Required<
  Pick<
    CacheOptions,
    | 'ttlMs'
    | 'sliding'
    | 'staleIfErrorMs'
    | 'staleWhileRevalidateMs'
    | 'maxShareMs'
    | 'maxResponseBytes'
  >
> &
  Pick<CacheOptions, 'providerTimeoutMs'>;

/**
 * Checks the options, and returns the settings among them. `providerTimeoutMs` gets its default in
 * the store.
 */
export function cacheSettings(options: CacheOptions): CacheSettings {
  checkOptions(
    'cache',
    options,
    {
      name: STRING,
      ttlMs: either(DURATION, CALLBACK),
      key: FUNCTION,
      provider: PROVIDER,
      providerTimeoutMs: DURATION,
      sliding: BOOLEAN,
      staleIfErrorMs: DURATION,
      staleWhileRevalidateMs: DURATION,
      handle: MATCHER,
      shouldCache: FUNCTION,
      maxShareMs: DURATION,
      maxResponseBytes: COUNT,
      onHit: FUNCTION,
      onMiss: FUNCTION,
      onPut: FUNCTION,
      onError: FUNCTION,
    },
    { ttlMs: /^cacheTTL$/i, key: /^cache(Get)?Key$/i, provider: /^(cacheTransport|store)$/i },
    'ttlMs',
  );
  const {
    ttlMs,
    sliding = false,
    staleIfErrorMs = 0,
    staleWhileRevalidateMs = 0,
    maxShareMs = 10_000,
    maxResponseBytes = 2 ** 24,
    providerTimeoutMs,
  } = options;
  return {
    ttlMs,
    sliding,
    staleIfErrorMs,
    staleWhileRevalidateMs,
    maxShareMs,
    maxResponseBytes,
    providerTimeoutMs,
  };
}
