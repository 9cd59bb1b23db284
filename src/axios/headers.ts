import type { AxiosHeaders, Config } from './protocol.js';

/** What axios strips from a value, and `Headers` would refuse. */
const INVALID_VALUE_CHARS = /[^\t -~\x80-\xff]/g;

/** `Headers` takes no other names, though a lenient parser does. */
const HEADER_NAME = /^[\w!#$%&'*+.^`|~-]+$/;

const isSent = (value: unknown): boolean =>
  value !== undefined && value !== null && value !== false;

const textsOf = (value: unknown): string[] =>
  (Array.isArray(value) ? value : [value]).map((each) =>
    String(each).replace(INVALID_VALUE_CHARS, ''),
  );

export const headerTextOf = (value: unknown): string | undefined =>
  isSent(value) ? textsOf(value).join(', ') : undefined;

/** From `AxiosHeaders`, or the plain object of an adapter of the user's. */
export function toHeaders(given: unknown): Headers {
  const headers = new Headers();
  const pairs = given instanceof Headers ? given : Object.entries(given ?? {});
  for (const [name, value] of pairs) {
    if (!isSent(value) || !HEADER_NAME.test(name)) continue;
    for (const text of textsOf(value)) headers.append(name, text);
  }
  return headers;
}

/** As an adapter gives them: Node's has a list for `set-cookie`. */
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

/** Makes `headers` say what `wanted` does. What is unchanged keeps its case, and its list of values. */
export function syncHeaders(headers: AxiosHeaders, wanted: Headers): void {
  for (const [name] of [...headers]) if (!wanted.has(name)) headers.delete(name);
  for (const [name, value] of wanted) {
    if (headerTextOf(headers.get(name)) !== value) headers.set(name, value, true);
  }
}
