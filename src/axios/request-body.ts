// A request's `data`, after axios's transforms.
import { getProperty, hasMethod, isObject } from '../engine/index.js';
import { cancelBody, encodeForm, isForm, isOneShot, snapshotBody } from '../http/body.js';
import type { SendOptions } from '../http/transport.js';
import { headerTextOf } from './headers.js';
import { NAME, type Config } from './protocol.js';

/** A form of the `form-data` package, which is what `putForm` makes on Node. */
interface NodeForm {
  readonly _streams: unknown[];
  getBuffer(): Uint8Array;
  getHeaders(): Record<string, string>;
}

/** Streams that have been sent. An interceptor that retries passes the same one in a new call. */
const usedStreams = new WeakSet();

/** Whether it is such a form, and is all in memory: none of its parts is a stream. */
const isInMemoryNodeForm = (data: object): data is NodeForm =>
  hasMethod(data, 'getBuffer') &&
  hasMethod(data, 'getHeaders') &&
  !getProperty(data, '_released') &&
  Array.isArray(getProperty(data, '_streams')) &&
  (data as NodeForm)._streams.every((part) => !isObject(part) || ArrayBuffer.isView(part)) &&
  Object.keys((data as NodeForm).getHeaders()).join() === 'content-type';

/** The body as it was at the call. */
export class AxiosRequestBody {
  readonly _isStream: boolean = false;
  #data: unknown;
  /** Set for a form that has been encoded. */
  #type: string | undefined;

  constructor(data: object) {
    if (isInMemoryNodeForm(data)) {
      this.#data = data.getBuffer();
      this.#type = data.getHeaders()['content-type'];
    } else if (isOneShot(data)) {
      if (usedStreams.has(data)) {
        const message = `${NAME}: the request's data is a stream that has been sent already`;
        throw Object.assign(new Error(message), { code: 'LORIKEET_NOT_REPEATABLE' });
      }
      this.#data = data;
      this._isStream = true;
    } else if (ArrayBuffer.isView(data) && hasMethod(data, 'readUInt8')) {
      // Still a `Buffer`, as the http adapter insists. A `Buffer`'s own `slice` makes no copy.
      this.#data = Uint8Array.prototype.slice.call(data);
    } else this.#data = snapshotBody(data as BodyInit);
  }

  /** Puts it into the config of one send. */
  _applyTo(config: Config, send: SendOptions): void {
    const data = this.#data;
    if (this._isStream) this.#markUsed();
    else if (send._repeatMode === 'freely' && isForm(data) && !hasBoundary(config)) {
      const encoded = (this.#data = encodeForm(data));
      this.#type = encoded.type;
    }
    config.data = this.#data;
    if (this.#type) config.headers.set('Content-Type', this.#type, true);
  }

  _cancel(reason: unknown): void {
    if (!this._isStream) return;
    this.#markUsed();
    cancelBody(this.#data, reason);
  }

  #markUsed(): void {
    const data = this.#data as object;
    // Any other iterable may well begin afresh.
    if (['pipe', 'getReader', 'next'].some((method) => hasMethod(data, method)))
      usedStreams.add(data);
  }
}

/** axios uses a boundary that the caller has named, so every send is alike as it is. */
const hasBoundary = ({ headers }: Config): boolean =>
  /boundary=/i.test(headerTextOf(headers.get('content-type')) ?? '');
