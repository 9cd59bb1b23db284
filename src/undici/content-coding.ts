// Undoes a response's `Content-Encoding` as Node's fetch does. That takes zlib, because
// `DecompressionStream` lacks Brotli before Node 24, and refuses sloppy bodies that fetch accepts.
import { getProperty, isFunction } from '../engine/index.js';
import type { Bytes } from '../http/lazy-response.js';

type Decoder = (bytes: Bytes) => Promise<Bytes>;

type ZlibFunction = (
  bytes: Bytes,
  options: { finishFlush: number },
  callback: (error: Error | null, result: Bytes) => void,
) => void;

/** Each format's function in zlib, and the flush mode with which it accepts a truncated body. */
const ZLIB_FORMATS = {
  gzip: ['gunzip', 2],
  deflate: ['inflate', 2],
  'deflate-raw': ['inflateRaw', 2],
  brotli: ['brotliDecompress', 1],
  zstd: ['zstdDecompress', 1],
} as const;

type Format = keyof typeof ZLIB_FORMATS;

const FORMATS_BY_CODING: Record<string, Format> = {
  gzip: 'gzip',
  'x-gzip': 'gzip',
  deflate: 'deflate',
  br: 'brotli',
  zstd: 'zstd',
};

/** Gives `undefined` before Node 20.16, which has no way to load a module without importing it. */
function loadZlib(): unknown {
  const load = getProperty(getProperty(globalThis, 'process'), 'getBuiltinModule');
  return isFunction(load) ? load('zlib' as never) : undefined;
}

function decompress(bytes: Bytes, format: Format): Promise<Bytes> {
  const [name, finishFlush] = ZLIB_FORMATS[format];
  const run = getProperty(loadZlib(), name) as ZlibFunction | undefined;
  if (!run) {
    const decoder = new DecompressionStream(format as CompressionFormat);
    return bytesOf(new Blob([bytes]).stream().pipeThrough(decoder));
  }
  return new Promise((resolve, reject) =>
    run(bytes, { finishFlush }, (error, result) => (error ? reject(error) : resolve(result))),
  );
}

const bytesOf = async (stream: ReadableStream<Bytes>): Promise<Bytes> =>
  new Uint8Array(await new Response(stream).arrayBuffer());

/** Some servers send `deflate` without zlib's header, whose first byte names method 8. */
const isRawDeflate = (bytes: Bytes): boolean => ((bytes[0] as number) & 0x0f) !== 8;

function decoderFor(coding: string): Decoder | undefined {
  if (!Object.hasOwn(FORMATS_BY_CODING, coding)) return undefined;
  const format = FORMATS_BY_CODING[coding] as Format;
  if (format === 'zstd' && !getProperty(loadZlib(), 'zstdDecompress')) return undefined;
  return (bytes) =>
    decompress(bytes, format === 'deflate' && isRawDeflate(bytes) ? 'deflate-raw' : format);
}

/**
 * Decodes a body that is about to be read whole. If any coding is unknown, such as the `UTF-8` that
 * some servers put in this header, the body is left as it is.
 */
export function decodeContent(
  body: ReadableStream<Bytes>,
  encoding: string | null,
): ReadableStream<Bytes> {
  const codings = (encoding ?? '').toLowerCase().split(',');
  const decoders = codings.map((coding) => decoderFor(coding.trim())).reverse();
  if (!decoders.every((decoder) => !!decoder)) return body;
  return new ReadableStream({
    async start(controller) {
      let bytes = await bytesOf(body);
      for (const decode of decoders) if (bytes.length) bytes = await decode(bytes);
      controller.enqueue(bytes);
      controller.close();
    },
  });
}
