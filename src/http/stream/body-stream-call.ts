import {
  closeScope,
  dispose,
  returned,
  type CallContext,
  type CancelScope,
  type PolicyBase,
} from '../../engine/index.js';
import { isTransientStatus } from '../../faults/status.js';
import { sourceOf, type Source } from '../../stream/source.js';
import { StreamingCallBase, type StreamSettings } from '../../stream/streaming-call.js';
import { cannotResume } from '../errors.js';
import type { HttpCall } from '../http-call.js';
import type { BodyAdapter, TransportResponse } from '../transport.js';
import { parseUrl } from '../url.js';
import { BodyReader, type BodyChunk } from './body-reader.js';
import { callerBodyOf } from './caller-body.js';
import {
  continuationOf,
  endsAt,
  resumeHeaders,
  versionOf,
  type ResourceLocation,
} from './range-validator.js';

/** What an attempt received. If there is no reader, the response is returned unchanged. */
interface OpenedResponse {
  readonly _response: TransportResponse;
  readonly _reader: BodyReader | undefined;
  /** Whether the call stays open until the body ends. */
  readonly _keepsCallOpen: boolean;
}

const noBody = (): Source => sourceOf([], true) as Source;

/**
 * One HTTP call with the `stream` option. Each attempt returns a response, whose body passes
 * through a `CommittedStream` so that policies can follow it to its end. The bytes go from the
 * transport to a `BodyReader`, through that stream, and on to the body that the caller reads.
 */
export class BodyStreamCall extends StreamingCallBase {
  readonly #httpCall: HttpCall;
  readonly #bodyAdapter: BodyAdapter<TransportResponse>;

  constructor(policy: PolicyBase, root: CallContext, settings: StreamSettings, httpCall: HttpCall) {
    super(policy, root, settings);
    this.#httpCall = httpCall;
    this.#bodyAdapter = httpCall._transport._bodyAdapter as BodyAdapter<TransportResponse>;
  }

  /** The call's action. */
  readonly _attempt = async (outer: CallContext): Promise<TransportResponse> => {
    const last = this._resumptionOf(outer)?._lastItem as BodyChunk | undefined;
    let opened!: OpenedResponse;
    let scope!: CancelScope;
    const stream = await this._runUntilCommit(outer, async (context) => {
      scope = context._scope as CancelScope;
      opened = await (last ? this.#resume(context, last) : this.#open(context));
      return opened._reader ?? noBody();
    });
    const { _response: response, _reader: reader } = opened;
    if (!reader) {
      // Reading the empty stream to its end frees it without an abort. An abort would also cancel
      // the response's real body, which we have no way to read.
      await stream.next();
      scope._link(outer._scope);
      closeScope(scope, outer, response);
      return response;
    }
    // Policies get only the status and headers. If the stream held the caller's response, an
    // abandoned body could never be garbage collected.
    stream._result = { status: response.status, headers: response.headers };
    // Without a strong validator the body cannot be resumed, so a cut must not be retried.
    if (this._canResume && !last && !reader._version) reader._onClose = this.#markPermanent;
    // A resumed attempt's chunks go to the body that the caller already has.
    const result = this.#bodyAdapter._replace(
      response,
      callerBodyOf(stream, last ? undefined : reader),
    );
    if (opened._keepsCallOpen) this._register(result, stream);
    return result;
  };

  readonly #markPermanent = (error: unknown): void => this.#httpCall._markPermanent(error);

  async #open(context: CallContext): Promise<OpenedResponse> {
    const response = await this.#httpCall._attempt(context);
    if (response.status >= 300) return this.#commitAtOnce(response);
    const body = this.#bodyAdapter._take(response);
    const resumable = this._canResume && this.#httpCall._request._method === 'GET';
    const version = resumable
      ? versionOf(response, this.#locationOf(response, context))
      : undefined;
    return {
      _response: response,
      _reader: body && new BodyReader(body, version),
      _keepsCallOpen: true,
    };
  }

  async #resume(
    context: CallContext,
    { _offset: offset, _version: previous }: BodyChunk,
  ): Promise<OpenedResponse> {
    if (!previous) this.#failToResume('the server gave no strong validator');
    const response = await this.#httpCall._attempt(context, resumeHeaders(previous, offset));
    if (endsAt(response, previous, offset)) {
      dispose(returned(response));
      return { _response: response, _reader: new BodyReader(noBody()), _keepsCallOpen: true };
    }
    const location = this.#locationOf(response, context);
    // If another mirror lacks this version, the one that the download began on may still have it.
    const isOtherMirror = location._origin !== previous._origin;
    if (response.status >= 300 && (!isOtherMirror || isTransientStatus(response.status)))
      return this.#commitAtOnce(response);
    const version = continuationOf(response, location, previous, offset);
    if (typeof version === 'string') {
      dispose(returned(response));
      if (isOtherMirror) throw cannotResume(this.#httpCall, 'another origin lacks this version');
      this.#failToResume(version);
    }
    const reader = new BodyReader(this.#bodyAdapter._take(response) ?? noBody(), version, offset);
    return { _response: response, _reader: reader, _keepsCallOpen: true };
  }

  /**
   * For a status of 300 or above, the attempt commits without waiting for the body, and the call
   * ends and frees its slots. `idleMs` still limits each wait for that body.
   */
  #commitAtOnce(response: TransportResponse): OpenedResponse {
    const body = this.#bodyAdapter._take(response);
    const reader = body && new BodyReader(body);
    reader?._queueEmptyChunk();
    return { _response: response, _reader: reader, _keepsCallOpen: false };
  }

  #failToResume(why: string): never {
    const error = cannotResume(this.#httpCall, why);
    this.#markPermanent(error);
    throw error;
  }

  /**
   * The path is that of the final URL, after any redirect. That URL's host and query are left out,
   * because they differ between mirrors and between signed links to the same resource.
   */
  #locationOf(response: TransportResponse, context: CallContext): ResourceLocation {
    const { _transport: transport, _request: request } = this.#httpCall;
    return {
      _origin: request._alternateOriginAt(context) ?? request._origin,
      _path: parseUrl(transport._redirectedTo(response) ?? request._url())?.pathname,
    };
  }
}
