import { getProperty, type Rule } from '../engine/index.js';

/** What relative URLs are resolved against, in a page or a web worker. */
export const baseUrl = (): string | undefined =>
  (getProperty(getProperty(globalThis, 'document'), 'baseURI') ??
    getProperty(getProperty(globalThis, 'location'), 'href')) as string | undefined;

export function parseUrl(text: string, base?: string): URL | undefined {
  try {
    return new URL(text, base);
  } catch {
    return undefined;
  }
}

export const withoutFragment = (url: string): string => url.split('#', 1).join();

/** The origin that was parsed last, and the prefix that its URLs start with. */
let latest: { readonly _origin: string; readonly _prefix: string } | undefined;

/**
 * The origin as `URL` normalises it, or empty if the URL cannot be parsed. Parsing is the most
 * expensive step of a call, and most calls go to the same origin as the last, so that one is
 * cached.
 */
export function originOfUrl(text: string, base?: string): string {
  if (latest && (text.startsWith(latest._prefix) || text === latest._origin)) return latest._origin;
  const origin = parseUrl(text, base)?.origin ?? '';
  if (origin.startsWith('http')) latest = { _origin: origin, _prefix: `${origin}/` };
  return origin;
}

export function isOrigin(text: unknown): boolean {
  const url = typeof text === 'string' && !text.includes('*') && parseUrl(text);
  return !!url && url.href === `${url.origin}/`;
}

export const ORIGINS: Rule = [
  'a list of origins without a path, such as ["https://api.example.com"]',
  (value) => Array.isArray(value) && value.length > 0 && value.every(isOrigin),
];
