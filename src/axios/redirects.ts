// axios does not say whether it followed a redirect, but two rules depend on that. A POST that was
// redirected is not safe to repeat, because the first server may have acted on it. And `auth`'s
// token must not reach another origin. Each adapter leaves different evidence, which is read here.
import { getProperty, hasMethod, isObject } from '../engine/index.js';
import { leaksOnRedirect } from '../http/fetch/transport.js';
import { parseUrl } from '../http/url.js';
import { capturedResponseOf } from './capture-response.js';
import type { Config } from './protocol.js';

const withoutHash = (url: string): string => url.split('#', 1).join();

/** Tracks the redirects of one send. The constructor adds its hook to the send's config. */
export class RedirectTracker {
  /** The URL of the latest redirect that the http adapter followed. */
  #lastRedirect: string | undefined;
  readonly #hasCustomTransport: boolean;

  /** If the send carries `auth`'s token, `tokenOrigin` is the origin that may receive it. */
  constructor(config: Config, tokenOrigin: string | undefined) {
    const { beforeRedirect } = config;
    this.#hasCustomTransport = !!config.transport;
    // V8 allocates a function that is assigned directly to a property in the old generation, where
    // it would keep the whole call alive. So this one goes through a variable.
    const onRedirect: Config['beforeRedirect'] = (options, ...rest) => {
      this.#lastRedirect = options.href;
      // Left to itself, axios would forward the token to a subdomain.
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
   * Returns the final URL if the request was redirected, `undefined` if it was not, and `''` if a
   * redirect cannot be ruled out. `nativeRequest` is the `request` property of axios's response or
   * error, and `urlOf` gives the URL that was requested.
   */
  _redirectedTo(nativeRequest: unknown, urlOf: () => string): string | undefined {
    if (this.#lastRedirect) return this.#lastRedirect;
    if (!isObject(nativeRequest)) return '';
    // This is Node's `ClientRequest` or an HTTP/2 stream. The hook has seen no redirect, but a
    // custom transport may have followed one without calling it.
    if (hasMethod(nativeRequest, 'setTimeout')) return this.#hasCustomTransport ? '' : undefined;
    const fetched = capturedResponseOf(nativeRequest);
    if (fetched) return fetched.redirected ? fetched.url : undefined;
    const mode = getProperty(nativeRequest, 'redirect');
    if (mode === 'manual' || mode === 'error') return undefined;
    // `XMLHttpRequest` shows only the final URL. An unchanged URL proves nothing, because a server
    // often redirects a POST to the same URL.
    const url = getProperty(nativeRequest, 'responseURL');
    return typeof url === 'string' && url !== withoutHash(urlOf()) ? url : '';
  }
}
