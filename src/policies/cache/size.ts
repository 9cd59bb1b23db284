import { getProperty, isObject } from '../../engine/index.js';

/** Roughly what a JavaScript engine spends on an object. */
const OBJECT_BYTES = 56;
/** The same for a reference, together with the header of the value that it points to. */
const SLOT_BYTES = 24;

/**
 * Estimates the memory that these values keep alive, erring on the high side. It walks the object
 * graph and counts each object once. It runs none of the user's getters, and cannot see into
 * closures or private fields.
 */
export function bytesOf(...values: unknown[]): number {
  const seen = new Set<object>();
  let bytes = 0;
  while (values.length) {
    const value = values.pop();
    bytes += SLOT_BYTES;
    if (typeof value === 'string') bytes += 2 * value.length;
    if (!isObject(value) || seen.has(value)) continue;
    seen.add(value);
    bytes += OBJECT_BYTES;
    // Unlike `instanceof`, the tag also recognises objects from another realm.
    const type = Object.prototype.toString.call(value).slice(8, -1);
    // A view keeps the whole of its buffer alive.
    if (ArrayBuffer.isView(value)) values.push(value.buffer);
    else if (type.endsWith('ArrayBuffer')) bytes += Number(getProperty(value, 'byteLength')) || 0;
    else if (type === 'Blob' || type === 'File') bytes += Number(getProperty(value, 'size')) || 0;
    else if (Array.isArray(value) || ['Map', 'Set', 'Headers'].includes(type)) {
      for (const item of value as Iterable<unknown>) values.push(item);
    } else {
      for (const name of Reflect.ownKeys(value)) {
        values.push(name, Object.getOwnPropertyDescriptor(value, name)?.value);
      }
    }
  }
  return bytes;
}
