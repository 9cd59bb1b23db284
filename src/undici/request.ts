import { isObject } from '../engine/index.js';
import type { TokenCache } from '../http/auth.js';
import { cancelBody, encodeForm, isForm, isOneShot, snapshotBody } from '../http/body.js';
import { OutgoingRequest } from '../http/request.js';
import type { SendOptions } from '../http/transport.js';
import type { DispatcherState } from './dispatcher-state.js';
import { forgetLookup, originBeforeLookup } from './dns.js';
import type { DownstreamRelay } from './downstream-relay.js';
import {
  areMalformed,
  pairsOf,
  recordOf,
  snapshotHeaders,
  toHeaders,
  valuesOf,
} from './headers.js';
import type { HandlerApi } from './handler-api.js';
import { asBuffer, isBuffer, type DispatchOptions } from './protocol.js';
import { isNodeStream, OneShotUpload, RecordedUpload, type StreamedUpload } from './upload.js';

/**
 * Options that do not tell one cached response from another: either the request's URL and headers
 * show them already, or they never reach the server.
 */
const NOT_IN_CACHE_KEY =
  /^(origin|path|query|opaque|onInfo|responseHeaders|highWaterMark|throwOnError|idempotent|blocking|reset|(headers|body)Timeout|resilience)$/;

/**
 * Encodes a value as Node's `querystring` does, which undici uses. Anything but a string, a bigint,
 * a boolean or a finite number becomes empty.
 */
const queryText = (value: unknown): string =>
  /^(string|bigint|boolean)$/.test(typeof value) || Number.isFinite(value)
    ? encodeURIComponent(value as string)
    : '';

const searchOf = (query: DispatchOptions['query']): string =>
  Object.entries(query ?? {})
    .flatMap(([name, value]) =>
      [value].flat().map((each) => `${queryText(name)}=${queryText(each)}`),
    )
    .join('&');

/** Copies options, including inherited ones, which undici reads too. */
function copyOf(given: DispatchOptions): DispatchOptions {
  const options = { ...given };
  if (Object.getPrototypeOf(given) === Object.prototype) return options;
  for (const name in given) Reflect.set(options, name, Reflect.get(given, name));
  return options;
}

/** A copy of one dispatch's options, so that the caller's later changes affect no send. */
export class UndiciRequest extends OutgoingRequest {
  readonly _method: string;
  readonly _origin: string;
  /** Whether the dispatcher said that it was busy at the latest send. */
  _dispatcherWasBusy = false;
  /** Set if undici refused the options at once. `_wasThrown` tells how it reported that. */
  _argumentError: { readonly _error: unknown; readonly _wasThrown: boolean } | undefined;
  readonly #dispatcher: DispatcherState;
  readonly #options: DispatchOptions;
  readonly #isStream: boolean = false;
  #upload: StreamedUpload | undefined;
  #encodedForm: Blob | undefined;
  #relay: DownstreamRelay | undefined;

  constructor(
    dispatcher: DispatcherState,
    given: DispatchOptions,
    relay: DownstreamRelay,
    readonly _handlerApi: HandlerApi,
    tokenCache: TokenCache | undefined,
  ) {
    super();
    const options = (this.#options = copyOf(given));
    this.#dispatcher = dispatcher;
    this.#relay = relay;
    this._method = options.method.toUpperCase();
    this._timeoutMs = options.headersTimeout ?? 0;
    // A dispatcher may have its own client certificate or proxy, so caches keep dispatchers apart.
    this._customSender = dispatcher._dispatch;
    const { headers, query, body } = options;
    if (options.resilience) delete options.resilience;
    if (headers) options.headers = snapshotHeaders(headers);
    if (isObject(query)) options.query = { ...query };
    this._origin = dispatcher._originOf(options.origin);
    // A token that is meant for the address itself shows that the caller chose the address.
    if (options.servername && !tokenCache?._appliesTo(this._origin)) {
      this._origin = originBeforeLookup(this._origin, options.servername, this._header('host'));
    }
    if (!isObject(body)) return;
    this._catchBodyErrors(body);
    if (isOneShot(body)) this.#isStream = true;
    else {
      const copy = snapshotBody(body as BodyInit);
      options.body = isBuffer(body) ? asBuffer(copy as Uint8Array) : copy;
    }
  }

  get _dispatcher(): DispatcherState {
    return this.#dispatcher;
  }

  /** The relay to the caller's handler. It is unset once the call has settled. */
  get _relay(): DownstreamRelay | undefined {
    return this.#relay;
  }

  _url(): string {
    const { path, query } = this.#options;
    const search = searchOf(query);
    // A request to a forward proxy has a whole URL for its path.
    return (path.startsWith('/') ? this._origin : '') + path + (search && `?${search}`);
  }

  _header(name: string): string | undefined {
    const values = pairsOf(this.#options.headers).flatMap(([key, value]) =>
      key.toLowerCase() === name ? valuesOf(value) : [],
    );
    return values.length ? values.join(', ') : undefined;
  }

  _copyHeaders(): Headers {
    return toHeaders(pairsOf(this.#options.headers));
  }

  override _options(): RequestInit {
    const options = Object.entries(this.#options);
    return Object.fromEntries(options.filter(([name]) => !NOT_IN_CACHE_KEY.test(name)));
  }

  _canReplayBody(): boolean {
    return this.#upload?._canReplay ?? true;
  }

  _cancelBody(reason: unknown): void {
    if (this.#isStream) cancelBody(this.#options.body, reason);
  }

  /**
   * Cancels a streamed body that no send has taken. That happens when a policy such as a fallback
   * gives the result, and undici would then never close the stream.
   */
  _cancelUnsentBody(): void {
    if (this.#upload?._isUnread ?? true) this._cancelBody(undefined);
  }

  override _close(): void {
    // The call's context may outlive the call and leads here. Through the relay, it would keep
    // alive a response that the caller has dropped.
    this.#relay = undefined;
    this.#upload?._close?.();
  }

  /**
   * The options for one send. They are always a copy, because inner interceptors may change them.
   */
  _optionsFor(send: SendOptions): DispatchOptions {
    const options = { ...this.#options };
    if (send._headers && !areMalformed(options.headers)) options.headers = recordOf(send._headers);
    if (send._origin) {
      options.origin = send._origin;
      options.path = this.#pathAt(send._origin);
      // The new path includes the query, and the TLS server name belongs to the original origin.
      delete options.query;
      delete options.servername;
      forgetLookup(options);
    }
    if (this.#isStream) options.body = (this.#upload ??= this.#uploadFor(send))._bodyForSend();
    else if (isForm(options.body)) this.#applyForm(options, options.body, send);
    return options;
  }

  /** Takes the body back from a send that never started. See `StreamedUpload._reclaim`. */
  _reclaimBody(stillQueued: boolean): void {
    this.#upload?._reclaim?.(stillQueued);
  }

  /**
   * The path and query for another origin. The path is taken from the options, because undici sends
   * it as given, whereas `URL` would resolve its dot segments and escape it.
   */
  #pathAt(origin: string): string {
    const { path } = this.#options;
    const { pathname, search } = new URL(this._urlAt(origin));
    return (path.startsWith('/') ? path.replace(/\?.*/s, '') : pathname) + search;
  }

  #uploadFor(send: SendOptions): StreamedUpload {
    const body = this.#options.body as object;
    const length = Number(this._header('content-length'));
    const shouldRecord = send._repeatMode !== 'never' && length <= send._maxBufferBytes;
    return shouldRecord && Symbol.asyncIterator in body && !isNodeStream(body)
      ? new RecordedUpload(body as AsyncIterable<Uint8Array>, length)
      : new OneShotUpload(body);
  }

  /**
   * Encodes a form once if a server may compare two sends, so that they have the same multipart
   * boundary. Node's own `FormData` is always encoded, since undici 8 takes only its own class.
   */
  #applyForm(options: DispatchOptions, form: FormData, send: SendOptions): void {
    if (send._repeatMode !== 'freely' && !(form instanceof FormData)) return;
    const { type } = (options.body = this.#encodedForm ??= encodeForm(form));
    const pairs = pairsOf(options.headers);
    const hasType = pairs.some(
      ([name, value]) => /^content-type$/i.test(name) && value !== undefined,
    );
    // Over HTTP/2, undici does not send a blob's type.
    if (!hasType && !areMalformed(options.headers)) {
      options.headers = recordOf([...pairs, ['content-type', type]]);
    }
  }
}
