import { now } from '../../engine/index.js';
import { FETCH_BODY_ADAPTER } from '../fetch/body-adapter.js';
import type { FetchRequest } from '../fetch/fetch-request.js';
import { FetchTransport } from '../fetch/transport.js';
import type { BodyAdapter, SendOptions } from '../transport.js';
import { parseUrl } from '../url.js';
import { inspectResponse } from './inspect-response.js';

/** Sends with fetch, and looks into each response inside its attempt. */
export class LlmTransport extends FetchTransport {
  /** These APIs use 409 for a lock that timed out. */
  readonly _conflictsAreTransient = true;

  /** `stream` is on by default, so it must allow for a fetch that gives each body whole. */
  override readonly _bodyAdapter: BodyAdapter<Response> = {
    ...FETCH_BODY_ADAPTER,
    _take: (response) => (response.body ? FETCH_BODY_ADAPTER._take(response) : undefined),
  };

  override async _send(request: FetchRequest, send: SendOptions): Promise<Response> {
    const sentAt = now();
    const response = await super._send(request, send);
    try {
      return await inspectResponse(response, {
        _context: send._context,
        _method: request._method,
        _path: parseUrl(request._url())?.pathname ?? '',
        _sentAt: sentAt,
        _wasMoved: !!send._origin,
      });
    } catch (error) {
      await request._waitForRecording(send);
      throw error;
    }
  }
}
