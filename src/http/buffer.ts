import { untilAborted, type CancelToken } from '../engine/index.js';
import { sourceOf, type Source } from '../stream/source.js';
import type { Bodies, Reply, Transport } from './transport.js';

/** The same response with its body in memory. */
export async function bufferReply(
  transport: Transport,
  reply: Reply,
  maxBytes: number,
  scope: CancelToken | undefined,
): Promise<Reply> {
  const buffered = await (transport._buffer?.(reply, maxBytes, scope) ??
    bufferPieces(transport._bodies as Bodies<Reply>, reply, maxBytes, scope));
  if (buffered) return buffered;
  throw bodyTooLarge(transport._name, `a ${reply.status} response`, maxBytes);
}

export function bodyTooLarge(owner: string, whose: string, maxBytes: number): RangeError {
  const message = `${owner}: the body of ${whose} is over maxBufferBytes (${maxBytes})`;
  return Object.assign(new RangeError(message), { code: 'LORIKEET_BODY_TOO_LARGE' });
}

export async function bufferPieces(
  bodies: Bodies<Reply>,
  reply: Reply,
  maxBytes: number,
  scope: CancelToken | undefined,
): Promise<Reply | undefined> {
  const body = bodies._take(reply);
  if (!body) return reply;
  const pieces: Uint8Array[] = [];
  try {
    for (let size = 0; size <= maxBytes;) {
      const step = await untilAborted(scope, Promise.resolve(body._read()));
      if (step.done) return bodies._replace(reply, sourceOf(pieces, true) as Source);
      const piece = step.value as Uint8Array;
      pieces.push(piece);
      size += piece.length;
    }
  } catch (error) {
    void body._close(error);
    throw error;
  }
  void body._close(undefined);
  return undefined;
}
