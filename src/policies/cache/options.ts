import {
  BOOLEAN,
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
  /** How long a value stays fresh. Zero stores nothing, nor does less from a function. */
  ttlMs: number | ((loaded: { value: T; context: Context }) => number);
  /** The call's key; with `undefined` it passes through. Default: the context's `cacheKey`. */
  key?: (context: Context) => string | undefined;
  /** Default: `memoryCache()`. */
  provider?: CacheProvider;
  /** How long the provider may take to answer before that counts as a failure. Default: 2,000. */
  providerTimeoutMs?: number;
  /** Whether each hit renews the entry's lifetime. Default: false. */
  sliding?: boolean;
  /** How long past its expiry a value may stand in for a failed load. Default: 0. */
  staleIfErrorMs?: number;
  /** How long past its expiry a value is served while it is reloaded behind. Default: 0. */
  staleWhileRevalidateMs?: number;
  /**
   * What `staleIfErrorMs` covers. Default: a response of 408, 429 or 5xx, and any error
   * that does not stand for another 4xx.
   */
  handle?: Matcher<T>;
  /**
   * Which values to store. Default: all, but of any client's responses only whole 2xx ones that
   * allow it by their `Cache-Control`, are no event stream, and set no cookie.
   */
  shouldCache?: (loaded: { value: T; context: Context }) => Awaitable<boolean>;
  /** A load older than this takes no more callers. Default: 10,000. */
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

/** Checks the options, and gives those that have defaults. */
export function cacheSettings(options: CacheOptions): CacheSettings {
  checkOptions(
    'cache',
    options,
    {
      name: STRING,
      ttlMs: either(DURATION, FUNCTION),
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
