// The parts of axios that we use, declared by shape so that neither axios nor its types are needed.
import type { HttpCallOptions } from '../http/options.js';

export const NAME = 'resilientAxios';

export type Adapter = (config: Config) => Promise<AxiosResponse>;

/** A value of `false` or `null` stops axios from sending its default header of that name. */
export interface AxiosHeaders extends Iterable<[string, unknown]> {
  get(name: string): unknown;
  set(name: string, value: unknown, rewrite?: boolean): unknown;
  delete(name: string): unknown;
  concat(): AxiosHeaders;
}

export interface AxiosCancelToken {
  readonly reason?: unknown;
  subscribe(listener: (reason: unknown) => void): void;
}

export interface Config {
  [option: string]: unknown;
  adapter?: Adapter | string | (Adapter | string)[];
  method?: string;
  url?: unknown;
  baseURL?: unknown;
  headers: AxiosHeaders;
  auth?: { username?: string; password?: string };
  env?: { fetch?: typeof fetch };
  fetchOptions?: RequestInit;
  maxContentLength?: number;
  responseType?: string;
  sensitiveHeaders?: string[];
  cancelToken?: AxiosCancelToken;
  validateStatus?: ((status: number) => boolean) | null;
  beforeRedirect?: (options: { href: string; headers: object }, ...rest: unknown[]) => void;
  resilience?: HttpCallOptions;
}

export interface AxiosResponse {
  data: unknown;
  status: number;
  statusText: string;
  headers: unknown;
  config: Config;
  request?: unknown;
}

export interface Instance {
  readonly defaults: Record<string, unknown>;
  readonly interceptors: {
    readonly request: {
      readonly handlers?: ({ fulfilled: unknown } | null)[] | null;
      use(onConfig: (config: Config) => Config, onError: null, options: object): number;
      eject(id: number): void;
    };
  };
  create?(): Instance;
  request(config: object): Promise<AxiosResponse>;
  getUri(config: object): string;
}
