// A cache key is the method, the URL and the `Accept` headers, so one URL may have many keys. A
// provider cannot list them, so this process remembers the `Accept` headers that it has read each
// URL with. That lets a write find them all, whatever headers it has itself.
import { withoutFragment } from '../url.js';
import { isAccept } from './vary.js';

const MAX_URLS = 10_000;
const MAX_ACCEPTS_PER_URL = 20;

/** By URL. In the map and in each set, the least recently used comes first. */
const acceptsByUrl = new Map<string, Set<string>>();

/** The end of a key. `Headers` gives sorted, lower-case names, and values with no line break. */
function acceptsIn(headers: Headers): string {
  let accepts = '';
  for (const [name, value] of headers) if (isAccept(name)) accepts += `\n${name}: ${value}`;
  return accepts;
}

function remember(url: string, accepts: string): void {
  const known = acceptsByUrl.get(url) ?? new Set();
  known.delete(accepts);
  acceptsByUrl.delete(url);
  acceptsByUrl.set(url, known.add(accepts));
  dropOldest(known, MAX_ACCEPTS_PER_URL);
  dropOldest(acceptsByUrl, MAX_URLS);
}

function dropOldest(items: Set<string> | Map<string, unknown>, max: number): void {
  if (items.size > max) items.delete(items.keys().next().value as string);
}

/** The key of a GET or HEAD that is about to be looked up. */
export function keyForRead(method: string, url: string, headers: Headers): string {
  const resource = withoutFragment(url);
  const accepts = acceptsIn(headers);
  if (accepts) remember(resource, accepts);
  return `${method} ${resource}${accepts}`;
}

/**
 * The keys that a URL is known or likely to have. Another process may have read it with no `Accept`
 * headers, or with the same ones as in `headers`.
 */
export function keysOfUrl(url: string, headers: Headers): string[] {
  const resource = withoutFragment(url);
  const all = new Set(['', acceptsIn(headers), ...(acceptsByUrl.get(resource) ?? [])]);
  return [...all].flatMap((accepts) => [`GET ${resource}${accepts}`, `HEAD ${resource}${accepts}`]);
}
