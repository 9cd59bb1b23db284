import { sourceOf, type Source } from '../stream/source.js';

export type Bytes = Uint8Array<ArrayBuffer>;

const alreadyRead = (): TypeError =>
  new TypeError("A policy or hook has read the response's body; read a clone()");

/**
 * What policies see of a client that is not fetch. It acts as a `Response`, but makes no `Headers`
 * and no web stream until one is asked for: those would cost more than the rest of the request.
 */
export abstract class LazyResponse implements Response {
  abstract readonly statusText: string;
  abstract readonly headers: Headers;
  abstract readonly redirected: boolean;
  abstract readonly url: string;
  /** Unset once somebody has begun to read it. */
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

  /** The body as `text()` and its kin are to read it. */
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

  /** The bytes as the client gives them. It reads only when it is read. */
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

  /** The unread body, which is then no longer this response's. */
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

/** `open` gives the source when the stream is first used, or nothing if another has taken that. */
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
      // Not awaited: a branch's cancel stays pending while its clone is unread.
      cancel: (reason) => void (source ?? open())?._close(reason),
    },
    { highWaterMark: 0 },
  );
}
