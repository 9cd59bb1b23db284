import {
  attachTimeline,
  CancelScope,
  dispose,
  returned,
  timelineOf,
  type Action,
  type CallContext,
  type PolicyBase,
} from '../engine/index.js';
import { CommittedStream } from './committed-stream.js';
import { Segment } from './segment.js';
import { notAStream, sourceOf, type Source } from './source.js';
import { StreamingCallBase, type StreamSettings } from './streaming-call.js';

export type StreamAction = (context: CallContext, last: unknown) => unknown;

/** One call of `executeStream`. The result of each attempt is its `CommittedStream`. */
export class ItemStreamCall extends StreamingCallBase {
  readonly #policy: PolicyBase;
  readonly #root: CallContext;
  readonly #scope: CancelScope;

  constructor(policy: PolicyBase, root: CallContext, settings: StreamSettings) {
    super(policy, root, settings);
    this.#policy = policy;
    this.#root = root;
    this.#scope = (root._scope as CancelScope | undefined) ?? new CancelScope();
    root._scope = this.#scope;
  }

  /** Runs the policy up to the commit, and gives what the consumer is to read. */
  async _start(action: StreamAction): Promise<CommittedStream> {
    const attempt: Action = (outer) =>
      this.#openStream(outer, 'the action', (context) =>
        action(context, this._resumptionOf(context)?._lastItem),
      );
    try {
      const stream = await this.#toCommittedStream(
        await this.#policy._execute(attempt, this.#root),
      );
      if (stream._isOpen) stream._onEnd(() => this._closeAll(stream));
      return stream;
    } catch (error) {
      this._closeAll();
      throw error;
    }
  }

  /** Lets `explain` find this call, which has started, by the object that its consumer holds. */
  _explainBy(handle: object): void {
    attachTimeline(handle, timelineOf(this.#root));
  }

  /** Cancels the call before its commit. */
  _cancel(reason: unknown): void {
    this.#scope._abort(reason);
  }

  override _runInPlaceOfAction(action: Action, context: CallContext): Promise<unknown> {
    return this.#openStream(context, 'a substitute', action);
  }

  async #openStream(
    outer: CallContext,
    who: 'the action' | 'a substitute',
    make: Action,
  ): Promise<CommittedStream> {
    const stream = await this._runUntilCommit(outer, async (context) =>
      this.#sourceOf(await make(context), who, context),
    );
    stream._result = stream;
    this._register(stream, stream);
    return stream;
  }

  #sourceOf(value: unknown, who: string, context: CallContext): Source {
    const allowsSyncIterable = who !== 'the action';
    const source = sourceOf(value, allowsSyncIterable);
    if (source) return source;
    dispose(returned(value));
    const error = notAStream(who, allowsSyncIterable ? 'an iterable' : 'an async iterable', value);
    // This is a programming error and not a fault. Cancelling the call keeps policies from retrying
    // it, counting it, or hiding it behind a fallback.
    if (!context._scope?.aborted) this._cancel(error);
    throw error;
  }

  /**
   * Makes the policy's result readable. A custom policy may have wrapped the stream in its own
   * iterable.
   */
  async #toCommittedStream(result: unknown): Promise<CommittedStream> {
    if (result instanceof CommittedStream) return result;
    const source = this.#sourceOf(result, 'a custom policy', this.#root);
    const segment = new Segment(this.#root);
    await segment._open(Promise.resolve(source), false);
    return this._track(segment, []);
  }
}
