import type { Transport } from '../http/transport.js';
import { sourceOf, type Source } from '../stream/source.js';
import type { UndiciRequest } from './request.js';
import type { UndiciResponseView } from './response-view.js';
import { UpstreamHandler } from './upstream-handler.js';

export const NAME = 'resilientInterceptor';

/**
 * A 204 or a 304 has no body, whatever its `Content-Length` says. undici 6 and 7 expect one all the
 * same, and then hang or fail, so their body is not waited for.
 */
function takeBody(response: UndiciResponseView): Source {
  const body = response._take();
  if (response.status !== 204 && response.status !== 304) return body;
  void body._close(undefined);
  return sourceOf([], true) as Source;
}

export const undiciTransport = (): Transport<UndiciRequest, UndiciResponseView> => ({
  _name: NAME,
  _send: (request, send) =>
    new Promise((resolve, reject) => {
      if (send._origin && request._dispatcher._fixedOrigin) {
        send._markNotSent();
        throw new TypeError(`${NAME}: failover needs an Agent; a Pool or Client has one origin`);
      }
      new UpstreamHandler({
        _request: request,
        _send: send,
        _resolve: resolve,
        _reject: reject,
      })._start();
    }),
  _redirectedTo(response) {
    if (response.redirected) return response.url;
    // An interceptor in between may have dropped the redirect history, as undici 6's `dump` does.
    return response._head._wasRestarted ? '' : undefined;
  },
  _bodyAdapter: {
    _take: takeBody,
    _replace: (response, body) => response._withBody(body),
  },
});
