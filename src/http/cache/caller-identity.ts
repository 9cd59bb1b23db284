// A request can identify its caller by more than its URL and headers: by the platform's cookies, by
// a custom fetch or dispatcher, or by options such as a client certificate. This file finds those,
// so that the cache never gives one caller another's response.
import { getProperty, isFunction, isObject } from '../../engine/index.js';
import type { OutgoingRequest } from '../request.js';

/** An id that no other process will draw. It does not use `crypto`, which React Native lacks. */
export const randomId = (): string =>
  [1, 2].map(() => Math.floor(Math.random() * 2 ** 52).toString(36)).join('-');

const ids = new WeakMap<object, string>();

function idOf(object: object): string {
  if (!ids.has(object)) ids.set(object, randomId());
  return ids.get(object) as string;
}

const pageOrigin = (): unknown =>
  // On Deno, reading `location` throws unless one was configured, and there are no cookies anyway.
  'Deno' in globalThis ? undefined : getProperty(getProperty(globalThis, 'location'), 'origin');

export const inBrowser = (): boolean => pageOrigin() !== undefined;

/** Whether the platform may add cookies, a password or a client certificate. */
function hasAmbientCredentials(request: OutgoingRequest): boolean {
  const credentials = request._option('credentials');
  if (credentials === 'include') return true;
  if (credentials === 'omit') return false;
  if (getProperty(getProperty(globalThis, 'navigator'), 'product') === 'ReactNative') return true;
  const origin = pageOrigin();
  // A browser extension or an app's web view has credentials for other origins too.
  return typeof origin === 'string' && (origin === request._origin || !origin.startsWith('http'));
}

/** The fields of a `Request` that older undici and node-fetch keep under symbols. */
const symbolFieldsOf = (input: object): Map<string | undefined, unknown> =>
  new Map(
    Object.getOwnPropertySymbols(input).map((key) => [key.description, Reflect.get(input, key)]),
  );

/** Whether the request may carry an identity that we cannot see, and so cannot compare. */
export function hasHiddenIdentity(request: OutgoingRequest): boolean {
  if (hasAmbientCredentials(request)) return true;
  const input = request._inputRequest();
  if (!input || inBrowser()) return false;
  // Outside browsers, a `Request` can have its own dispatcher or client. Newer runtimes keep that
  // in private fields, where it cannot be checked.
  const fields = symbolFieldsOf(input);
  return !fields.has('state') && !fields.has('Request internals');
}

/** The global fetch and undici's global dispatchers, as they were when first seen. */
const originalGlobals = new Map<PropertyKey, unknown>();

/**
 * The globals that have been replaced since they were first seen. The originals are left out, so
 * that different processes can share entries.
 */
const replacedGlobals = (): unknown[] =>
  ['fetch', Symbol.for('undici.globalDispatcher.1'), Symbol.for('undici.globalDispatcher.2')].map(
    (name) => {
      const value: unknown = Reflect.get(globalThis, name);
      if (!originalGlobals.get(name)) originalGlobals.set(name, value);
      return value === originalGlobals.get(name) ? undefined : value;
    },
  );

/**
 * Ids for each custom fetch, dispatcher or agent that handles the request. Any of them could add
 * credentials of its own.
 */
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

/** Options that affect neither the caller's identity nor the response, or are checked elsewhere. */
const IGNORED_OPTION =
  /^(method|url|headers|body|bodyUsed|signal|priority|keepalive|duplex|window|cache|redirect|integrity)$/;

/** What a `Request` has for each option that it was not given. */
const DEFAULTS: Record<string, string> = {
  credentials: 'same-origin',
  mode: 'cors',
  referrer: 'about:client',
  referrerPolicy: '',
};

/**
 * A comparable form of an option's value. Plain data is compared by content, so that an object
 * literal made for each call still matches. Other objects are compared by identity.
 */
function fingerprint(value: unknown, depth: number): unknown {
  if (!isObject(value) && !isFunction(value)) return `${typeof value} ${String(value)}`;
  const prototype: unknown = Object.getPrototypeOf(value);
  const isData = Array.isArray(value) || !prototype || prototype === Object.prototype;
  if (value instanceof URL) return value.href;
  if (!isData || !depth) return idOf(value);
  return Object.entries(value).map(([name, item]) => [name, fingerprint(item, depth - 1)]);
}

/**
 * Every option that is not ignored and not at its default. This includes options that we do not
 * know, such as `agent`, `tls` or `proxy`.
 */
export function nonDefaultOptionsOf(request: OutgoingRequest): unknown[] {
  const names = new Set([...Object.keys(DEFAULTS), ...Object.keys(request._options())]);
  return [...names].sort().flatMap((name) => {
    const value = request._option(name as keyof RequestInit);
    if (IGNORED_OPTION.test(name) || value === undefined || value === DEFAULTS[name]) return [];
    return [[name, fingerprint(value, 4)]];
  });
}
