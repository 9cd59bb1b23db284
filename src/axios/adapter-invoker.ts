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
 * Calls axios's adapters directly, through a second instance that has none of the user's defaults
 * or interceptors. Only an instance can turn an adapter's name into the adapter, and one made from
 * the user's instance does so with the user's own copy of axios.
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

  /**
   * Hands a finished config to its adapter. It is wrapped in a function, which the instance's one
   * interceptor unwraps, so that axios does not merge it with defaults again.
   */
  _send(config: Config): Promise<AxiosResponse> {
    return this.#instance.request({ _unwrap: () => config });
  }

  /**
   * The request's URL, including its `params`. If axios finds the URL invalid, this returns `''`,
   * and the send then fails with axios's own error.
   */
  _urlOf({ baseURL, url, allowAbsoluteUrls, params, paramsSerializer }: Config): string {
    try {
      const parts = { baseURL, url, allowAbsoluteUrls, params, paramsSerializer };
      return `${this.#instance.getUri(parts) as unknown as URL}`;
    } catch {
      return '';
    }
  }

  /**
   * Finds `AxiosError` and `CanceledError`, which an instance does not expose. A request that is
   * already aborted fails with a `CanceledError` before anything is sent, and `AxiosError` is its
   * base class.
   */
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

/** Whether a built-in adapter works in this runtime, by the same checks that axios makes. */
function isAvailable(name: string): boolean {
  if (name === 'xhr') return typeof XMLHttpRequest !== 'undefined';
  const process = getProperty(globalThis, 'process');
  return name !== 'http' || getProperty(process, Symbol.toStringTag as never) === 'process';
}

const DEFAULT_ADAPTERS = ['xhr', 'http', 'fetch'];

/** The name of the built-in adapter that axios will pick, or `undefined` for a custom adapter. */
export function adapterNameOf(config: Config): string | undefined {
  const adapters = config.adapter ?? DEFAULT_ADAPTERS;
  for (const adapter of Array.isArray(adapters) ? adapters : [adapters]) {
    if (isFunction(adapter)) return getProperty(adapter, 'adapterName') as string | undefined;
    if (adapter && isAvailable(adapter.toLowerCase())) return adapter.toLowerCase();
  }
  return undefined;
}
