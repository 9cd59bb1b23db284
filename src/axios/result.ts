// Turns a call's outcome into what axios expects from an adapter. The outcome either came from the
// real adapter, or was made by a policy such as a cache or a fallback.
import {
  dispose,
  explainedAs,
  getProperty,
  isResponse,
  isStream,
  isWebStream,
  returned,
  type Awaitable,
} from '../engine/index.js';
import { requireUnreadResponse } from '../http/unread-response.js';
import { sourceOf, type Source } from '../stream/source.js';
import type { AdapterInvoker } from './adapter-invoker.js';
import { hideRequest } from './errors.js';
import { recordOf } from './headers.js';
import { NAME, type AxiosResponse, type Config } from './protocol.js';
import type { AxiosRequest } from './request.js';
import { StreamBody, toAdapterStream } from './response-body.js';
import { AxiosResponseView } from './response-view.js';

/**
 * Keeps the response that policies saw alive for as long as the caller holds its stream. The
 * caller's signal stops reaching a body once that response has been garbage collected.
 */
const resultsByData = new WeakMap<object, Response>();

const invalidResultError = (what: string): TypeError =>
  new TypeError(`${NAME}: a policy must answer with an unread Response; got ${what}`);

/** Returns the response, or rejects if `validateStatus` says so, as the built-in adapters do. */
export function settleWithResult(
  result: unknown,
  request: AxiosRequest,
  invoker: AdapterInvoker,
): Awaitable<AxiosResponse> {
  if (!(result instanceof AxiosResponseView)) {
    request._snapshotConfig();
    return fromPolicyResponse(result, request, invoker).then((made) =>
      validate(explainedAs(result, made), result, invoker),
    );
  }
  const response = explainedAs(result, fromView(result, request._callerConfig, invoker));
  return result._adapterResult._usesValidateStatus ? validate(response, result, invoker) : response;
}

export function settleWithError(
  error: unknown,
  request: AxiosRequest,
  invoker: AdapterInvoker,
): never {
  const config = request._callerConfig;
  request._snapshotConfig();
  // axios transforms the `response` of any error in place. A `Response` is read-only, so it is
  // replaced with an axios response.
  const errorResponse = getProperty(error, 'response');
  if (isResponse(errorResponse)) {
    const value =
      errorResponse instanceof AxiosResponseView
        ? fromView(errorResponse, config, invoker)
        : headOf(errorResponse, config);
    Object.defineProperty(error, 'response', { value, writable: true, configurable: true });
  }
  throw explainedAs(error, request._canceledError ?? error);
}

function validate(
  response: AxiosResponse,
  result: unknown,
  invoker: AdapterInvoker,
): Awaitable<AxiosResponse> {
  const { status, config } = response;
  const { validateStatus } = config;
  try {
    if (!status || !validateStatus || validateStatus(status)) return response;
  } catch (error) {
    dispose(returned(response));
    throw error;
  }
  return invoker._errorClasses().then(({ _AxiosError: AxiosError }) => {
    const message = `Request failed with status code ${status}`;
    const code = status >= 400 && status < 500 ? 'ERR_BAD_REQUEST' : 'ERR_BAD_RESPONSE';
    const error = new AxiosError(message, code, config, response.request, response);
    if (result instanceof AxiosResponseView && result._adapterResult._hasToken) hideRequest(error);
    throw error;
  });
}

function fromView(view: AxiosResponseView, config: Config, invoker: AdapterInvoker): AxiosResponse {
  const response = { ...view._adapterResult._response, config };
  if (view._adapterResult._hasToken) hideRequest(response);
  if (!view._isStream) return response;
  const body = view._take();
  // A Node stream is returned as it is, unless a policy has replaced the body. The fetch adapter's
  // web stream is always wrapped: once that adapter has been given a signal, its stream cannot be
  // cancelled while it waits for a chunk.
  if (!(body instanceof StreamBody) || isWebStream(response.data)) {
    response.data = toAdapterStream(response.data, false, withCanceledError(body, config, invoker));
  }
  resultsByData.set(response.data as object, view);
  return response;
}

/** Wraps a body so that it fails with axios's `CanceledError` after the caller has aborted. */
const withCanceledError = (body: Source, config: Config, invoker: AdapterInvoker): Source => ({
  async _read() {
    try {
      return await body._read();
    } catch (error) {
      if (!getProperty(config.signal, 'aborted')) throw error;
      throw new (await invoker._errorClasses())._CanceledError(null, config);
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

/** Makes an axios response from a `Response` that a cache or a fallback gave. */
async function fromPolicyResponse(
  result: unknown,
  request: AxiosRequest,
  invoker: AdapterInvoker,
): Promise<AxiosResponse> {
  const response = requireUnreadResponse(result, invalidResultError);
  const data = await dataOf(response, request, invoker);
  if (isStream(data)) resultsByData.set(data, response);
  return { ...headOf(response, request._callerConfig), data };
}

/** The body as the request's adapter would have given it. */
async function dataOf(
  response: Response,
  request: AxiosRequest,
  invoker: AdapterInvoker,
): Promise<unknown> {
  const { _callerConfig: config, _adapterName: adapter } = request;
  const NodeBuffer = getProperty(globalThis, 'Buffer') as
    { from(bytes: ArrayBuffer): unknown } | undefined;
  const isNode = !!NodeBuffer && (adapter ?? 'http') === 'http';
  switch (config.responseType) {
    case 'stream': {
      const body = sourceOf(response.body ?? [], true) as Source;
      return toAdapterStream(undefined, isNode, withCanceledError(body, config, invoker));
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
      if (adapter === 'xhr')
        throw invalidResultError("one that cannot serve responseType 'document'");
  }
  return response.text();
}
