import { sourceOf, type Source } from '../stream/source.js';

export type Bytes = Uint8Array<ArrayBuffer>;

const alreadyRead = (): TypeError =>
  new TypeError("A policy or hook has read the response's body; read a clone()");

/**
 * The response that policies see from a transport other than fetch. It behaves like a `Response`,
 * but creates its `Headers` and its web stream only on demand, because they would cost more than
 * the rest of the request.
 */
export abstract class LazyResponse implements Response {
  abstract readonly statusText: string;
  abstract readonly headers: Headers;
  abstract readonly redirected: boolean;
  abstract readonly url: string;
  /** The unread body. Unset once somebody has begun to read it. */
  #source: Source | undefined;
  #stream: ReadableStream<Bytes> | undefined;

  constructor(
    readonly status: number,
    body: Source,
  ) {
    this.#source = body;
  }

  /** The same response with another body. */
  abstract _withBody(body: Source): LazyResponse;

  /** Decodes the body for `text()`, `json()` and the like. By default it changes nothing. */
  protected _decode(body: ReadableStream<Bytes>): ReadableStream<Bytes> {
    return body;
  }

  get ok(): boolean {
    return this.status >= 200 && this.status < 300;
  }

  get type(): ResponseType {
    return 'default';
  }

  get bodyUsed(): boolean {
    return !this.#source;
  }

  /** The bytes as the transport gives them, without `_decode`. Nothing is read ahead. */
  get body(): ReadableStream<Bytes> {
    return (this.#stream ??= streamOf(() => this.#takeSource()));
  }

  clone(): LazyResponse {
    const [own, other] = this.#takeStream().tee();
    this.#source = sourceOf(own);
    return this._withBody(sourceOf(other) as Source);
  }

  arrayBuffer(): Promise<ArrayBuffer> {
    return this.#read((response) => response.arrayBuffer());
  }

  async bytes(): Promise<Bytes> {
    return new Uint8Array(await this.arrayBuffer());
  }

  blob(): Promise<Blob> {
    return this.#read((response) => response.blob());
  }

  formData(): Promise<FormData> {
    return this.#read((response) => response.formData());
  }

  json(): Promise<unknown> {
    return this.#read((response) => response.json());
  }

  text(): Promise<string> {
    return this.#read((response) => response.text());
  }

  /** Takes the unread body away from this response. Throws if it has been read. */
  _take(): Source {
    const source = this.#takeSource();
    if (!source) throw alreadyRead();
    return source;
  }

  #takeSource(): Source | undefined {
    const source = this.#source;
    this.#source = undefined;
    return source;
  }

  async #read<T>(read: (response: Response) => Promise<T>): Promise<T> {
    return read(new Response(this._decode(this.#takeStream()), { headers: this.headers }));
  }

  #takeStream(): ReadableStream<Bytes> {
    const source = this._take();
    return streamOf(() => source);
  }
}

/**
 * A web stream over a source. `open` is called when the stream is first read or cancelled, and
 * returns `undefined` if something else has taken the source.
 */
export function streamOf(open: () => Source | undefined): ReadableStream<Bytes> {
  let source: Source | undefined;
  return new ReadableStream<Bytes>(
    {
      async pull(controller) {
        if (!(source ??= open())) throw alreadyRead();
        const step = await source._read();
        if (step.done) controller.close();
        else controller.enqueue(step.value as Bytes);
      },
      // Not awaited, because cancelling one branch of a `tee()` stays pending while the other is
      // unread.
      cancel: (reason) => void (source ?? open())?._close(reason),
    },
    { highWaterMark: 0 },
  );
}
