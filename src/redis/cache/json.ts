import { fromBase64, toBase64 } from '../../policies/cache/entry.js';

/**
 * The property that marks an object as encoded bytes. A property of the user's that looks like it
 * is escaped with one more `$`.
 */
const TAG = '$bytes';
const LOOKS_LIKE_TAG = /^\$+bytes$/;

/** The types that can be revived. The name comes from Redis, so it must match no other global. */
const BINARY_TYPE = /^(?:ArrayBuffer|DataView|(?:Big)?(?:Int|Uint|Float)\d+(?:Clamped)?Array)$/;

interface NodeBuffer {
  isBuffer(value: unknown): boolean;
  from(bytes: ArrayBuffer): unknown;
}

const nodeBuffer = (): NodeBuffer | undefined => (globalThis as { Buffer?: NodeBuffer }).Buffer;

/** Unlike `instanceof`, this holds across realms and ignores subclasses. */
const typeOf = (value: unknown): string => Object.prototype.toString.call(value).slice(8, -1);

/** JSON that also carries binary values, at any depth. */
export const binaryJson = {
  stringify: (entry: unknown): string => JSON.stringify(entry, replace),
  parse: (text: string): unknown =>
    // A reviver makes parsing several times slower, and few entries need one.
    JSON.parse(text, text.includes('$bytes"') ? revive : undefined),
};

function replace(this: Record<string, unknown>, key: string, value: unknown): unknown {
  // `value` has been through toJSON, which turns a Buffer into a list of numbers.
  const original = this[key];
  if (!original || typeof original !== 'object') return value;
  const type = typeOf(original);
  if (ArrayBuffer.isView(original)) {
    const bytes = new Uint8Array(original.buffer, original.byteOffset, original.byteLength);
    return { [TAG]: toBase64(bytes), type: nodeBuffer()?.isBuffer(original) ? 'Buffer' : type };
  }
  if (type === 'ArrayBuffer') {
    return { [TAG]: toBase64(new Uint8Array(original as ArrayBuffer)), type };
  }
  return renameLookalikes(value, (name) => `$${name}`);
}

function revive(_key: string, value: unknown): unknown {
  if (!value || typeof value !== 'object' || !(TAG in value)) {
    return renameLookalikes(value, (name) => name.slice(1));
  }
  const { [TAG]: base64, type } = value as { [TAG]: string; type: string };
  const { buffer } = fromBase64(base64);
  if (type === 'Buffer') return nodeBuffer()?.from(buffer) ?? new Uint8Array(buffer);
  if (!BINARY_TYPE.test(type)) throw new TypeError('redisCache: unknown type of binary value');
  if (type === 'ArrayBuffer') return buffer;
  const View = Reflect.get(globalThis, type) as new (bytes: ArrayBuffer) => unknown;
  return new View(buffer);
}

function renameLookalikes(value: unknown, rename: (name: string) => string): unknown {
  if (!value || typeof value !== 'object' || Array.isArray(value)) return value;
  if (!Object.keys(value).some((name) => LOOKS_LIKE_TAG.test(name))) return value;
  return Object.fromEntries(
    Object.entries(value).map(([name, item]) => [
      LOOKS_LIKE_TAG.test(name) ? rename(name) : name,
      item,
    ]),
  );
}
