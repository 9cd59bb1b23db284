// A call's result as a head and a body, whether undici gave it or a policy made it.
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
  // fetch has decoded the body of a response that it made, and left the headers as they were.
  if (response.type !== 'default' && headers.has('content-encoding')) {
    headers.delete('content-encoding');
    headers.delete('content-length');
  }
  return {
    ...toHeaderFields(headers),
    _status: response.status,
    _statusText: response.statusText,
    _context: undefined,
    _trailers: undefined,
  };
}
