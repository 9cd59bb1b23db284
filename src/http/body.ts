// Helpers for request bodies, shared by all transports.
import {
  dispose,
  getProperty,
  ignore,
  isFunction,
  isWebStream,
  returned,
} from '../engine/index.js';

/** Whether sending uses the body up: a web or Node stream, an async iterable, an iterator. */
export const isOneShot = (body: unknown): boolean =>
  !!body &&
  typeof body === 'object' &&
  (Symbol.asyncIterator in body ||
    ['getReader', 'pipe', 'next'].some((method) => isFunction(getProperty(body, method))));

/** A copy of a body that its owner could change before a later attempt. */
export function snapshotBody(body: BodyInit): BodyInit {
  if (typeof body === 'string') return body;
  if (ArrayBuffer.isView(body)) {
    return new Uint8Array(body.buffer, body.byteOffset, body.byteLength).slice();
  }
  // Checks the string tag, so that classes from another realm or package are recognised.
  const tag = (body as { [Symbol.toStringTag]?: string })[Symbol.toStringTag];
  if (tag === 'ArrayBuffer') return (body as ArrayBuffer).slice(0);
  if ((tag !== 'FormData' && tag !== 'URLSearchParams') || isOneShot(body)) return body;
  const copy = new (body.constructor as typeof FormData)();
  for (const [name, value] of body as FormData) copy.append(name, value);
  return copy;
}

/** Cancels a stream that will never be sent, unless somebody else has begun to read it. */
export function cancelBody(body: unknown, reason: unknown): void {
  if (isWebStream(body)) body.cancel(reason).catch(ignore);
  else dispose(returned(body));
}

const withCrLf = (text: string): string => text.replace(/\r\n?|\n/g, '\r\n');

const quoted = (text: string): string => `"${text.replace(/[\r\n"]/g, encodeURIComponent)}"`;

/**
 * Encodes a form as `multipart/form-data`, by the HTML standard's rules. fetch would pick a new
 * boundary for each send, so encoding the form once keeps every send's bytes the same. The blob
 * refers to the form's files without reading them. Its `type` is the `Content-Type` to send.
 */
export function encodeForm(form: FormData): Blob {
  // The boundary is in lower case, because a `Blob` lower-cases its `type`.
  const random = Array.from(crypto.getRandomValues(new Uint32Array(4)), (n) => n.toString(36));
  const boundary = `----formdata-${random.join('')}`;
  const parts: BlobPart[] = [];
  for (const [name, value] of form) {
    parts.push(`--${boundary}\r\nContent-Disposition: form-data; name=${quoted(withCrLf(name))}`);
    if (typeof value === 'string') parts.push('\r\n\r\n', withCrLf(value));
    else {
      const type = value.type || 'application/octet-stream';
      parts.push(`; filename=${quoted(value.name)}\r\nContent-Type: ${type}\r\n\r\n`, value);
    }
    parts.push('\r\n');
  }
  parts.push(`--${boundary}--\r\n`);
  return new Blob(parts, { type: `multipart/form-data; boundary=${boundary}` });
}

/**
 * Whether `body` is a `FormData`, from any package, that `encodeForm` can encode. One that holds
 * React Native's files is not, since those are not blobs.
 */
export const isForm = (body: unknown): body is FormData =>
  getProperty(body, Symbol.toStringTag as never) === 'FormData' &&
  Symbol.iterator in (body as object) &&
  [...(body as FormData)].every(([, value]) => typeof value === 'string' || value instanceof Blob);
