// A call's outcome as an adapter must give it, whether axios received it or a policy made it.
import {
  dispose,
  getProperty,
  isResponse,
  isStream,
  isWebStream,
  returned,
  type Awaitable,
} from '../engine/index.js';
import { requireUnreadResponse } from '../http/unread-response.js';
import { sourceOf, type Source } from '../stream/source.js';
import type { Bare } from './bare.js';
import { StreamBody, streamLike } from './download.js';
import { errorFor, hideRequest } from './errors.js';
import { recordOf } from './headers.js';
import { NAME, type AxiosResponse, type Config } from './protocol.js';
import { AxiosReply } from './reply.js';
import type { AxiosRequest } from './request.js';

/** The caller's signal reaches a body only for as long as the response that policies saw lives. */
const resultsByData = new WeakMap<object, Response>();

const unusable = (what: string): TypeError =>
  new TypeError(`${NAME}: a policy must answer with an unread Response; got ${what}`);

/** Settles as axios's own adapters do, by `validateStatus`. */
export function succeed(
  result: unknown,
  request: AxiosRequest,
  bare: Bare,
): Awaitable<AxiosResponse> {
  if (!(result instanceof AxiosReply)) {
    request._keepCopy();
    return fromSubstitute(result, request, bare).then((made) => validate(made, result, bare));
  }
  const response = fromReply(result, request._given, bare);
  return result._received._validates ? validate(response, result, bare) : response;
}

export function fail(error: unknown, request: AxiosRequest, bare: Bare): never {
  const config = request._given;
  request._keepCopy();
  // axios transforms the `response` of any error in place, which a `Response` does not allow.
  const held = getProperty(error, 'response');
  if (isResponse(held)) {
    const value = held instanceof AxiosReply ? fromReply(held, config, bare) : headOf(held, config);
    Object.defineProperty(error, 'response', { value, writable: true, configurable: true });
  }
  throw errorFor(error, config);
}

function validate(response: AxiosResponse, result: unknown, bare: Bare): Awaitable<AxiosResponse> {
  const { status, config } = response;
  const { validateStatus } = config;
  try {
    if (!status || !validateStatus || validateStatus(status)) return response;
  } catch (error) {
    dispose(returned(response));
    throw error;
  }
  return bare._errorClasses().then(({ _AxiosError: AxiosError }) => {
    const message = `Request failed with status code ${status}`;
    const code = status >= 400 && status < 500 ? 'ERR_BAD_REQUEST' : 'ERR_BAD_RESPONSE';
    const error = new AxiosError(message, code, config, response.request, response);
    if (result instanceof AxiosReply && result._received._hasToken) hideRequest(error);
    throw error;
  });
}

function fromReply(reply: AxiosReply, config: Config, bare: Bare): AxiosResponse {
  const response = { ...reply._received._response, config };
  if (reply._received._hasToken) hideRequest(response);
  if (!reply._isStream) return response;
  const body = reply._take();
  // Node's stream is given out as it is, if it can be. The fetch adapter's cannot be cancelled
  // while it waits, once that adapter has been given a signal.
  if (!(body instanceof StreamBody) || isWebStream(response.data)) {
    response.data = streamLike(response.data, false, cancelable(body, config, bare));
  }
  resultsByData.set(response.data as object, reply);
  return response;
}

/** A body that fails with axios's own error once its caller has aborted. */
const cancelable = (body: Source, config: Config, bare: Bare): Source => ({
  async _read() {
    try {
      return await body._read();
    } catch (error) {
      if (!getProperty(config.signal, 'aborted')) throw error;
      throw new (await bare._errorClasses())._CanceledError(null, config);
    }
  },
  _close: (reason) => body._close(reason),
});

const headOf = ({ status, statusText, headers }: Response, config: Config): AxiosResponse => ({
  data: undefined,
  status,
  statusText,
  headers: recordOf(headers),
  config,
});

/** From a cache's or a fallback's `Response`. */
async function fromSubstitute(
  result: unknown,
  request: AxiosRequest,
  bare: Bare,
): Promise<AxiosResponse> {
  const response = requireUnreadResponse(result, unusable);
  const data = await dataOf(response, request, bare);
  if (isStream(data)) resultsByData.set(data, response);
  return { ...headOf(response, request._given), data };
}

/** The body as the request's adapter would have given it. */
async function dataOf(response: Response, request: AxiosRequest, bare: Bare): Promise<unknown> {
  const { _given: config, _adapterName: adapter } = request;
  const NodeBuffer = getProperty(globalThis, 'Buffer') as
    { from(bytes: ArrayBuffer): unknown } | undefined;
  const isNode = !!NodeBuffer && (adapter ?? 'http') === 'http';
  switch (config.responseType) {
    case 'stream': {
      const body = sourceOf(response.body ?? [], true) as Source;
      return streamLike(undefined, isNode, cancelable(body, config, bare));
    }
    case 'arraybuffer': {
      const bytes = await response.arrayBuffer();
      return isNode ? NodeBuffer.from(bytes) : bytes;
    }
    case 'blob':
      return adapter === 'http' ? response.text() : response.blob();
    case 'formdata':
      return adapter === 'fetch' ? response.formData() : response.text();
    case 'document':
      if (adapter === 'xhr') throw unusable("one that cannot serve responseType 'document'");
  }
  return response.text();
}
