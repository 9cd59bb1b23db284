import { getProperty } from '../engine/index.js';
import { LazyResponse, type Bytes } from '../http/lazy-response.js';
import type { Outgoing } from '../http/request.js';
import type { Source } from '../stream/source.js';
import { headersIn } from './headers.js';
import type { Head } from './protocol.js';

/** `DecompressionStream`'s names for content codings, where they differ. */
const FORMATS: Record<string, string> = { 'x-gzip': 'gzip', br: 'brotli' };

/** What policies see of undici's response. Its `body` is as it came, content-encoded or not. */
export class UndiciReply extends LazyResponse {
  readonly #head: Head;
  readonly #request: Outgoing;
  /** Set if it was sent to another origin than the request's own. */
  readonly #origin: string | undefined;
  #headers: Headers | undefined;

  constructor(head: Head, body: Source, request: Outgoing, origin: string | undefined) {
    super(head._status, body);
    this.#head = head;
    this.#request = request;
    this.#origin = origin;
  }

  get statusText(): string {
    return this.#head._statusText || '';
  }

  get headers(): Headers {
    return (this.#headers ??= headersIn(this.#head));
  }

  get redirected(): boolean {
    return this.#history().length > 1;
  }

  get url(): string {
    if (this.redirected) return String(this.#history().at(-1));
    return this.#origin ? this.#request._urlAt(this.#origin) : this.#request._url();
  }

  get _head(): Head {
    return this.#head;
  }

  _with(body: Source): UndiciReply {
    return new UndiciReply(this.#head, body, this.#request, this.#origin);
  }

  /** As fetch would have. */
  protected override _decode(body: ReadableStream<Bytes>): ReadableStream<Bytes> {
    const codings = (this.headers.get('content-encoding') ?? '').toLowerCase().split(/[\s,]+/);
    for (const coding of codings.reverse()) {
      if (!coding || coding === 'identity') continue;
      const format = (FORMATS[coding] ?? coding) as CompressionFormat;
      body = body.pipeThrough(new DecompressionStream(format));
    }
    return body;
  }

  /** The URLs that undici's redirect handler has been to. */
  #history(): unknown[] {
    const history = getProperty(this.#head._context, 'history');
    return Array.isArray(history) ? history : [];
  }
}
