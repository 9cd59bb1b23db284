import { untilAborted, type CancelToken } from '../engine/index.js';
import { sourceOf, type Source } from '../stream/source.js';
import type { BodyAdapter, Transport, TransportResponse } from './transport.js';

/** Returns the response with its body in memory. Throws if the body is over `maxBytes`. */
export async function bufferResponse(
  transport: Transport,
  response: TransportResponse,
  maxBytes: number,
  scope: CancelToken | undefined,
): Promise<TransportResponse> {
  const buffered = await (transport._buffer?.(response, maxBytes, scope) ??
    bufferChunks(
      transport._bodyAdapter as BodyAdapter<TransportResponse>,
      response,
      maxBytes,
      scope,
    ));
  if (buffered) return buffered;
  throw bodyTooLarge(transport._name, `a ${response.status} response`, maxBytes);
}

export function bodyTooLarge(owner: string, whose: string, maxBytes: number): RangeError {
  const message = `${owner}: the body of ${whose} is over maxBufferBytes (${maxBytes})`;
  return Object.assign(new RangeError(message), { code: 'LORIKEET_BODY_TOO_LARGE' });
}

/** Buffers a body through its adapter. If it is too large, closes it and returns `undefined`. */
export async function bufferChunks(
  adapter: BodyAdapter<TransportResponse>,
  response: TransportResponse,
  maxBytes: number,
  scope: CancelToken | undefined,
): Promise<TransportResponse | undefined> {
  const body = adapter._take(response);
  if (!body) return response;
  const chunks: Uint8Array[] = [];
  try {
    for (let size = 0; size <= maxBytes;) {
      const step = await untilAborted(scope, Promise.resolve(body._read()));
      if (step.done) return adapter._replace(response, sourceOf(chunks, true) as Source);
      const chunk = step.value as Uint8Array;
      chunks.push(chunk);
      size += chunk.length;
    }
  } catch (error) {
    void body._close(error);
    throw error;
  }
  void body._close(undefined);
  return undefined;
}
