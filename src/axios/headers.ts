// Conversions between axios's forms of headers and the standard `Headers`.
import type { AxiosHeaders, Config } from './protocol.js';

/** The characters that axios strips from a value, and for which `Headers` may throw. */
const INVALID_VALUE_CHARS = /[^\t -~\x80-\xff]/g;

/** The names that `Headers` accepts. A lenient HTTP parser may let others through. */
const HEADER_NAME = /^[\w!#$%&'*+.^`|~-]+$/;

const isSent = (value: unknown): boolean =>
  value !== undefined && value !== null && value !== false;

const textsOf = (value: unknown): string[] =>
  (Array.isArray(value) ? value : [value]).map((each) =>
    String(each).replace(INVALID_VALUE_CHARS, ''),
  );

export const headerTextOf = (value: unknown): string | undefined =>
  isSent(value) ? textsOf(value).join(', ') : undefined;

/** Converts `AxiosHeaders`, or the plain object that a custom adapter may give. */
export function toHeaders(given: unknown): Headers {
  const headers = new Headers();
  const pairs = given instanceof Headers ? given : Object.entries(given ?? {});
  for (const [name, value] of pairs) {
    if (!isSent(value) || !HEADER_NAME.test(name)) continue;
    for (const text of textsOf(value)) headers.append(name, text);
  }
  return headers;
}

/** A response's headers in the form that adapters give. As in Node, `set-cookie` is a list. */
export function recordOf(headers: Headers): Record<string, string | string[]> {
  const record: Record<string, string | string[]> = Object.fromEntries(headers);
  const cookies = [...headers].filter(([name]) => name === 'set-cookie');
  if (cookies.length) record['set-cookie'] = cookies.map(([, value]) => value);
  return record;
}

/** The `Authorization` that axios makes of its `auth` option. */
export function basicAuthOf({ auth }: Config): string | undefined {
  if (!auth) return undefined;
  const bytes = new TextEncoder().encode(`${auth.username ?? ''}:${auth.password ?? ''}`);
  return `Basic ${btoa(Array.from(bytes, (byte) => String.fromCharCode(byte)).join(''))}`;
}

/**
 * Changes `headers` to match `wanted`. A header that matches already is left alone, so it keeps the
 * case of its name and its list of values.
 */
export function syncHeaders(headers: AxiosHeaders, wanted: Headers): void {
  for (const [name] of [...headers]) if (!wanted.has(name)) headers.delete(name);
  for (const [name, value] of wanted) {
    if (headerTextOf(headers.get(name)) !== value) headers.set(name, value, true);
  }
}
