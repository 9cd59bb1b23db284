import type { Transport } from '../http/transport.js';
import type { UndiciRequest } from './request.js';
import type { UndiciResponseView } from './response-view.js';
import { ControllerUpstreamHandler, LegacyUpstreamHandler } from './upstream-handler.js';

export const NAME = 'resilientInterceptor';

export const undiciTransport = (): Transport<UndiciRequest, UndiciResponseView> => ({
  _name: NAME,
  _send: (request, send) =>
    new Promise((resolve, reject) => {
      if (send._origin && request._dispatcher._fixedOrigin) {
        send._markNotSent();
        throw new TypeError(`${NAME}: failover needs an Agent; a Pool or Client has one origin`);
      }
      const HandlerClass = request._isLegacy ? LegacyUpstreamHandler : ControllerUpstreamHandler;
      new HandlerClass({
        _request: request,
        _send: send,
        _resolve: resolve,
        _reject: reject,
      })._start();
    }),
  _redirectedTo: (response) => (response.redirected ? response.url : undefined),
  _bodyAdapter: {
    _take: (response) => response._take(),
    _replace: (response, body) => response._withBody(body),
  },
});
