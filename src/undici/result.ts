// Splits a call's result into the head and the body that the caller's handler gets. The result is
// either a response from undici, or a `Response` that a policy such as a cache or a fallback made.
import { hasMethod } from '../engine/index.js';
import { requireUnreadResponse } from '../http/unread-response.js';
import { sourceOf, type Source } from '../stream/source.js';
import { toHeaderFields } from './headers.js';
import type { UndiciResponseHead } from './protocol.js';
import type { UndiciResponseView } from './response-view.js';

export interface HeadAndBody {
  readonly _head: UndiciResponseHead;
  readonly _body: Source;
}

const invalidResultError = (what: string): TypeError =>
  new TypeError(
    `resilientInterceptor: a policy must answer with a Response that can be sent on; got ${what}`,
  );

export function splitResult(result: unknown, method: string): HeadAndBody {
  if (hasMethod(result, '_take')) {
    const view = result as UndiciResponseView;
    return { _head: view._head, _body: view._take() };
  }
  const response = requireUnreadResponse(result, invalidResultError);
  if (response.status < 200) throw invalidResultError(`one of status ${response.status}`);
  let body = sourceOf(response.body);
  if (method === 'HEAD') {
    void body?._close(undefined);
    body = undefined;
  }
  return { _head: headOf(response), _body: body ?? (sourceOf([], true) as Source) };
}

function headOf(response: Response): UndiciResponseHead {
  const headers = new Headers(response.headers);
  // A response from fetch has a decompressed body, but its headers describe the compressed one.
  if (response.type !== 'default' && headers.has('content-encoding')) {
    headers.delete('content-encoding');
    headers.delete('content-length');
  }
  return {
    ...toHeaderFields(headers),
    _status: response.status,
    _statusText: response.statusText,
    _context: undefined,
    _wasRestarted: false,
    _trailers: undefined,
  };
}
