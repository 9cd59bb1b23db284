import { getProperty, isStream, isWebStream } from '../engine/index.js';
import { LazyResponse } from '../http/lazy-response.js';
import type { Source } from '../stream/source.js';
import { toHeaders } from './headers.js';
import type { AxiosResponse } from './protocol.js';

/** The adapter's response to one send, and what we know about that send. */
export interface AdapterResult {
  /** The response as the adapter gave it, before any transform. */
  readonly _response: AxiosResponse;
  /** The final URL after a redirect, `''` if one cannot be ruled out, or else `undefined`. */
  readonly _redirectedTo: string | undefined;
  readonly _urlOf: () => string;
  /** Whether the adapter called `validateStatus`. A custom adapter need not. */
  readonly _usesValidateStatus: boolean;
  readonly _hasToken: boolean;
  /** Whether our `stream` option is on for the call, so that the body may be resumed. */
  readonly _hasStreamOption: boolean;
}

/** The `Response` that policies see in place of axios's response. */
export class AxiosResponseView extends LazyResponse {
  readonly #adapterResult: AdapterResult;
  #headers: Headers | undefined;

  constructor(adapterResult: AdapterResult, body: Source) {
    super(adapterResult._response.status, body);
    this.#adapterResult = adapterResult;
  }

  get _adapterResult(): AdapterResult {
    return this.#adapterResult;
  }

  get _isStream(): boolean {
    return isStream(this.#adapterResult._response.data);
  }

  get statusText(): string {
    return this.#adapterResult._response.statusText || '';
  }

  get headers(): Headers {
    if (this.#headers) return this.#headers;
    const response = this.#adapterResult._response;
    this.#headers = toHeaders(response.headers);
    const encoding =
      this.#adapterResult._hasStreamOption && this._isStream && hiddenEncodingOf(response);
    if (encoding) this.#headers.set('content-encoding', encoding);
    return this.#headers;
  }

  get redirected(): boolean {
    return !!this.#adapterResult._redirectedTo;
  }

  get url(): string {
    const { _redirectedTo: redirectedTo, _urlOf: urlOf } = this.#adapterResult;
    return this.redirected ? (redirectedTo as string) : urlOf();
  }

  _withBody(body: Source): AxiosResponseView {
    return new AxiosResponseView(this.#adapterResult, body);
  }
}

/**
 * The `Content-Encoding` that the http adapter deleted when it decompressed the body. Such a body
 * must not be resumed, because a range counts compressed bytes, and we see only decompressed ones.
 */
function hiddenEncodingOf({ data, request, headers }: AxiosResponse): string | undefined {
  if (isWebStream(data) || data === request || getProperty(headers, 'content-encoding'))
    return undefined;
  const raw = getProperty(getProperty(request, 'res') ?? data, 'rawHeaders') as
    string[] | undefined;
  // HTTP/2 leaves no raw headers to read. The body has been piped through something, so it may have
  // been decompressed.
  if (!raw) return getProperty(request, 'sentHeaders') ? 'unknown' : undefined;
  const at = raw.findIndex((text, i) => i % 2 === 0 && /^content-encoding$/i.test(text));
  return at < 0 ? undefined : raw[at + 1];
}
