import { isObject } from '../engine/index.js';
import { cancelBody, encodeForm, isForm, isOneShot, snapshotBody } from '../http/body.js';
import { OutgoingRequest } from '../http/request.js';
import type { SendOptions } from '../http/transport.js';
import type { DispatcherState } from './dispatcher-state.js';
import type { DownstreamRelay } from './downstream-relay.js';
import { pairsOf, recordOf, snapshotHeaders, toHeaders, valuesOf } from './headers.js';
import type { DispatchOptions } from './protocol.js';
import { isNodeStream, OneShotUpload, RecordedUpload, type StreamedUpload } from './upload.js';

/** Options that the URL and headers show already, or that no server hears of. */
const NOT_IN_CACHE_KEY =
  /^(origin|path|query|opaque|onInfo|responseHeaders|highWaterMark|throwOnError|idempotent|blocking|reset|(headers|body)Timeout|resilience)$/;

/** As Node's `querystring`, which undici uses, writes a value: empty unless it is a plain one. */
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

/** The options of one dispatch. It takes no notice of what the caller changes afterwards. */
export class UndiciRequest extends OutgoingRequest {
  readonly _method: string;
  readonly _origin: string;
  /** Whether undici said that it was busy, at the latest send. */
  _dispatcherWasBusy = false;
  readonly #dispatcher: DispatcherState;
  readonly #options: DispatchOptions;
  readonly #isStream: boolean = false;
  #upload: StreamedUpload | undefined;
  #relay: DownstreamRelay | undefined;

  constructor(
    dispatcher: DispatcherState,
    given: DispatchOptions,
    relay: DownstreamRelay,
    readonly _isLegacy: boolean,
  ) {
    super();
    const options = (this.#options = { ...given });
    this.#dispatcher = dispatcher;
    this.#relay = relay;
    this._method = options.method.toUpperCase();
    this._origin = dispatcher._originOf(options.origin);
    // A dispatcher may have a client certificate or a proxy of its own.
    this._customSender = dispatcher._dispatch;
    const { headers, query, body } = options;
    if (options.resilience) delete options.resilience;
    if (headers) options.headers = snapshotHeaders(headers);
    if (query) options.query = { ...query };
    if (!isObject(body)) return;
    this._catchBodyErrors(body);
    if (isOneShot(body)) this.#isStream = true;
    else if (isForm(body)) this.#setForm(encodeForm(body));
    else options.body = snapshotBody(body as BodyInit);
  }

  get _dispatcher(): DispatcherState {
    return this.#dispatcher;
  }

  /** The way to the caller's handler, until the call has settled. */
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

  /** A policy has answered in the server's place, so undici will never end a body that is a stream. */
  _cancelUnsentBody(): void {
    if (this.#upload?._isUnread ?? true) this._cancelBody(undefined);
  }

  override _close(): void {
    // The call's context may outlive it, and must not keep alive a response that was dropped.
    this.#relay = undefined;
    this.#upload?._close?.();
  }

  /** What to dispatch for one send. Always a copy, since interceptors further in change theirs. */
  _optionsFor(send: SendOptions): DispatchOptions {
    const options = { ...this.#options };
    if (send._headers) options.headers = recordOf(send._headers);
    if (send._origin) {
      options.origin = send._origin;
      options.path = this.#pathAt(send._origin);
      // The path has the query now, and the name is that of the first origin.
      delete options.query;
      delete options.servername;
    }
    if (this.#isStream) options.body = (this.#upload ??= this.#uploadFor(send))._bodyForSend();
    return options;
  }

  /** A send never left. If `stillQueued`, undici still has it in a queue. */
  _reclaimBody(stillQueued: boolean): void {
    this.#upload?._reclaim?.(stillQueued);
  }

  /** undici sends a path as it is given, where `URL` would resolve its dots and escape it. */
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

  /** Encoded once, so that every send has the same boundary. */
  #setForm(form: Blob): void {
    const options = this.#options;
    options.body = form;
    // Over HTTP/2, undici does not send a blob's type.
    if (this._header('content-type') === undefined) {
      options.headers = recordOf([...pairsOf(options.headers), ['content-type', form.type]]);
    }
  }
}
