import { dispose, getProperty, isObject, isStream, returned, unregister } from '../engine/index.js';
import { failedBeforeSending } from '../faults/network.js';
import { bodyTooLarge, bufferChunks } from '../http/buffer.js';
import type { BodyAdapter, SendOptions, Transport } from '../http/transport.js';
import { LightAbortController, type AbortControllerLike } from './abort.js';
import type { AdapterInvoker } from './adapter-invoker.js';
import { capturedResponseOf, captureResponses } from './capture-response.js';
import { restoreCallerConfig } from './errors.js';
import { NAME, type AxiosResponse, type Config } from './protocol.js';
import { RedirectTracker } from './redirects.js';
import type { AxiosRequest } from './request.js';
import { BufferedBody, bytesOf, StreamBody } from './response-body.js';
import { AxiosResponseView } from './response-view.js';

const BODIES: BodyAdapter<AxiosResponseView> = {
  _take: (view) => (view._isStream ? view._take() : undefined),
  _replace: (view, body) => view._withBody(body),
};

export class AxiosTransport implements Transport<AxiosRequest, AxiosResponseView> {
  readonly _name = NAME;
  readonly _bodyAdapter = BODIES;
  readonly #invoker: AdapterInvoker;
  readonly #hasBufferOption: boolean;

  constructor(invoker: AdapterInvoker, hasBufferOption: boolean) {
    this.#invoker = invoker;
    this.#hasBufferOption = hasBufferOption;
  }

  async _send(request: AxiosRequest, send: SendOptions): Promise<AxiosResponseView> {
    const { _origin: failoverOrigin, _hasToken: hasToken } = send;
    if (failoverOrigin && request._callerConfig.socketPath) {
      send._markNotSent();
      throw new TypeError(`${NAME}: failover is not supported with socketPath`);
    }
    const config = request._configFor(send);
    const urlOf = (): string => (failoverOrigin ? request._urlAt(failoverOrigin) : request._url());
    const redirects = new RedirectTracker(
      config,
      hasToken ? (failoverOrigin ?? request._origin) : undefined,
    );
    if (request._adapterName === 'fetch') captureResponses(config);
    const isLimited = this.#hasBufferOption && limitContentLength(config, send._maxBufferBytes);
    let usesValidateStatus = false;
    // Policies must get every status as a result. The caller's `validateStatus` is applied later,
    // to the final response only.
    const acceptAll = (): boolean => (usesValidateStatus = true);
    config.validateStatus = acceptAll;
    // A custom adapter may use any part of a signal, so it gets a real one.
    const controller: AbortControllerLike = request._adapterName
      ? new LightAbortController()
      : new AbortController();
    config.signal = controller.signal;
    const scope = send._context._scope;
    const registration = scope?._register((reason) => controller.abort(reason));

    let response: AxiosResponse;
    try {
      response = await this.#invoker._send(config);
    } catch (error) {
      unregister(registration);
      if (isObject(error)) restoreCallerConfig(error, request._callerConfig, hasToken);
      if (scope?.aborted) {
        request._onSendAborted(scope.reason, error);
        throw scope.reason;
      }
      const nativeRequest = getProperty(error, 'request');
      // After a redirect, a failed connection is the second server's. The first one got the
      // request.
      const isDirect = redirects._redirectedTo(nativeRequest, urlOf) === undefined;
      if (isDirect && failedBeforeSending(error)) send._markNotSent();
      // When the fetch adapter throws after it got a response, it leaves the connection open.
      dispose(returned(capturedResponseOf(nativeRequest)));
      if (isLimited && isOverLimit(error)) {
        throw bodyTooLarge(NAME, 'the response', send._maxBufferBytes);
      }
      throw error;
    }
    const { data } = response;
    const isStreaming = isStream(data);
    if (!isStreaming) unregister(registration);
    const adapterResult = {
      _response: response,
      _redirectedTo: redirects._redirectedTo(response.request, urlOf),
      _urlOf: urlOf,
      _usesValidateStatus: usesValidateStatus,
      _hasToken: hasToken,
      _hasStreamOption: request._hasStreamOption,
    };
    return new AxiosResponseView(
      adapterResult,
      isStreaming ? new StreamBody(data, controller) : new BufferedBody(data),
    );
  }

  _redirectedTo(view: AxiosResponseView): string | undefined {
    return view._adapterResult._redirectedTo;
  }

  readonly _buffer: Transport<AxiosRequest, AxiosResponseView>['_buffer'] = async (
    view,
    maxBytes,
    scope,
  ) => {
    if (view._isStream)
      return (await bufferChunks(BODIES, view, maxBytes, scope)) as AxiosResponseView;
    // Not every adapter enforces `maxContentLength`, so the size is also checked after reading.
    const { data } = view._adapterResult._response;
    const { length } = typeof data === 'string' ? data : await bytesOf(data);
    return length > maxBytes ? undefined : view;
  };
}

/**
 * Makes axios enforce `maxBufferBytes` as it reads, unless the response is a stream or the caller's
 * own limit is as low. Returns whether it set the limit.
 */
function limitContentLength(config: Config, maxBytes: number): boolean {
  const callerLimit = config.maxContentLength ?? -1;
  if (config.responseType === 'stream' || (callerLimit >= 0 && callerLimit <= maxBytes))
    return false;
  config.maxContentLength = maxBytes;
  return true;
}

const isOverLimit = (error: unknown): boolean =>
  /^maxContentLength size of/.test(String(getProperty(error, 'message')));
