// What `httpCacheKey` must know of a request beside its URL and headers, in the terms of fetch.
import type { Config } from './protocol.js';
import { readableClass } from './response-body.js';

/** The options by which axios's own adapters reach another server, or give another answer. */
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

/** Options that are looked at elsewhere, or that change no answer. */
const NOT_IN_CACHE_KEY =
  /^(adapter|allowAbsoluteUrls|auth|baseURL|cancelToken|data|env|fetchOptions|formSerializer|headers|on\w+Progress|params(Serializer)?|parseReviver|resilience|signal|timeout\w*|transform\w+|transitional|url|validateStatus)$/;

export function fetchOptionsOf(config: Config, adapterName: string | undefined): RequestInit {
  // An adapter of the user's may read any option at all.
  const names = adapterName
    ? IN_CACHE_KEY
    : Object.keys(config).filter((name) => !NOT_IN_CACHE_KEY.test(name));
  const options: Record<string, unknown> = { ...config.fetchOptions, body: config.data };
  // Under a name of their own, which also keeps fetch's entries apart: axios's text is decoded.
  options.axios = Object.fromEntries(names.map((name) => [name, config[name]]));
  options.adapter = adapterName;
  options.agent ??= config.httpsAgent ?? config.httpAgent ?? config.transport;
  if (config.maxRedirects === 0) options.redirect = 'manual';
  if (config.withCredentials && config.withCredentials !== 'omit') options.credentials = 'include';
  return options;
}

/** Whether it adds a cookie's value, or wants `data` of a kind that no stored body gives. */
export function isUncacheable(config: Config, adapterName: string | undefined): boolean {
  const { withXSRFToken, responseType = 'json' } = config;
  if (withXSRFToken) return true;
  if (responseType !== 'stream') return !/^(json|text|arraybuffer|blob)$/.test(responseType);
  return adapterName === 'http' ? !readableClass(undefined) : adapterName !== 'fetch';
}
