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

/** What a cache hands its provider. It survives JSON, as far as `value` does. */
export interface CacheEntry extends CachedContent {
  /** The format's version. */
  readonly lorikeet: 1;
  /** When it turns stale, in milliseconds since 1970: only the wall clock spans processes. */
  readonly expiresAt: number;
  /** The lifetime it was given, which a sliding expiry renews. */
  readonly ttlMs: number;
}

/** About a century. It stands in for Infinity, which neither JSON nor a store's TTL can hold. */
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

/** What a provider gave, as an entry or as none. Throws if it is something else. */
export function readEntry(found: unknown): CacheEntry | undefined {
  if (found === undefined || found === null) return undefined;
  const entry = found as Partial<CacheEntry>;
  if (entry.lorikeet === 1 && Number.isFinite(entry.expiresAt) && Number.isFinite(entry.ttlMs)) {
    return entry as CacheEntry;
  }
  throw new TypeError('cache: the stored value is not an entry of format 1');
}

/** How long ago it expired: less than zero while it is fresh. */
export const msSinceExpiry = (entry: CacheEntry | undefined): number =>
  entry ? Date.now() - entry.expiresAt : Infinity;

export function toBase64(bytes: Uint8Array): string {
  let binary = '';
  // In pieces, because a function takes only so many arguments. A spread is far slower.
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

/** The body stays as bytes, and is encoded only for a provider that serializes it. */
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
      // Serializers read a field several times. After that, the text would only take up memory.
      if (text === undefined) void Promise.resolve().then(() => (text = undefined));
      return (text ??= toBase64(bytes));
    },
  };
  return Object.defineProperty(stored, '_bytes', { value: bytes });
}

/** One caller's result. Throws if a stored response is damaged. */
export function valueOf({ value, response }: CachedContent): unknown {
  if (!response) return value;
  const bytes = (response as InMemoryResponse)._bytes ?? fromBase64(response.body);
  return copyResponse(response, response.bodiless ? null : bytes);
}
