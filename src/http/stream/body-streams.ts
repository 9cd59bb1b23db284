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
import type { Exchange } from '../exchange.js';
import type { Bodies, Reply } from '../transport.js';
import { parseUrl } from '../url.js';
import { deliver } from './delivery.js';
import { Feed, type Piece } from './feed.js';
import { askForRest, continuationOf, endsAt, versionOf } from './version.js';

/** What an attempt got. Without a feed, its response is given out as it is. */
interface Opened {
  readonly _reply: Reply;
  readonly _feed: Feed | undefined;
  /** Whether the call goes on for as long as the body. */
  readonly _lasts: boolean;
}

const noBody = (): Source => sourceOf([], true) as Source;

/** One call whose response's body is a stream. The result of each attempt is a response. */
export class BodyStreams extends Streams {
  readonly #exchange: Exchange;
  readonly #bodies: Bodies<Reply>;

  constructor(policy: PolicyBase, root: CallContext, settings: StreamSettings, exchange: Exchange) {
    super(policy, root, settings);
    this.#exchange = exchange;
    this.#bodies = exchange._transport._bodies as Bodies<Reply>;
  }

  /** The call's action. */
  readonly _attempt = async (outer: CallContext): Promise<Reply> => {
    const last = this._resumptionOf(outer)?._last as Piece | undefined;
    let opened!: Opened;
    let scope!: CancelScope;
    const flow = await this._commit(outer, async (context) => {
      scope = context._scope as CancelScope;
      opened = await (last ? this.#resume(context, last) : this.#open(context));
      return opened._feed ?? noBody();
    });
    const { _reply: reply, _feed: feed } = opened;
    if (!feed) {
      // Reading the flow's end frees it without an abort, which would end a body that we cannot read.
      await flow.next();
      scope._link(outer._scope);
      closeScope(scope, outer, reply);
      return reply;
    }
    // Not the caller's response, which the flow must not keep alive.
    flow._result = { status: reply.status, headers: reply.headers };
    if (this._resumes && !last && !feed._version) feed._onClose = this.#giveUpOn;
    // The pieces of a continuation go to the body that the caller already has.
    const result = this.#bodies._replace(reply, deliver(flow, last ? undefined : feed));
    if (opened._lasts) this._register(result, flow);
    return result;
  };

  readonly #giveUpOn = (error: unknown): void => this.#exchange._giveUpOn(error);

  async #open(context: CallContext): Promise<Opened> {
    const reply = await this.#exchange._attempt(context);
    if (reply.status >= 300) return this.#judgedAtOnce(reply);
    const body = this.#bodies._take(reply);
    const resumable = this._resumes && this.#exchange._request._method === 'GET';
    const version = resumable ? versionOf(reply, this.#pathOf(reply)) : undefined;
    return { _reply: reply, _feed: body && new Feed(body, version), _lasts: true };
  }

  async #resume(context: CallContext, { _offset: offset, _version: had }: Piece): Promise<Opened> {
    if (!had) this.#refuse('the server gave no strong validator');
    const reply = await this.#exchange._attempt(context, askForRest(had, offset));
    if (endsAt(reply, had, offset)) {
      dispose(returned(reply));
      return { _reply: reply, _feed: new Feed(noBody()), _lasts: true };
    }
    if (reply.status >= 300) return this.#judgedAtOnce(reply);
    const version = continuationOf(reply, this.#pathOf(reply), had, offset);
    if (typeof version === 'string') {
      dispose(returned(reply));
      this.#refuse(version);
    }
    const feed = new Feed(this.#bodies._take(reply) ?? noBody(), version, offset);
    return { _reply: reply, _feed: feed, _lasts: true };
  }

  /** A response that is no success holds no slot, though `idleMs` still limits the wait for its body. */
  #judgedAtOnce(reply: Reply): Opened {
    const body = this.#bodies._take(reply);
    const feed = body && new Feed(body);
    feed?._startAtOnce();
    return { _reply: reply, _feed: feed, _lasts: false };
  }

  #refuse(why: string): never {
    const error = cannotResume(this.#exchange, why);
    this.#giveUpOn(error);
    throw error;
  }

  /** Where a redirect led, without the host or the query, which differ among mirrors and signed links. */
  #pathOf(reply: Reply): string | undefined {
    const { _transport: transport, _request: request } = this.#exchange;
    return parseUrl(transport._redirectedTo(reply) ?? request._url())?.pathname;
  }
}
