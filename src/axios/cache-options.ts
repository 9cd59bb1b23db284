// `httpCacheKey` reads a request's options as those of fetch, to decide whether two callers may
// share a response. This file translates an axios config into that form.
import type { Config } from './protocol.js';
import { readableClass } from './response-body.js';

/** The options with which a built-in adapter may reach another server, or give another response. */
const IN_CACHE_KEY = [
  'beforeRedirect',
  'decompress',
  'family',
  'http2Options',
  'httpAgent',
  'httpsAgent',
  'httpVersion',
  'insecureHTTPParser',
  'lookup',
  'maxContentLength',
  'maxRedirects',
  'proxy',
  'responseEncoding',
  'responseType',
  'sensitiveHeaders',
  'socketPath',
  'transport',
];

/** Options that are taken into account elsewhere, or that cannot change the response. */
const NOT_IN_CACHE_KEY =
  /^(adapter|allowAbsoluteUrls|auth|baseURL|cancelToken|data|env|fetchOptions|formSerializer|headers|on\w+Progress|params(Serializer)?|parseReviver|resilience|signal|timeout\w*|transform\w+|transitional|url|validateStatus)$/;

export function fetchOptionsOf(config: Config, adapterName: string | undefined): RequestInit {
  // A custom adapter may read any option, so all count except those known not to matter.
  const names = adapterName
    ? IN_CACHE_KEY
    : Object.keys(config).filter((name) => !NOT_IN_CACHE_KEY.test(name));
  const options: Record<string, unknown> = { ...config.fetchOptions, body: config.data };
  // Nesting them under `axios` also keeps axios's entries apart from fetch's. They must not be
  // shared, because axios has already decoded a text body.
  options.axios = Object.fromEntries(names.map((name) => [name, config[name]]));
  options.adapter = adapterName;
  options.agent ??= config.httpsAgent ?? config.httpAgent ?? config.transport;
  if (config.maxRedirects === 0) options.redirect = 'manual';
  if (config.withCredentials && config.withCredentials !== 'omit') options.credentials = 'include';
  return options;
}

/**
 * Whether a request must get no cache key. That is so if axios adds a cookie's value to it (the
 * XSRF token), or if its `responseType` cannot be made from a stored body.
 */
export function isUncacheable(config: Config, adapterName: string | undefined): boolean {
  const { withXSRFToken, responseType = 'json' } = config;
  if (withXSRFToken) return true;
  if (responseType !== 'stream') return !/^(json|text|arraybuffer|blob)$/.test(responseType);
  return adapterName === 'http' ? !readableClass(undefined) : adapterName !== 'fetch';
}
