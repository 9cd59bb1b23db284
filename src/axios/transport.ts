import { dispose, getProperty, isObject, isStream, returned, unregister } from '../engine/index.js';
import { failedBeforeSending } from '../faults/network.js';
import { bodyTooLarge, bufferChunks } from '../http/buffer.js';
import type { BodyAdapter, SendOptions, Transport } from '../http/transport.js';
import { LightAborter, type Aborter } from './abort.js';
import type { Bare } from './bare.js';
import { bytesOf, StreamBody, WholeBody } from './download.js';
import { adopt } from './errors.js';
import { noteResponses, responseTo } from './fetched.js';
import { NAME, type AxiosResponse, type Config } from './protocol.js';
import { Redirects } from './redirects.js';
import { AxiosReply } from './reply.js';
import type { AxiosRequest } from './request.js';

const BODIES: BodyAdapter<AxiosReply> = {
  _take: (reply) => (reply._isStream ? reply._take() : undefined),
  _replace: (reply, body) => reply._withBody(body),
};

export class AxiosTransport implements Transport<AxiosRequest, AxiosReply> {
  readonly _name = NAME;
  readonly _bodyAdapter = BODIES;
  readonly #bare: Bare;
  readonly #buffers: boolean;

  constructor(bare: Bare, buffers: boolean) {
    this.#bare = bare;
    this.#buffers = buffers;
  }

  async _send(request: AxiosRequest, send: SendOptions): Promise<AxiosReply> {
    const { _origin: detour, _hasToken: hasToken } = send;
    if (detour && request._given.socketPath) {
      send._markNotSent();
      throw new TypeError(`${NAME}: failover is not supported with socketPath`);
    }
    const config = request._configFor(send);
    const urlOf = (): string => (detour ? request._urlAt(detour) : request._url());
    const redirects = new Redirects(config, hasToken ? (detour ?? request._origin) : undefined);
    if (request._adapterName === 'fetch') noteResponses(config);
    const isBounded = this.#buffers && bound(config, send._maxBufferBytes);
    let validates = false;
    // Every status is a result to the policies. The caller's function judges only the last.
    const acceptAll = (): boolean => (validates = true);
    config.validateStatus = acceptAll;
    const aborter: Aborter = request._adapterName ? new LightAborter() : new AbortController();
    config.signal = aborter.signal;
    const scope = send._context._scope;
    const watch = scope?._register((reason) => aborter.abort(reason));

    let response: AxiosResponse;
    try {
      response = await this.#bare._send(config);
    } catch (error) {
      unregister(watch);
      if (scope?.aborted) throw scope.reason;
      const sent = getProperty(error, 'request');
      // After a redirect, the connection that failed is the second server's.
      const isDirect = redirects._landing(sent, urlOf) === undefined;
      if (isDirect && failedBeforeSending(error)) send._markNotSent();
      // The fetch adapter leaves the connection of a response that it refuses open.
      dispose(returned(responseTo(sent)));
      if (isBounded && isOverLimit(error)) {
        throw bodyTooLarge(NAME, 'the response', send._maxBufferBytes);
      }
      if (isObject(error)) adopt(error, request._given, hasToken);
      throw error;
    }
    const { data } = response;
    const isLive = isStream(data);
    if (!isLive) unregister(watch);
    const received = {
      _response: response,
      _landing: redirects._landing(response.request, urlOf),
      _urlOf: urlOf,
      _validates: validates,
      _hasToken: hasToken,
      _streams: request._streams,
    };
    return new AxiosReply(received, isLive ? new StreamBody(data, aborter) : new WholeBody(data));
  }

  _redirectedTo(reply: AxiosReply): string | undefined {
    return reply._received._landing;
  }

  readonly _buffer: Transport<AxiosRequest, AxiosReply>['_buffer'] = async (reply, most, scope) => {
    if (reply._isStream) return (await bufferChunks(BODIES, reply, most, scope)) as AxiosReply;
    // Not every adapter knows `maxContentLength`. Theirs can only be measured afterwards.
    const { data } = reply._received._response;
    const { length } = typeof data === 'string' ? data : await bytesOf(data);
    return length > most ? undefined : reply;
  };
}

/** Has axios keep to `maxBufferBytes` as it reads, unless the caller's own limit is lower. */
function bound(config: Config, maxBytes: number): boolean {
  const own = config.maxContentLength ?? -1;
  if (config.responseType === 'stream' || (own >= 0 && own <= maxBytes)) return false;
  config.maxContentLength = maxBytes;
  return true;
}

const isOverLimit = (error: unknown): boolean =>
  /^maxContentLength size of/.test(String(getProperty(error, 'message')));
