import { canCopy, copyResponse } from '../../faults/response-copy.js';
import { sourceOf, type Source } from '../../stream/source.js';
import type { BodyAdapter } from '../transport.js';

export const FETCH_BODY_ADAPTER: BodyAdapter<Response> = {
  _take(response) {
    if (response.body === null || !canCopy(response)) return undefined;
    const body = sourceOf(response.body);
    if (body) return body;
    throw new TypeError('resilientFetch: stream needs a fetch whose responses have a body stream');
  },
  _replace: (response, body) => copyResponse(response, byteStreamOf(body)),
};

/**
 * A web stream over `body` that reads nothing ahead. Like fetch's own, it is a byte stream if the
 * runtime can make one.
 */
function byteStreamOf(body: Source): ReadableStream {
  const source = {
    async pull(controller: ReadableStreamDefaultController | ReadableByteStreamController) {
      const step = await body._read();
      if (step.done) {
        controller.close();
        (controller as ReadableByteStreamController).byobRequest?.respond(0);
      } else {
        // The chunk is copied, because a byte stream detaches the buffer, which others may still
        // use.
        controller.enqueue(new Uint8Array(step.value as Uint8Array));
      }
    },
    async cancel(reason: unknown) {
      await body._close(reason);
    },
  };
  return typeof ReadableByteStreamController === 'function'
    ? new ReadableStream({ ...source, type: 'bytes' })
    : new ReadableStream(source, { highWaterMark: 0 });
}
