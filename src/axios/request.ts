import { getProperty, isFunction, isObject } from '../engine/index.js';
import { snapshotBody } from '../http/body.js';
import { OutgoingRequest } from '../http/request.js';
import type { SendOptions } from '../http/transport.js';
import { baseUrl, originOfUrl, parseUrl } from '../http/url.js';
import { adapterNameOf, type AdapterInvoker } from './adapter-invoker.js';
import { fetchOptionsOf, isUncacheable } from './cache-options.js';
import { basicAuthOf, headerTextOf, syncHeaders, toHeaders } from './headers.js';
import type { Config } from './protocol.js';
import { AxiosRequestBody } from './request-body.js';

/** Options that apply once to the whole call, and so are left out of each send's config. */
const PER_CALL_OPTIONS = ['transformRequest', 'transformResponse', 'cancelToken'];

const isHttpUrl = (url: unknown): url is string =>
  typeof url === 'string' && /^https?:\/\/[^/\\]/.test(url);

/**
 * Whichever of `baseURL` and `url` clearly holds the origin, if either does. It lets most calls
 * find their origin without building the full URL.
 */
function urlWithOrigin({ baseURL, url = '' }: Config): string | undefined {
  if (!baseURL) return isHttpUrl(url) ? url : undefined;
  const isRelative = typeof url === 'string' && !/^([^/]*:)?\/\//.test(url);
  return isRelative && isHttpUrl(baseURL) ? baseURL : undefined;
}

/** Copies a config. The copy has no prototype, because axios would otherwise copy it once more. */
function copyOf(config: Config): Config {
  const copy = Object.create(null) as Config;
  for (const key in config) if (!PER_CALL_OPTIONS.includes(key)) copy[key] = config[key];
  // Custom adapters may keep their state under symbols.
  for (const key of Object.getOwnPropertySymbols(config)) {
    Reflect.set(copy, key, Reflect.get(config, key));
  }
  copy.headers = config.headers.concat();
  return copy;
}

/** The config of one call, after the instance's interceptors and transforms. */
export class AxiosRequest extends OutgoingRequest {
  readonly _method: string;
  readonly _origin: string;
  /** Unset for a custom adapter. */
  readonly _adapterName: string | undefined;
  /** Whether our `stream` option is on for this call. */
  _hasStreamOption = false;
  readonly #invoker: AdapterInvoker;
  /** The config that the caller's response or error must refer to. */
  readonly #callerConfig: Config;
  /** The config from which sends are made. It is the caller's until `_snapshotConfig` copies it. */
  #config: Config;
  readonly #body: AxiosRequestBody | undefined;
  /** The base against which the URL is resolved. Unset if the URL is known to be absolute. */
  readonly #base: string | undefined;
  #url: string | undefined;
  #canceledError: unknown;

  constructor(invoker: AdapterInvoker, config: Config) {
    super();
    this.#invoker = invoker;
    this.#callerConfig = this.#config = config;
    if (config.params instanceof URLSearchParams) config.params = snapshotBody(config.params);
    this._adapterName = adapterNameOf(config);
    if (isObject(config.data)) this.#body = new AxiosRequestBody(config.data, !this._adapterName);
    if (this.#body?._isStream) this._catchBodyErrors(config.data);
    const absoluteUrl = urlWithOrigin(config);
    if (!absoluteUrl) this.#base = config.socketPath ? 'http://localhost' : baseUrl();
    this._origin = originOfUrl(absoluteUrl ?? this._url());
    this._method = (config.method ?? 'get').toUpperCase();
    this._timeoutMs = Number(config.timeout);
    this._hasHiddenInputs = isUncacheable(config, this._adapterName);
    this._customSender = this._adapterName
      ? config.env?.fetch
      : ([config.adapter].flat().find(isFunction) as object);
  }

  get _callerConfig(): Config {
    return this.#callerConfig;
  }

  /**
   * The adapter's own error for an abort by the caller's signal. It says more than the one that
   * axios makes otherwise, such as which request was under way.
   */
  get _canceledError(): unknown {
    return this.#canceledError;
  }

  _onSendAborted(reason: unknown, error: unknown): void {
    const isCallers = reason === getProperty(this.#callerConfig.signal, 'reason');
    if (isCallers && getProperty(error, '__CANCEL__')) this.#canceledError = error;
  }

  _url(): string {
    if (this.#url !== undefined) return this.#url;
    const url = this.#invoker._urlOf(this.#config);
    return (this.#url = parseUrl(url, this.#base)?.href ?? url);
  }

  _header(name: string): string | undefined {
    const basic = name === 'authorization' ? basicAuthOf(this.#config) : undefined;
    return basic ?? headerTextOf(this.#config.headers.get(name));
  }

  /**
   * axios's own `auth` option is shown as the `Authorization` header that it becomes, so that every
   * rule about credentials applies to it.
   */
  _copyHeaders(): Headers {
    const headers = toHeaders(this.#config.headers);
    const basic = basicAuthOf(this.#config);
    if (basic) headers.set('authorization', basic);
    return headers;
  }

  override _options(): RequestInit {
    return fetchOptionsOf(this.#config, this._adapterName);
  }

  _canReplayBody(): boolean {
    return !this.#body?._isStream;
  }

  _cancelBody(reason: unknown): void {
    this.#body?._cancel(reason);
  }

  /**
   * Called before the caller gets its config back. The caller may then change it, while a cache's
   * load that outlives the call still makes sends from it.
   */
  _snapshotConfig(): void {
    this.#config = copyOf(this.#config);
  }

  /** The config for one send. It is always a copy, because adapters change the config they get. */
  _configFor(send: SendOptions): Config {
    const config = copyOf(this.#config);
    if (send._headers) {
      syncHeaders(config.headers, send._headers);
      if (send._headers.get('authorization') !== basicAuthOf(config)) config.auth = undefined;
    }
    // A page may navigate between attempts, which changes what a relative URL means.
    const baseChanged = this.#base !== undefined && !config.socketPath && this.#base !== baseUrl();
    if (send._origin ?? baseChanged) {
      config.url = send._origin ? this._urlAt(send._origin) : this._url();
      config.baseURL = config.params = undefined;
    }
    if (send._origin && !this._router?._sharesCredentials) {
      config.withXSRFToken = undefined;
      for (const name of config.sensitiveHeaders ?? []) {
        // Only the caller's value is dropped. One from `beforeAttempt` or `auth` is for this
        // origin.
        const isCallers = config.headers.get(name) === this.#config.headers.get(name);
        if (isCallers) config.headers.delete(name);
      }
    }
    this.#body?._applyTo(config, send);
    return config;
  }
}
