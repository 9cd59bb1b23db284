import { isObject, type Policy } from '../engine/index.js';
import { HttpClient } from '../http/client.js';
import type { HttpCallOptions, HttpClientOptions } from '../http/options.js';
import { DispatcherState } from './dispatcher-state.js';
import { ControllerRelay, LegacyRelay } from './downstream-relay.js';
import { isLegacy, type Dispatch, type DispatchOptions, type Handler } from './protocol.js';
import { UndiciRequest } from './request.js';
import type { UndiciResponseView } from './response-view.js';
import { NAME, undiciTransport } from './transport.js';

/** Those of `resilientFetch`, but for `fetch`. Policies see each answer as a `Response`. */
export type ResilientInterceptorOptions = HttpClientOptions<Response>;

/** What `request`, `stream`, `pipeline` and `dispatch` take beside undici's own options. */
export interface ResilientDispatchOptions {
  /** As for `execute`. Its `canRepeat` and `stream` override those of `resilientInterceptor`. */
  resilience?: HttpCallOptions;
}

/** An interceptor for `compose` of undici 6, 7 or 8. */
export interface ResilientInterceptor {
  <Options, Handler>(
    dispatch: (options: Options, handler: Handler) => boolean,
  ): (options: Options, handler: Handler) => boolean;
  /** What its calls go through, to subscribe to or describe. */
  readonly policy: Policy<Response, Response>;
}

/** A tunnel or an upgrade is no request with a response. What is malformed is for undici to refuse. */
const passesThrough = (options: DispatchOptions, handler: Handler): boolean =>
  !isObject(options) ||
  !isObject(handler) ||
  !(handler.onError ?? handler.onResponseError) ||
  typeof options.path !== 'string' ||
  typeof options.method !== 'string' ||
  options.method === 'CONNECT' ||
  !!options.upgrade;

/** Makes an undici interceptor that retries, times out and fails fast, and never repeats what it must not. */
export function resilientInterceptor(
  options: ResilientInterceptorOptions = {},
): ResilientInterceptor {
  const client = new HttpClient<UndiciRequest, UndiciResponseView>(
    undiciTransport(),
    options as unknown as HttpClientOptions<UndiciResponseView>,
  );

  function call(dispatcher: DispatcherState, given: DispatchOptions, handler: Handler): boolean {
    const legacy = isLegacy(handler);
    const relay = legacy ? new LegacyRelay(handler) : new ControllerRelay(handler);
    try {
      relay._begin();
      const request = new UndiciRequest(dispatcher, given, relay, legacy);
      if (client._tokenCache && !request._origin) {
        throw new TypeError(`${NAME}: auth needs the request's origin; give it in the options`);
      }
      client._call(request, given.resilience, null, relay._scope).then(
        (result) => {
          request._cancelUnsentBody();
          relay._succeed(result, request._method);
        },
        (error: unknown) => relay._fail(error),
      );
      return !request._dispatcherWasBusy;
    } catch (error) {
      relay._fail(error);
      return false;
    }
  }

  function intercept(dispatch: Dispatch, fixedOrigin?: string | null): Dispatch {
    const dispatcher = new DispatcherState(dispatch, fixedOrigin ?? undefined);
    return (given, handler) =>
      passesThrough(given, handler) ? dispatch(given, handler) : call(dispatcher, given, handler);
  }

  return Object.assign(intercept, { policy: client._policy }) as unknown as ResilientInterceptor;
}
