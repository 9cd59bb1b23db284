import { getProperty } from '../engine/index.js';
import { LazyResponse, type Bytes } from '../http/lazy-response.js';
import type { OutgoingRequest } from '../http/request.js';
import type { Source } from '../stream/source.js';
import { decodeContent } from './content-coding.js';
import { responseHeadersOf } from './headers.js';
import type { UndiciResponseHead } from './protocol.js';

/**
 * The `Response` that policies see in place of undici's callbacks. Its `body` has the bytes as they
 * arrived, which may be compressed. `text()`, `json()` and the like decompress them.
 */
export class UndiciResponseView extends LazyResponse {
  readonly #head: UndiciResponseHead;
  readonly #request: OutgoingRequest;
  /** Set if a failover sent the request to an origin other than its own. */
  readonly #origin: string | undefined;
  #headers: Headers | undefined;

  constructor(
    head: UndiciResponseHead,
    body: Source,
    request: OutgoingRequest,
    origin: string | undefined,
  ) {
    super(head._status, body);
    this.#head = head;
    this.#request = request;
    this.#origin = origin;
  }

  get statusText(): string {
    return this.#head._statusText || '';
  }

  get headers(): Headers {
    return (this.#headers ??= responseHeadersOf(this.#head));
  }

  get redirected(): boolean {
    return this.#redirectHistory().length > 1;
  }

  get url(): string {
    if (this.redirected) return String(this.#redirectHistory().at(-1));
    return this.#origin ? this.#request._urlAt(this.#origin) : this.#request._url();
  }

  get _head(): UndiciResponseHead {
    return this.#head;
  }

  _withBody(body: Source): UndiciResponseView {
    return new UndiciResponseView(this.#head, body, this.#request, this.#origin);
  }

  protected override _decode(body: ReadableStream<Bytes>): ReadableStream<Bytes> {
    return decodeContent(body, this.headers.get('content-encoding'));
  }

  /** The URLs that undici's redirect handler has requested, starting with the original one. */
  #redirectHistory(): unknown[] {
    const history = getProperty(this.#head._context, 'history');
    return Array.isArray(history) ? history : [];
  }
}
