import {
  CancelScope,
  dispose,
  returned,
  type Action,
  type CallContext,
  type PolicyBase,
} from '../engine/index.js';
import { Flow } from './flow.js';
import { Segment } from './segment.js';
import { notAStream, sourceOf, type Source } from './source.js';
import { Streams, type StreamSettings } from './streams.js';

export type StreamAction = (context: CallContext, last: unknown) => unknown;

/** One call of `executeStream`. The result of each attempt is its flow. */
export class ItemStreams extends Streams {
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
  async _start(action: StreamAction): Promise<Flow> {
    const attempt: Action = (outer) =>
      this.#flowOf(outer, 'the action', (context) =>
        action(context, this._resumptionOf(context)?._last),
      );
    try {
      const flow = await this.#readable(await this.#policy._execute(attempt, this.#root));
      if (flow._isOpen) flow._onEnd(() => this._closeAll(flow));
      return flow;
    } catch (error) {
      this._closeAll();
      throw error;
    }
  }

  /** Cancels the call before its commit. */
  _cancel(reason: unknown): void {
    this.#scope._abort(reason);
  }

  override _runStandIn(action: Action, context: CallContext): Promise<unknown> {
    return this.#flowOf(context, 'a substitute', action);
  }

  async #flowOf(
    outer: CallContext,
    who: 'the action' | 'a substitute',
    make: Action,
  ): Promise<Flow> {
    const flow = await this._commit(outer, async (context) =>
      this.#sourceOf(await make(context), who, context),
    );
    flow._result = flow;
    this._register(flow, flow);
    return flow;
  }

  #sourceOf(value: unknown, who: string, context: CallContext): Source {
    const listsAllowed = who !== 'the action';
    const source = sourceOf(value, listsAllowed);
    if (source) return source;
    dispose(returned(value));
    const error = notAStream(who, listsAllowed ? 'an iterable' : 'an async iterable', value);
    // A mistake in the program, not a fault: no policy should retry it, count it or cover it up.
    if (!context._scope?.aborted) this._cancel(error);
    throw error;
  }

  /** A custom policy may have put an iterable of its own around the flow. */
  async #readable(result: unknown): Promise<Flow> {
    if (result instanceof Flow) return result;
    const source = this.#sourceOf(result, 'a custom policy', this.#root);
    const segment = new Segment(this.#root);
    await segment._open(Promise.resolve(source), false);
    return this._track(segment, []);
  }
}
