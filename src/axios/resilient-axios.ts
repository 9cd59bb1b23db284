// Only so that the compiler finds the module that is augmented below.
import type {} from 'axios';
import { check, getProperty, hasMethod, type Policy, type Rule } from '../engine/index.js';
import { HttpClient } from '../http/client.js';
import type { HttpCallOptions, HttpClientOptions } from '../http/options.js';
import { scopeOf } from './abort.js';
import { AdapterInvoker } from './adapter-invoker.js';
import { NAME, type Adapter, type AxiosResponse, type Config, type Instance } from './protocol.js';
import { AxiosRequest } from './request.js';
import type { AxiosResponseView } from './response-view.js';
import { settleWithError, settleWithResult } from './result.js';
import { AxiosTransport } from './transport.js';

declare module 'axios' {
  interface AxiosRequestConfig {
    /** As for `execute`. Its `canRepeat` and `stream` override those of `resilientAxios`. */
    resilience?: HttpCallOptions;
  }
}

/** Those of `resilientFetch`, but for `fetch`. Policies see each answer as a `Response`. */
export type ResilientAxiosOptions = HttpClientOptions<Response>;

export interface ResilientAxios {
  /** What the instance's calls go through, to subscribe to or describe. */
  readonly policy: Policy<Response, Response>;
  /** Leaves later calls to axios alone. Those under way keep the policy. */
  readonly detach: () => void;
}

const INSTANCE: Rule = [
  'an axios instance',
  (value) =>
    hasMethod(value, 'getUri') &&
    hasMethod(getProperty(getProperty(value, 'interceptors'), 'request'), 'use'),
];

/** Makes an axios instance retry, time out and fail fast, and never repeat what it must not. */
export function resilientAxios(
  instance: { readonly interceptors: { readonly request: object }; readonly getUri: object },
  options: ResilientAxiosOptions = {},
): ResilientAxios {
  const axios = check(NAME, 'the instance', instance, INSTANCE) as Instance;
  const interceptors = axios.interceptors.request;
  if (interceptors.handlers?.some((handler) => getProperty(handler?.fulfilled, '_isResilient'))) {
    throw new TypeError(`${NAME}: this instance has a policy already; detach that one first`);
  }
  const invoker = new AdapterInvoker(axios);
  const client = new HttpClient<AxiosRequest, AxiosResponseView>(
    new AxiosTransport(invoker, !!getProperty(options, 'buffer')),
    options as unknown as HttpClientOptions<AxiosResponseView>,
  );
  const { stream } = options;

  async function call(config: Config): Promise<AxiosResponse> {
    const { cancelToken, resilience } = config;
    const request = new AxiosRequest(invoker, config);
    request._hasStreamOption = !!(resilience?.stream ?? stream);
    if (request._hasStreamOption) checkStreamable(request);
    const signal = (config.signal ?? null) as AbortSignal | null;
    const token = cancelToken && scopeOf(cancelToken);
    // A call follows its `own` scope if it has a signal too; without one, it would take it over.
    const running = signal
      ? client._call(request, resilience, signal, token)
      : client._call(request, resilience, token?.signal);
    return running.then(
      (result) => settleWithResult(result, request, invoker),
      (error: unknown) => settleWithError(error, request, invoker),
    );
  }

  /** The policy takes the adapter's place: inside all interceptors and transforms, which so run once. */
  function wrapAdapter(config: Config): Config {
    // A config that is used again may never have reached its adapter.
    const { _inner: inner = config.adapter } = Object(config.adapter) as { _inner?: Adapter };
    const adapter: Adapter = (final) => call(Object.assign(final, { adapter: inner }));
    config.adapter = Object.assign(adapter, { _inner: inner ?? null });
    return config;
  }

  const marked = Object.assign(wrapAdapter, { _isResilient: true });
  const id = interceptors.use(marked, null, { synchronous: true });
  return {
    policy: client._policy,
    detach() {
      // After `clear()`, older versions of axios give the same id to another interceptor.
      if (interceptors.handlers?.some((each) => each?.fulfilled === marked)) interceptors.eject(id);
    },
  };
}

function checkStreamable(request: AxiosRequest): void {
  const isXhr = request._adapterName === 'xhr';
  if (!isXhr && request._callerConfig.responseType === 'stream') return;
  const needs = isXhr ? "the 'fetch' adapter" : "responseType: 'stream'";
  const error = new TypeError(
    `${NAME}: stream needs ${needs}; other calls can say resilience: { stream: false }`,
  );
  request._cancelBody(error);
  throw error;
}
