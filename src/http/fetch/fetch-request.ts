import { check, getProperty, isFunction, OBJECT } from '../../engine/index.js';
import { cancelBody, encodeForm, isForm, isOneShot, snapshotBody } from '../body.js';
import { copyHeaders, isHeaders } from '../headers.js';
import { OutgoingRequest } from '../request.js';
import type { SendOptions } from '../transport.js';
import { baseUrl, originOfUrl, parseUrl } from '../url.js';
import { BodyRecorder } from './body-recorder.js';

/** By shape, so that another realm's or package's `Request` counts. */
const isRequest = (input: unknown): input is Request =>
  typeof input === 'object' && isFunction(getProperty(input, 'clone'));

/** What a `Request` carries beside its URL, headers, body and signal. */
const REQUEST_OPTIONS = [
  'method',
  'cache',
  'credentials',
  'integrity',
  'keepalive',
  'mode',
  'redirect',
] as const;

const OTHER_OPTIONS = [
  'body',
  'dispatcher',
  'duplex',
  'headers',
  'priority',
  'referrer',
  'referrerPolicy',
  'signal',
];

/** A function, since a bundler keeps a constant that spreads another. */
const standardOptions = (): string[] => [...REQUEST_OPTIONS, ...OTHER_OPTIONS];

/** The arguments of one call. Like `fetch`, it takes no notice of what the caller changes afterwards. */
export class FetchRequest extends OutgoingRequest {
  readonly _method: string;
  readonly _origin: string;
  readonly #input: string | Request;
  readonly #init: RequestInit = {};
  /** What the URL was resolved against, if it may be relative. */
  readonly #base: string | undefined;
  #href: string | undefined;
  /** The `Request` whose own body, if it has one, is the one to send. */
  readonly #bodyOwner: Request | undefined;
  #recorder: BodyRecorder | undefined;
  #encodedForm: Blob | undefined;
  #headers: Headers | undefined;

  constructor(input: unknown, given: RequestInit | undefined) {
    super();
    const request = isRequest(input) ? input : undefined;
    const init = this.#init;
    for (const key of keysOf(given)) {
      const value = getProperty(given, key);
      if (key !== 'resilience' && value !== undefined) {
        (init as Record<string, unknown>)[key] = value;
      }
    }
    // Any option makes fetch reset a `Request`'s referrer, and we always give it one.
    if (request && !standardOptions().some((key) => key in init)) {
      if ('referrer' in request) init.referrer = request.referrer;
      if (request.referrerPolicy) init.referrerPolicy = request.referrerPolicy;
    }
    const { headers, body } = init;
    if (headers) init.headers = snapshotHeaders(headers);
    else if (request) init.headers = snapshotHeaders(request.headers);
    if (body) {
      init.body = snapshotBody(body);
      this._catchBodyErrors(body);
    }
    this.#input = request ?? String(input);
    const url = request?.url ?? (this.#input as string);
    if (!request && !/^https?:\/\//.test(url)) this.#base = baseUrl();
    this._origin = originOfUrl(url, this.#base);
    const method: unknown = this._option('method') ?? 'GET';
    this._method = String(method).toUpperCase();
    const mayHaveBody = request && request.method !== 'GET' && request.method !== 'HEAD';
    if (mayHaveBody && (body ?? null) === null) this.#bodyOwner = request;
  }

  _url(): string {
    const input = this.#input;
    const given = typeof input === 'string' ? input : input.url;
    return (this.#href ??= parseUrl(given, this.#base)?.href ?? given);
  }

  _header(name: string): string | undefined {
    if (!this.#init.headers) return undefined;
    return (this.#headers ??= this._copyHeaders()).get(name) ?? undefined;
  }

  _copyHeaders(): Headers {
    return copyHeaders(this.#init.headers);
  }

  override _inputRequest(): Request | undefined {
    return typeof this.#input === 'string' ? undefined : this.#input;
  }

  override _options(): RequestInit {
    return { ...this.#init };
  }

  /** An option of `init`, or else of the `Request`. */
  override _option<Key extends keyof RequestInit>(key: Key): RequestInit[Key] {
    const value = this.#init[key];
    if (value !== undefined || typeof this.#input === 'string') return value;
    return getProperty(this.#input, key) as RequestInit[Key];
  }

  _canReplayBody(): boolean {
    return this.#bodyOwner ? this.#recorder?._body !== undefined : !isOneShot(this.#init.body);
  }

  _cancelBody(reason: unknown): void {
    cancelBody(this.#bodyOwner?.body ?? this.#init.body, reason);
  }

  override _close(): void {
    this.#recorder?._stop();
  }

  /** The first argument for `fetch`. */
  _inputFor({ _origin: origin }: SendOptions): string | Request {
    if (origin) return this._urlAt(origin);
    // A page may navigate between attempts, which changes what a relative URL means.
    const moved = this.#base !== undefined && this.#base !== baseUrl();
    return moved ? this._url() : this.#input;
  }

  /** The second argument for `fetch`. It starts to keep a `Request`'s body, if that is worth it. */
  _initFor(send: SendOptions): RequestInit {
    const init = this._options();
    if (send._headers) init.headers = send._headers;
    // Always here and never on a cloned `Request`, which on Node loses it in garbage collection.
    init.signal = send._context._scope ? send._context.signal : null;
    if (this.#recorder) init.body = this.#recorder._body;
    else if (this.#bodyOwner && (send._repeatMode !== 'never' || send._origin)) {
      this.#recorder = new BodyRecorder(this.#bodyOwner, send._maxBufferBytes);
    } else if (send._repeatMode === 'freely' && isForm(init.body)) {
      init.body = this.#encodedForm ??= encodeForm(init.body);
    }
    return init;
  }

  /** Adds to `init` what the caller's `Request` would have carried, since a URL takes its place. */
  async _copyRequestInto(init: RequestInit, send: SendOptions): Promise<void> {
    if (typeof this.#input === 'string') return;
    for (const key of REQUEST_OPTIONS) {
      // workerd has only some of them, and no fetch takes the mode of a navigation.
      const value = this._option(key);
      if (value !== undefined && value !== 'navigate') Object.assign(init, { [key]: value });
    }
    if (!this.#bodyOwner) return;
    // A body that is all here keeps its `Content-Length`.
    await this._waitForRecording(send);
    const body = this.#recorder?._body;
    Object.assign(
      init,
      body === undefined ? { body: this.#bodyOwner.body, duplex: 'half' } : { body },
    );
  }

  /** Waits briefly for the rest of a body that is being kept. */
  _waitForRecording(send: SendOptions): Promise<void> | undefined {
    return this.#recorder?._waitForRecording(send._context._scope);
  }
}

/** fetch reads its options by name, so inherited ones count, and the getters of a class. */
function keysOf(init: unknown): Iterable<string> {
  if (init === undefined || init === null) return [];
  if (typeof init !== 'function') check('fetch', 'init', init, OBJECT);
  if (Object.getPrototypeOf(init) === Object.prototype) return Object.getOwnPropertyNames(init);
  const keys = new Set(standardOptions());
  for (const key in init) keys.add(key);
  return keys;
}

/** A copy that fetch treats as it would the original, which may be to keep the case of its names. */
function snapshotHeaders(headers: HeadersInit): HeadersInit {
  if (!(Symbol.iterator in Object(headers))) return { ...(headers as Record<string, string>) };
  if (isHeaders(headers)) return copyHeaders(headers);
  const copyPair = (pair: unknown): unknown => (Array.isArray(pair) ? pair.slice() : pair);
  return Array.from(headers as Iterable<unknown>, copyPair) as [string, string][];
}
