// The ways in which a request says who is asking, other than by its URL and headers.
import { getProperty, isFunction, isObject } from '../../engine/index.js';
import type { OutgoingRequest } from '../request.js';

/** Unlike that of any other process. Not from `crypto`, which React Native lacks. */
export const randomId = (): string =>
  [1, 2].map(() => Math.floor(Math.random() * 2 ** 52).toString(36)).join('-');

const ids = new WeakMap<object, string>();

function idOf(object: object): string {
  if (!ids.has(object)) ids.set(object, randomId());
  return ids.get(object) as string;
}

const pageOrigin = (): unknown =>
  // Deno's `location` throws unless it was given one, and brings no cookies.
  'Deno' in globalThis ? undefined : getProperty(getProperty(globalThis, 'location'), 'origin');

export const inBrowser = (): boolean => pageOrigin() !== undefined;

/** Whether the platform may add cookies, a password or a client certificate. */
function hasAmbientCredentials(request: OutgoingRequest): boolean {
  const credentials = request._option('credentials');
  if (credentials === 'include') return true;
  if (credentials === 'omit') return false;
  if (getProperty(getProperty(globalThis, 'navigator'), 'product') === 'ReactNative') return true;
  const origin = pageOrigin();
  // An extension or an app's shell has them for other origins too.
  return typeof origin === 'string' && (origin === request._origin || !origin.startsWith('http'));
}

/** The fields of a `Request` that older undici and node-fetch keep under symbols. */
const symbolFieldsOf = (input: object): Map<string | undefined, unknown> =>
  new Map(
    Object.getOwnPropertySymbols(input).map((key) => [key.description, Reflect.get(input, key)]),
  );

/** Whether it may carry an identity that cannot be compared with another's. */
export function hasHiddenIdentity(request: OutgoingRequest): boolean {
  if (hasAmbientCredentials(request)) return true;
  const input = request._inputRequest();
  if (!input || inBrowser()) return false;
  // Outside browsers a `Request` can have a dispatcher or client, which newer runtimes keep private.
  const fields = symbolFieldsOf(input);
  return !fields.has('state') && !fields.has('Request internals');
}

/** The global fetch and undici's global dispatchers, as they were when first seen. */
const originalGlobals = new Map<PropertyKey, unknown>();

/** Those that have been replaced since. The first ones count as the same in every process. */
const replacedGlobals = (): unknown[] =>
  ['fetch', Symbol.for('undici.globalDispatcher.1'), Symbol.for('undici.globalDispatcher.2')].map(
    (name) => {
      const value: unknown = Reflect.get(globalThis, name);
      if (!originalGlobals.get(name)) originalGlobals.set(name, value);
      return value === originalGlobals.get(name) ? undefined : value;
    },
  );

/** Code that sends the request for its caller, and may do so under any identity. */
export function customSendersOf(request: OutgoingRequest): string[] {
  const input = request._inputRequest();
  const carried = [input && symbolFieldsOf(input).get('dispatcher'), getProperty(input, 'agent')];
  const custom = request._customSender === globalThis.fetch ? undefined : request._customSender;
  const given = ['dispatcher', 'agent', 'fetcher'].map((name) =>
    getProperty(request._options(), name),
  );
  return [custom, ...given, ...carried, ...replacedGlobals()].flatMap((sender, place) =>
    sender ? [`${place} ${idOf(Object(sender) as object)}`] : [],
  );
}

/** Options that say nothing about who asks or for what, or that are looked at elsewhere. */
const IGNORED_OPTION =
  /^(method|url|headers|body|bodyUsed|signal|priority|keepalive|duplex|window|cache|redirect|integrity)$/;

/** What a `Request` has for each option that it was not given. */
const DEFAULTS: Record<string, string> = {
  credentials: 'same-origin',
  mode: 'cors',
  referrer: 'about:client',
  referrerPolicy: '',
};

/** Plain data stands for what it holds, so that a literal made for each call is still the same. */
function fingerprint(value: unknown, depth: number): unknown {
  if (!isObject(value) && !isFunction(value)) return `${typeof value} ${String(value)}`;
  const prototype: unknown = Object.getPrototypeOf(value);
  const isData = Array.isArray(value) || !prototype || prototype === Object.prototype;
  if (value instanceof URL) return value.href;
  if (!isData || !depth) return idOf(value);
  return Object.entries(value).map(([name, item]) => [name, fingerprint(item, depth - 1)]);
}

/** Every other option that is not at its default, known to us or not: `agent`, `tls`, `proxy`... */
export function nonDefaultOptionsOf(request: OutgoingRequest): unknown[] {
  const names = new Set([...Object.keys(DEFAULTS), ...Object.keys(request._options())]);
  return [...names].sort().flatMap((name) => {
    const value = request._option(name as keyof RequestInit);
    if (IGNORED_OPTION.test(name) || value === undefined || value === DEFAULTS[name]) return [];
    return [[name, fingerprint(value, 4)]];
  });
}
