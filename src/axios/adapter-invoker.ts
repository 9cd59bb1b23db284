import { getProperty, isFunction } from '../engine/index.js';
import type { AxiosResponse, Config, Instance } from './protocol.js';

export interface ErrorClasses {
  readonly _AxiosError: new (
    message: string,
    code: string,
    config: Config,
    request: unknown,
    response: AxiosResponse,
  ) => Error;
  readonly _CanceledError: new (message: null, config: Config) => Error;
}

/**
 * A twin of the user's instance, without its defaults and interceptors. Only an instance can turn
 * an adapter's name into the adapter, and this one does so for the user's own copy of axios.
 */
export class AdapterInvoker {
  readonly #instance: Instance;
  #errors: Promise<ErrorClasses> | undefined;

  constructor(original: Instance) {
    const Axios = original.constructor as new (defaults: object) => Instance;
    const blank = (this.#instance = original.create?.() ?? new Axios({}));
    for (const key of Object.keys(blank.defaults)) Reflect.deleteProperty(blank.defaults, key);
    const unwrap = (wrapped: Config): Config => (wrapped._unwrap as () => Config)();
    blank.interceptors.request.use(unwrap, null, { synchronous: true });
  }

  /** Hands a finished config to its adapter. It travels in a function, so as not to be merged again. */
  _send(config: Config): Promise<AxiosResponse> {
    return this.#instance.request({ _unwrap: () => config });
  }

  /** With its `params`. If axios refuses the URL, it is empty, and the send tells why. */
  _urlOf({ baseURL, url, allowAbsoluteUrls, params, paramsSerializer }: Config): string {
    try {
      const parts = { baseURL, url, allowAbsoluteUrls, params, paramsSerializer };
      return `${this.#instance.getUri(parts) as unknown as URL}`;
    } catch {
      return '';
    }
  }

  /** An instance does not show them, but a request that is aborted already fails with one. */
  _errorClasses(): Promise<ErrorClasses> {
    const aborted = { signal: { aborted: true } } as unknown as Config;
    return (this.#errors ??= this._send(aborted).catch((error: unknown) => {
      const canceled: unknown = Object.getPrototypeOf(error);
      return {
        _CanceledError: getProperty(canceled, 'constructor'),
        _AxiosError: getProperty(Object.getPrototypeOf(canceled), 'constructor'),
      };
    }) as Promise<ErrorClasses>);
  }
}

/** axios's own tests of its adapters. */
function isAvailable(name: string): boolean {
  if (name === 'xhr') return typeof XMLHttpRequest !== 'undefined';
  const process = getProperty(globalThis, 'process');
  return name !== 'http' || getProperty(process, Symbol.toStringTag as never) === 'process';
}

const DEFAULT_ADAPTERS = ['xhr', 'http', 'fetch'];

/** The name of the adapter that axios will pick, or `undefined` for one of the user's. */
export function adapterNameOf(config: Config): string | undefined {
  const adapters = config.adapter ?? DEFAULT_ADAPTERS;
  for (const adapter of Array.isArray(adapters) ? adapters : [adapters]) {
    if (isFunction(adapter)) return getProperty(adapter, 'adapterName') as string | undefined;
    if (adapter && isAvailable(adapter.toLowerCase())) return adapter.toLowerCase();
  }
  return undefined;
}
