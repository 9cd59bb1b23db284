import {
  closeScope,
  dispose,
  returned,
  type CallContext,
  type CancelScope,
  type PolicyBase,
} from '../../engine/index.js';
import { sourceOf, type Source } from '../../stream/source.js';
import { Streams, type StreamSettings } from '../../stream/streams.js';
import { cannotResume } from '../errors.js';
import type { HttpCall } from '../http-call.js';
import type { BodyAdapter, TransportResponse } from '../transport.js';
import { parseUrl } from '../url.js';
import { deliver } from './delivery.js';
import { Feed, type Piece } from './feed.js';
import { askForRest, continuationOf, endsAt, versionOf } from './version.js';

/** What an attempt got. Without a feed, its response is given out as it is. */
interface Opened {
  readonly _response: TransportResponse;
  readonly _feed: Feed | undefined;
  /** Whether the call goes on for as long as the body. */
  readonly _lasts: boolean;
}

const noBody = (): Source => sourceOf([], true) as Source;

/** One call whose response's body is a stream. The result of each attempt is a response. */
export class BodyStreams extends Streams {
  readonly #httpCall: HttpCall;
  readonly #bodies: BodyAdapter<TransportResponse>;

  constructor(policy: PolicyBase, root: CallContext, settings: StreamSettings, httpCall: HttpCall) {
    super(policy, root, settings);
    this.#httpCall = httpCall;
    this.#bodies = httpCall._transport._bodyAdapter as BodyAdapter<TransportResponse>;
  }

  /** The call's action. */
  readonly _attempt = async (outer: CallContext): Promise<TransportResponse> => {
    const last = this._resumptionOf(outer)?._last as Piece | undefined;
    let opened!: Opened;
    let scope!: CancelScope;
    const flow = await this._commit(outer, async (context) => {
      scope = context._scope as CancelScope;
      opened = await (last ? this.#resume(context, last) : this.#open(context));
      return opened._feed ?? noBody();
    });
    const { _response: response, _feed: feed } = opened;
    if (!feed) {
      // Reading the flow's end frees it without an abort, which would end a body that we cannot read.
      await flow.next();
      scope._link(outer._scope);
      closeScope(scope, outer, response);
      return response;
    }
    // Not the caller's response, which the flow must not keep alive.
    flow._result = { status: response.status, headers: response.headers };
    if (this._resumes && !last && !feed._version) feed._onClose = this.#giveUpOn;
    // The pieces of a continuation go to the body that the caller already has.
    const result = this.#bodies._replace(response, deliver(flow, last ? undefined : feed));
    if (opened._lasts) this._register(result, flow);
    return result;
  };

  readonly #giveUpOn = (error: unknown): void => this.#httpCall._markPermanent(error);

  async #open(context: CallContext): Promise<Opened> {
    const response = await this.#httpCall._attempt(context);
    if (response.status >= 300) return this.#judgedAtOnce(response);
    const body = this.#bodies._take(response);
    const resumable = this._resumes && this.#httpCall._request._method === 'GET';
    const version = resumable ? versionOf(response, this.#pathOf(response)) : undefined;
    return { _response: response, _feed: body && new Feed(body, version), _lasts: true };
  }

  async #resume(context: CallContext, { _offset: offset, _version: had }: Piece): Promise<Opened> {
    if (!had) this.#refuse('the server gave no strong validator');
    const response = await this.#httpCall._attempt(context, askForRest(had, offset));
    if (endsAt(response, had, offset)) {
      dispose(returned(response));
      return { _response: response, _feed: new Feed(noBody()), _lasts: true };
    }
    if (response.status >= 300) return this.#judgedAtOnce(response);
    const version = continuationOf(response, this.#pathOf(response), had, offset);
    if (typeof version === 'string') {
      dispose(returned(response));
      this.#refuse(version);
    }
    const feed = new Feed(this.#bodies._take(response) ?? noBody(), version, offset);
    return { _response: response, _feed: feed, _lasts: true };
  }

  /** A response that is no success holds no slot, though `idleMs` still limits the wait for its body. */
  #judgedAtOnce(response: TransportResponse): Opened {
    const body = this.#bodies._take(response);
    const feed = body && new Feed(body);
    feed?._startAtOnce();
    return { _response: response, _feed: feed, _lasts: false };
  }

  #refuse(why: string): never {
    const error = cannotResume(this.#httpCall, why);
    this.#giveUpOn(error);
    throw error;
  }

  /** Where a redirect led, without the host or the query, which differ among mirrors and signed links. */
  #pathOf(response: TransportResponse): string | undefined {
    const { _transport: transport, _request: request } = this.#httpCall;
    return parseUrl(transport._redirectedTo(response) ?? request._url())?.pathname;
  }
}
