import { getProperty, isStream, isWebStream } from '../engine/index.js';
import { LazyResponse } from '../http/lazy-response.js';
import type { Source } from '../stream/source.js';
import { toHeaders } from './headers.js';
import type { AxiosResponse } from './protocol.js';

/** What one send got. */
export interface AdapterResult {
  /** The adapter's, before any transform. */
  readonly _response: AxiosResponse;
  readonly _redirectedTo: string | undefined;
  readonly _urlOf: () => string;
  /** Whether the adapter asked `validateStatus`. One of the user's need not. */
  readonly _usesValidateStatus: boolean;
  readonly _hasToken: boolean;
  /** Whether the call has the option `stream`, and so may resume the body. */
  readonly _hasStreamOption: boolean;
}

/** What policies see of axios's response. */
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

/** The http adapter deletes the header of what it decodes, but such a body cannot be resumed. */
function hiddenEncodingOf({ data, request, headers }: AxiosResponse): string | undefined {
  if (isWebStream(data) || data === request || getProperty(headers, 'content-encoding'))
    return undefined;
  const raw = getProperty(getProperty(request, 'res') ?? data, 'rawHeaders') as
    string[] | undefined;
  // Over HTTP/2 no trace is left of it, beyond that the body has been piped through something.
  if (!raw) return getProperty(request, 'sentHeaders') ? 'unknown' : undefined;
  const at = raw.findIndex((text, i) => i % 2 === 0 && /^content-encoding$/i.test(text));
  return at < 0 ? undefined : raw[at + 1];
}
