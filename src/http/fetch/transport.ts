import { check, getProperty, ignore, OBJECT, type CancelToken } from '../../engine/index.js';
import { failedBeforeSending } from '../../faults/network.js';
import { canCopy, copyResponse, readBody } from '../../faults/response-copy.js';
import type { SendOptions, Transport } from '../transport.js';
import { parseUrl, withoutFragment } from '../url.js';
import { FETCH_BODY_ADAPTER } from './body-adapter.js';
import type { FetchRequest } from './fetch-request.js';

export type Fetch = (input: string | Request, init: RequestInit) => Promise<Response>;

/**
 * Whether this runtime would forward `Authorization` on a redirect to another origin. fetch drops
 * it, except on workerd with a compatibility date before 2025-09-01. There, a request that has the
 * token must not follow redirects.
 */
export function leaksOnRedirect(): boolean {
  const flags = getProperty(getProperty(globalThis, 'Cloudflare'), 'compatibilityFlags');
  return !!flags && !getProperty(flags, 'strip_authorization_on_cross_origin_redirect');
}

/**
 * whatwg-fetch follows redirects without saying so, but its response has the final URL. Without
 * `redirected`, a refusal from there would pass for one of the request itself.
 */
function inferRedirect(response: Response, request: FetchRequest, send: SendOptions): void {
  const sentTo = send._origin ? request._urlAt(send._origin) : request._url();
  const finalUrl = parseUrl(response.url)?.href;
  if (finalUrl && withoutFragment(finalUrl) !== withoutFragment(sentTo)) {
    Reflect.set(response, 'redirected', true);
  }
}

export class FetchTransport implements Transport<FetchRequest, Response> {
  readonly _bodyAdapter = FETCH_BODY_ADAPTER;
  readonly #fetch: Fetch;

  constructor(
    readonly _name: string,
    fetch: Fetch,
  ) {
    this.#fetch = fetch;
  }

  async _send(request: FetchRequest, send: SendOptions): Promise<Response> {
    const init = request._initFor(send);
    if (send._origin || request._wouldBeMemoized()) await request._copyRequestInto(init, send);
    if (send._hasToken && leaksOnRedirect()) init.redirect = 'manual';
    let response: Response;
    try {
      response = await this.#fetch(request._inputFor(send), init);
    } catch (error) {
      // If redirects are followed, the failed connection may have been to a second server, after
      // the first had acted on the request.
      const follows = (init.redirect ?? request._option('redirect') ?? 'follow') === 'follow';
      if (!follows && failedBeforeSending(error)) send._markNotSent();
      await request._waitForRecording(send);
      throw error;
    }
    if (!check(this._name, 'the result of fetch', response, OBJECT).ok)
      await request._waitForRecording(send);
    if (!('redirected' in response)) inferRedirect(response, request, send);
    return response;
  }

  _redirectedTo(response: Response): string | undefined {
    return response.redirected ? response.url : undefined;
  }

  async _buffer(
    response: Response,
    maxBytes: number,
    scope: CancelToken | undefined,
  ): Promise<Response | undefined> {
    if (response.body === null || !canCopy(response)) return response;
    const body = await readBody(response, maxBytes, scope);
    if ('getReader' in body) body.cancel().catch(ignore);
    else if (body.length <= maxBytes) return copyResponse(response, body);
    return undefined;
  }
}
