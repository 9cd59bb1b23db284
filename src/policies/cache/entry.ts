import { copyResponse } from '../../faults/response-copy.js';

/** A response as plain data. */
export interface StoredResponse {
  readonly status: number;
  readonly statusText: string;
  readonly headers: [string, string][];
  readonly url: string;
  readonly redirected: boolean;
  /** Absent for `'default'`. */
  readonly type?: string;
  /** Base64. */
  readonly body: string;
  /** Present if the body is `null`, as that of a HEAD is, and not merely empty. */
  readonly bodiless?: true;
}

/** A result in a form that every caller can be given. */
export interface CachedContent {
  readonly value?: unknown;
  /** In place of `value`, for a `Response`. */
  readonly response?: StoredResponse;
}

/** What a cache stores in its provider. It survives a round trip through JSON if `value` does. */
export interface CacheEntry extends CachedContent {
  /** The format's version. */
  readonly lorikeet: 1;
  /**
   * When it turns stale, in milliseconds since 1970. This is wall-clock time, because other
   * processes may read the entry.
   */
  readonly expiresAt: number;
  /** The lifetime it was given, which a sliding expiry renews. */
  readonly ttlMs: number;
}

/** About a century. It is stored for `Infinity`, which neither JSON nor a store's TTL can hold. */
export const FOREVER_MS = 3e12;

export function makeEntry({ value, response }: CachedContent, lifetimeMs: number): CacheEntry {
  const ttlMs = Math.min(lifetimeMs, FOREVER_MS);
  return {
    lorikeet: 1,
    expiresAt: Date.now() + ttlMs,
    ttlMs,
    ...(response ? { response } : { value }),
  };
}

/**
 * Checks what a provider returned. Gives `undefined` for a miss, and throws if it is not an entry.
 */
export function readEntry(found: unknown): CacheEntry | undefined {
  if (found === undefined || found === null) return undefined;
  const entry = found as Partial<CacheEntry>;
  if (entry.lorikeet === 1 && Number.isFinite(entry.expiresAt) && Number.isFinite(entry.ttlMs)) {
    return entry as CacheEntry;
  }
  throw new TypeError('cache: the stored value is not an entry of format 1');
}

/** How long ago an entry expired. It is negative for a fresh entry, and `Infinity` for none. */
export const msSinceExpiry = (entry: CacheEntry | undefined): number =>
  entry ? Date.now() - entry.expiresAt : Infinity;

export function toBase64(bytes: Uint8Array): string {
  let binary = '';
  // The bytes are converted in chunks, because a function takes only so many arguments.
  // `Reflect.apply` is far faster here than a spread.
  for (let i = 0; i < bytes.length; i += 8192) {
    binary += Reflect.apply(String.fromCharCode, null, bytes.subarray(i, i + 8192)) as string;
  }
  return btoa(binary);
}

export function fromBase64(text: string): Uint8Array<ArrayBuffer> {
  const binary = atob(text);
  const bytes = new Uint8Array(binary.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = binary.charCodeAt(i);
  return bytes;
}

/** A stored response that has not left this process. */
interface InMemoryResponse extends StoredResponse {
  readonly _bytes?: Uint8Array<ArrayBuffer>;
}

/**
 * Turns a response into plain data. The body is kept as bytes, and is encoded as base64 only if
 * something reads `body`, as a provider that serializes the entry does.
 */
export function storeResponse(response: Response, bytes: Uint8Array): StoredResponse {
  const { status, statusText, headers, url, redirected, type } = response;
  let text: string | undefined;
  const stored: StoredResponse = {
    status,
    statusText,
    headers: [...headers],
    url,
    redirected,
    ...(type !== 'default' && { type }),
    ...(response.body === null && { bodiless: true }),
    get body() {
      // A serializer may read the field several times, so the text is kept until the next
      // microtask. After that it would only take up memory.
      if (text === undefined) void Promise.resolve().then(() => (text = undefined));
      return (text ??= toBase64(bytes));
    },
  };
  return Object.defineProperty(stored, '_bytes', { value: bytes });
}

/**
 * Makes one call's result: the value itself, or a new `Response`. Throws if a stored response is
 * damaged.
 */
export function valueOf({ value, response }: CachedContent): unknown {
  if (!response) return value;
  const bytes = (response as InMemoryResponse)._bytes ?? fromBase64(response.body);
  return copyResponse(response, response.bodiless ? null : bytes);
}
