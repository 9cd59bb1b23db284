import { getProperty, hasMethod, ignore, isFunction } from '../engine/index.js';
import { NAME, type AxiosResponse, type Config, type Instance } from './protocol.js';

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

const ABORTED = { signal: { aborted: true } } as unknown as Config;

function blankInstanceOf(original: Instance): Instance {
  const Axios = original.constructor as new (defaults: object) => Instance;
  const blank = original.create?.() ?? new Axios({});
  for (const key of Object.keys(blank.defaults)) Reflect.deleteProperty(blank.defaults, key);
  const unwrap = (merged: Config): Config => (merged._unwrap as typeof unwrap)(merged);
  blank.interceptors.request.use(unwrap, null, { synchronous: true });
  return blank;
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
    const unsupported = `${NAME}: the instance must be of axios 1.2 or later`;
    try {
      this.#instance = blankInstanceOf(original);
    } catch (cause) {
      throw new TypeError(unsupported, { cause });
    }
    if (!this.#isSupported()) throw new TypeError(unsupported);
  }

  /**
   * An instance does not tell its version. So a request that is already aborted is made, to see
   * whether its headers have the methods that came with axios 1.2. Nothing is sent.
   */
  #isSupported(): boolean {
    // Every version keeps its interceptors in this list. Anything else is a test's stand-in.
    if (!Array.isArray(getProperty(this.#instance.interceptors.request, 'handlers'))) return true;
    let hasMethods = false;
    const unwrap = (merged: Config): Config => {
      hasMethods = hasMethod(merged.headers, 'concat');
      return { ...ABORTED, adapter: () => Promise.reject(new Error('Not sent')) };
    };
    (async () => this.#instance.request({ _unwrap: unwrap }))().catch(ignore);
    return hasMethods;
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
    return (this.#errors ??= this._send({ ...ABORTED }).catch((error: unknown) => {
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
    const name = typeof adapter === 'string' && adapter.toLowerCase();
    if (name && isAvailable(name)) return name;
  }
  return undefined;
}
