import { check, getProperty, isFunction, OBJECT, type Awaitable } from '../../engine/index.js';
import { cancelBody, encodeForm, isForm, isOneShot, snapshotBody } from '../body.js';
import { copyHeaders, isHeaders } from '../headers.js';
import { OutgoingRequest } from '../request.js';
import type { SendOptions } from '../transport.js';
import { baseUrl, originOfUrl, parseUrl } from '../url.js';
import { BodyRecorder } from './body-recorder.js';

/** Checks the shape, so that a `Request` from another realm or package is recognised. */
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

/** This is a function because a bundler cannot tree-shake a constant that spreads another. */
const standardOptions = (): string[] => [...REQUEST_OPTIONS, ...OTHER_OPTIONS];

/**
 * A snapshot of the arguments of one fetch call. As with `fetch`, changes that the caller makes
 * afterwards have no effect.
 */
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
  /**
   * In place of `#bodyOwner`, for a `Request` that has no body stream to record, as in whatwg-fetch
   * and Firefox. Its body is in memory, so each send gets a clone of this.
   */
  readonly #original: Request | undefined;
  #sends = 0;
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
    // fetch resets a `Request`'s referrer if `init` has any option, and ours always has a signal.
    // If the caller gave no option, the referrer is therefore passed on explicitly.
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
    if (!mayHaveBody || (body ?? null) !== null) return;
    if ('body' in request) this.#bodyOwner = request;
    else this.#original = (request as Request).clone();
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

  /**
   * Whether this is a repeat that Next.js would answer with the first response. It ignores the
   * signal that comes with a `Request`, so the repeat has to be sent as a URL and options.
   */
  _wouldBeMemoized(): boolean {
    const isRead = this._method === 'GET' || this._method === 'HEAD';
    return this.#sends > 1 && isRead && Symbol.for('next-patch') in globalThis;
  }

  /** The first argument for `fetch`. */
  _inputFor({ _origin: origin }: SendOptions): string | Request {
    if (origin) return this._urlAt(origin);
    // A page may navigate between attempts, which changes what a relative URL means.
    const moved = this.#base !== undefined && this.#base !== baseUrl();
    return moved || this._wouldBeMemoized()
      ? this._url()
      : (this.#original?.clone() ?? this.#input);
  }

  /**
   * The second argument for `fetch`. If a `Request`'s body may be needed again, this also starts to
   * record it.
   */
  _initFor(send: SendOptions): RequestInit {
    const init = this._options();
    if (send._headers) init.headers = send._headers;
    // The signal always goes in `init`. On Node, a cloned `Request` stops following its signal
    // after a garbage collection. A repeat gets a signal even if nothing can abort it, because in a
    // Next.js render a GET without one is given the response of the first.
    const isRepeat = ++this.#sends > 1;
    init.signal = isRepeat || send._context._scope ? send._context.signal : null;
    if (this.#recorder) init.body = this.#recorder._body;
    else if (this.#bodyOwner && (send._repeatMode !== 'never' || send._origin)) {
      this.#recorder = new BodyRecorder(this.#bodyOwner, send._maxBufferBytes);
    } else if (send._repeatMode === 'freely' && isForm(init.body)) {
      init.body = this.#encodedForm ??= encodeForm(init.body);
    }
    return init;
  }

  /**
   * Copies the options and body of the caller's `Request` into `init`. A send needs this if it
   * passes a URL in place of the `Request`, as one to another origin does.
   */
  async _copyRequestInto(init: RequestInit, send: SendOptions): Promise<void> {
    if (typeof this.#input === 'string') return;
    for (const key of REQUEST_OPTIONS) {
      // workerd supports only some of these options, and no fetch accepts `mode: 'navigate'`.
      const value = this._option(key);
      if (value !== undefined && value !== 'navigate') Object.assign(init, { [key]: value });
    }
    if (this.#original) init.body = await bodyInMemory(this.#original);
    if (!this.#bodyOwner) return;
    // A body that has been fully recorded is sent with a `Content-Length`, which a stream lacks.
    await this._waitForRecording(send);
    const body = this.#recorder?._body;
    Object.assign(
      init,
      body === undefined ? { body: this.#bodyOwner.body, duplex: 'half' } : { body },
    );
  }

  /** Waits briefly for the rest of a body that is being recorded. */
  _waitForRecording(send: SendOptions): Promise<void> | undefined {
    return this.#recorder?._waitForRecording(send._context._scope);
  }
}

/** whatwg-fetch has no method that reads a form, but keeps the body as it was given. */
const bodyInMemory = (request: Request): Awaitable<BodyInit | undefined> =>
  '_bodyInit' in request ? (request._bodyInit as BodyInit | undefined) : request.clone().blob();

/**
 * The option names to copy from `init`. fetch reads its options by name, so inherited properties
 * and a class's getters count too.
 */
function keysOf(init: unknown): Iterable<string> {
  if (init === undefined || init === null) return [];
  if (typeof init !== 'function') check('fetch', 'init', init, OBJECT);
  if (Object.getPrototypeOf(init) === Object.prototype) return Object.getOwnPropertyNames(init);
  const keys = new Set(standardOptions());
  for (const key in init) keys.add(key);
  return keys;
}

/**
 * Copies headers without changing their form, so that fetch treats the copy like the original. For
 * example, it may preserve the case of a plain object's names.
 */
function snapshotHeaders(headers: HeadersInit): HeadersInit {
  if (!(Symbol.iterator in Object(headers))) return { ...(headers as Record<string, string>) };
  if (isHeaders(headers)) return copyHeaders(headers);
  const copyPair = (pair: unknown): unknown => (Array.isArray(pair) ? pair.slice() : pair);
  return Array.from(headers as Iterable<unknown>, copyPair) as [string, string][];
}
