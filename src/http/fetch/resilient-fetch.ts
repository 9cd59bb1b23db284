import { FUNCTION, getProperty, type Policy } from '../../engine/index.js';
import { HttpClient } from '../client.js';
import type { HttpCallOptions, HttpClientOptions } from '../options.js';
import { FetchRequest } from './fetch-request.js';
import { FetchTransport, type Fetch } from './transport.js';

export interface ResilientFetchOptions extends HttpClientOptions<Response> {
  /** Sends each attempt. Default: the global `fetch`, looked up when used. */
  fetch?: (input: string | Request, init: RequestInit) => Promise<Response>;
}

/** What `fetch` takes, and the options of this one call. */
export interface ResilientRequestInit extends RequestInit {
  /** As for `execute`. Its `canRepeat` and `stream` override those of `resilientFetch`. */
  resilience?: HttpCallOptions;
}

/** A drop-in for `fetch` that runs each request through a policy. */
export interface ResilientFetch {
  (input: string | URL | Request, init?: ResilientRequestInit): Promise<Response>;
  /** What its calls go through, to subscribe to or describe. */
  readonly policy: Policy<Response, Response>;
}

/** On Node, a `Request`'s signal stops following its controller once the `Request` is collected. */
const requestsByBody = new WeakMap<object, unknown>();

function keepWithBody(response: Response, request: unknown): Response {
  const body = getProperty(response, 'body');
  if (body) requestsByBody.set(body, request);
  return response;
}

/** Makes a `fetch` that retries, times out and fails fast, and never repeats what it must not. */
export function resilientFetch(options: ResilientFetchOptions = {}): ResilientFetch {
  return makeFetch('resilientFetch', options);
}

/** How a fetch for one kind of API reads that kind's answers. */
interface ResponseHooks {
  /** Sees each response inside its attempt, and may replace it or fail the attempt. */
  _inspect(response: Response): Promise<Response>;
  /** Sees the error that a call ends with, and gives a response for it or throws. */
  _recover(error: unknown): Response;
}

export function makeFetch(
  name: string,
  options: ResilientFetchOptions,
  hooks?: ResponseHooks,
): ResilientFetch {
  const original = globalThis.fetch;
  // Called with no `this`, as browsers and workerd insist. The original serves when the global has
  // been replaced by this very function.
  const plain: Fetch = (input, init) =>
    (custom ?? (fetch === resilient ? original : fetch))(input, init);
  const send: Fetch = hooks
    ? async (input, init) => hooks._inspect(await plain(input, init))
    : plain;
  const client = new HttpClient(new FetchTransport(name, send), options, { fetch: FUNCTION });
  const custom = options.fetch;

  function resilient(
    input: string | URL | Request,
    init?: ResilientRequestInit,
  ): Promise<Response> {
    try {
      const request = new FetchRequest(input, init);
      request._customSender = custom;
      const signal = request._option('signal');
      let call = client._call(request, init?.resilience, signal);
      if (hooks) call = call.catch((error: unknown) => hooks._recover(error));
      if (!signal || signal !== getProperty(input, 'signal')) return call;
      return call.then((response) => keepWithBody(response, input));
    } catch (error) {
      return Promise.reject(error);
    }
  }

  return Object.assign(resilient, { policy: client._policy });
}
