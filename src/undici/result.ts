// A call's result as a head and a body, whether undici gave it or a policy made it.
import { hasMethod } from '../engine/index.js';
import { unreadResponse } from '../http/usable.js';
import { sourceOf, type Source } from '../stream/source.js';
import { fieldsOf } from './headers.js';
import type { Head } from './protocol.js';
import type { UndiciReply } from './reply.js';

export interface Parts {
  readonly _head: Head;
  readonly _body: Source;
}

const unusable = (what: string): TypeError =>
  new TypeError(
    `resilientInterceptor: a policy must answer with a Response that can be sent on; got ${what}`,
  );

export function partsOf(result: unknown, method: string): Parts {
  if (hasMethod(result, '_take')) {
    const reply = result as UndiciReply;
    return { _head: reply._head, _body: reply._take() };
  }
  const response = unreadResponse(result, unusable);
  if (response.status < 200) throw unusable(`one of status ${response.status}`);
  let body = sourceOf(response.body);
  if (method === 'HEAD') {
    void body?._close(undefined);
    body = undefined;
  }
  return { _head: headOf(response), _body: body ?? (sourceOf([], true) as Source) };
}

function headOf(response: Response): Head {
  const headers = new Headers(response.headers);
  // fetch has decoded the body of a response that it made, and left the headers as they were.
  if (response.type !== 'default' && headers.has('content-encoding')) {
    headers.delete('content-encoding');
    headers.delete('content-length');
  }
  return {
    ...fieldsOf(headers),
    _status: response.status,
    _statusText: response.statusText,
    _context: undefined,
    _trailers: undefined,
  };
}
