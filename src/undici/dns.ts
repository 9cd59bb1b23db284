// undici's `dns` interceptor puts an IP address in a request's origin, and keeps the host's name in
// `servername` and in a `Host` header. If it is composed outside ours, we get the request in that
// form, whereas tokens, failover and circuits all go by the origin that the caller named.
import { parseUrl } from '../http/url.js';
import type { DispatchOptions } from './protocol.js';

/** Matches the `hostname` of a `URL`, which has normalised the address. */
const IP_ADDRESS = /^(\[.*\]|[\d.]+)$/;

/**
 * The origin that the caller named, or `origin` itself if no lookup has replaced it. A `servername`
 * alone proves nothing, because it may be left over from before a redirect, which removes `Host`.
 */
export function originBeforeLookup(
  origin: string,
  servername: string,
  host: string | undefined,
): string {
  const address = parseUrl(origin);
  if (!address || !host || !IP_ADDRESS.test(address.hostname)) return origin;
  // A lookup may give another port. Only undici 7 and 8 keep the caller's, in `Host`.
  const hasPort = host.startsWith(`${servername}:`);
  const authority = hasPort ? host : `${servername}:${address.port}`;
  return parseUrl(`${address.protocol}//${authority}`)?.origin ?? origin;
}

/**
 * undici 8 also keeps the caller's origin under a symbol, for its cache and its redirects. A send to
 * another origin must not carry that.
 */
export function forgetLookup(options: DispatchOptions): void {
  for (const key of Object.getOwnPropertySymbols(options)) {
    if (key.description === 'request origin') Reflect.deleteProperty(options, key);
  }
}
