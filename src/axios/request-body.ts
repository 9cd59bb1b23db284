// Keeps a request's `data`, as axios's transforms left it, so that it can be sent more than once.
import { getProperty, hasMethod, isFunction, isObject } from '../engine/index.js';
import { cancelBody, encodeForm, isForm, isOneShot, snapshotBody } from '../http/body.js';
import type { SendOptions } from '../http/transport.js';
import { headerTextOf } from './headers.js';
import { NAME, type Config } from './protocol.js';

/** A form of the `form-data` package, which is what `putForm` makes on Node. */
interface NodeForm {
  readonly _streams: unknown[];
  _multiPartFooter(): unknown;
  getBuffer(): Uint8Array;
  getHeaders(): Record<string, string>;
}

/**
 * Streams that have been sent or cancelled. An interceptor that retries passes the same stream in a
 * new call, which must fail rather than send an empty or partial body.
 */
const usedStreams = new WeakSet();

/**
 * Whether `data` is a `form-data` form that is all in memory, so that no part of it is a stream.
 */
const isInMemoryNodeForm = (data: object): data is NodeForm =>
  hasMethod(data, 'getBuffer') &&
  hasMethod(data, 'getHeaders') &&
  !getProperty(data, '_released') &&
  Array.isArray(getProperty(data, '_streams')) &&
  (data as NodeForm)._streams.every((part) => !isObject(part) || ArrayBuffer.isView(part)) &&
  Object.keys((data as NodeForm).getHeaders()).join() === 'content-type';

/** A form that can be read apart from the original, and has the same boundary. */
function copyOfNodeForm(form: NodeForm): NodeForm {
  const copy = new (form.constructor as new () => NodeForm)();
  for (const field of ['_boundary', '_overheadLength', '_valueLength']) {
    Reflect.set(copy, field, getProperty(form, field));
  }
  // The function that ends each part is bound to its form.
  for (const part of form._streams) {
    copy._streams.push(isFunction(part) ? copy._multiPartFooter() : part);
  }
  return copy;
}

function haveSameEntries(form: FormData, other: FormData): boolean {
  const [parts, otherParts] = [[...form].flat(), [...other].flat()];
  return parts.length === otherParts.length && parts.every((part, i) => part === otherParts[i]);
}

/** A copy of the body as it was when the call began. A stream is not copied, and is sent once. */
export class AxiosRequestBody {
  readonly _isStream: boolean = false;
  #data: unknown;
  /** The content type, with its boundary, of a form that has been encoded. */
  #type: string | undefined;
  /**
   * The caller's data, if a custom adapter sends it. Such an adapter, a mock for example, may look
   * into a form, so it gets a form and not the bytes of one.
   */
  readonly #original: object | undefined;

  constructor(data: object, hasCustomAdapter: boolean) {
    if (hasCustomAdapter) this.#original = data;
    if (isInMemoryNodeForm(data) && hasCustomAdapter) this.#data = copyOfNodeForm(data);
    else if (isInMemoryNodeForm(data)) {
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
      // The copy must be a `Buffer` too, because the http adapter insists on one. `Uint8Array`'s
      // `slice` makes such a copy, whereas a `Buffer`'s own shares the memory.
      this.#data = Uint8Array.prototype.slice.call(data);
    } else this.#data = snapshotBody(data as BodyInit);
  }

  /**
   * Puts the body into the config of one send. If a server may compare two sends, a form is encoded
   * once, so that they have the same bytes.
   */
  _applyTo(config: Config, send: SendOptions): void {
    const data = this.#data;
    if (this._isStream) this.#markUsed();
    else if (this.#original) {
      config.data = this.#dataForCustomAdapter();
      return;
    } else if (send._repeatMode === 'freely' && isForm(data) && !hasBoundary(config)) {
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

  #dataForCustomAdapter(): unknown {
    const [data, original] = [this.#data, this.#original];
    if (isInMemoryNodeForm(data as object)) return copyOfNodeForm(data as NodeForm);
    return isForm(data) && haveSameEntries(data, original as FormData) ? original : data;
  }

  #markUsed(): void {
    const data = this.#data as object;
    // Other iterables may start again each time they are iterated, so a new call may use them.
    if (['pipe', 'getReader', 'next'].some((method) => hasMethod(data, method)))
      usedStreams.add(data);
  }
}

/** If the caller has named a boundary, axios uses it, so all sends have the same bytes already. */
const hasBoundary = ({ headers }: Config): boolean =>
  /boundary=/i.test(headerTextOf(headers.get('content-type')) ?? '');
