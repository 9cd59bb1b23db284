// axios does not say whether it followed a redirect, and the rules on writes and tokens must know.
import { getProperty, hasMethod, isObject } from '../engine/index.js';
import { leaksOnRedirect } from '../http/fetch/transport.js';
import { parseUrl } from '../http/url.js';
import { capturedResponseOf } from './capture-response.js';
import type { Config } from './protocol.js';

const withoutHash = (url: string): string => url.split('#', 1).join();

/** Watches the redirects of one send. */
export class RedirectTracker {
  /** The latest one that the http adapter followed. */
  #lastRedirect: string | undefined;
  readonly #hasCustomTransport: boolean;

  /** `tokenOrigin` is set if the send has `auth`'s token. */
  constructor(config: Config, tokenOrigin: string | undefined) {
    const { beforeRedirect } = config;
    this.#hasCustomTransport = !!config.transport;
    // Not assigned directly: V8 would put it in the old heap, and keep the whole call alive with it.
    const onRedirect: Config['beforeRedirect'] = (options, ...rest) => {
      this.#lastRedirect = options.href;
      // axios itself would send it on to a subdomain.
      if (tokenOrigin && parseUrl(options.href)?.origin !== tokenOrigin) {
        for (const name of Object.keys(options.headers)) {
          if (/^authorization$/i.test(name)) Reflect.deleteProperty(options.headers, name);
        }
      }
      beforeRedirect?.(options, ...rest);
    };
    config.beforeRedirect = onRedirect;
    if (tokenOrigin && leaksOnRedirect()) {
      config.fetchOptions = { ...config.fetchOptions, redirect: 'manual' };
    }
  }

  /**
   * Where the request ended, if it was redirected, or `''` if that cannot be ruled out. `nativeRequest` is
   * the `request` of axios's response or error, and `urlOf` gives the URL that was asked for.
   */
  _redirectedTo(nativeRequest: unknown, urlOf: () => string): string | undefined {
    if (this.#lastRedirect) return this.#lastRedirect;
    if (!isObject(nativeRequest)) return '';
    // Node's request, or its HTTP/2 stream.
    if (hasMethod(nativeRequest, 'setTimeout')) return this.#hasCustomTransport ? '' : undefined;
    const fetched = capturedResponseOf(nativeRequest);
    if (fetched) return fetched.redirected ? fetched.url : undefined;
    const mode = getProperty(nativeRequest, 'redirect');
    if (mode === 'manual' || mode === 'error') return undefined;
    // XMLHttpRequest hides a redirect to the same URL, which is a common answer to a POST.
    const url = getProperty(nativeRequest, 'responseURL');
    return typeof url === 'string' && url !== withoutHash(urlOf()) ? url : '';
  }
}
