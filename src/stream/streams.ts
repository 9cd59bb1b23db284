import {
  hasDeadline,
  invokeAction,
  isObject,
  TimeoutRejectedError,
  type Action,
  type Awaitable,
  type CallContext,
  type CancelScope,
  type PolicyBase,
  type StreamingCall,
} from '../engine/index.js';
import { Flow, type FlowOwner, type Resumption } from './flow.js';
import { Segment, type IdleLimit } from './segment.js';
import type { Source } from './source.js';

export interface StreamSettings {
  readonly _idleMs: number;
  readonly _resume: boolean;
  /** Default: the first item commits. */
  readonly _commitWhen?: (item: never) => Awaitable<boolean>;
}

/** So many items are held back at most; the last of them commits, whatever it is. */
const MOST_HELD = 1_000;

/** The streams of one call. A subclass says what its results are, and how they are read. */
export class Streams implements StreamingCall, FlowOwner {
  readonly _resumes: boolean;
  readonly #settings: StreamSettings;
  readonly #idle: IdleLimit;
  /** The deadline of the call's parent, which unlike the call's own outlasts the commit. */
  readonly #deadline: number;
  readonly #byResult = new WeakMap<object, Flow>();
  readonly #open = new Set<Flow>();
  readonly #resumptions = new WeakMap<CallContext, Resumption>();

  /** Makes a streaming call of the one that `root` is the outermost layer of. */
  constructor(policy: PolicyBase, root: CallContext, settings: StreamSettings) {
    const { _idleMs: ms } = settings;
    root._call._streaming = this;
    this._resumes = settings._resume;
    this.#settings = settings;
    this.#deadline = root._scope?._deadline ?? Infinity;
    this.#idle = {
      _ms: ms,
      _expire(context) {
        policy._emit(context, { type: 'timeout', timeoutMs: ms, abandoned: undefined });
        const message = `${policy.name}: the stream gave nothing for ${ms} ms (idleMs)`;
        return new TimeoutRejectedError(message, { policy: policy.name });
      },
    };
  }

  /**
   * One attempt, up to its commit. `open` gets the layer whose signal ends with the stream. What
   * stands for the flow among policies must then be given to `_register`.
   */
  async _commit(
    outer: CallContext,
    open: (context: CallContext) => Awaitable<Source>,
  ): Promise<Flow> {
    const segment = new Segment(outer, this.#idle);
    // A first item may take far longer than the rest, so a timeout, if there is one, has the say.
    const limited = !hasDeadline(outer);
    const held: IteratorResult<unknown>[] = [];
    try {
      await segment._open(invokeAction(open, segment._context) as Promise<Source>, limited);
      let committed = false;
      while (!committed) {
        const step = await segment._read(limited);
        held.push(step);
        committed =
          !!step.done || held.length === MOST_HELD || (await this.#commits(segment, step.value));
      }
      segment._context._throwIfAborted();
    } catch (error) {
      segment._fail(error);
      throw error;
    }
    return this._track(segment, held);
  }

  #commits(segment: Segment, item: unknown): Awaitable<boolean> {
    const commitWhen = this.#settings._commitWhen;
    return !commitWhen || segment._wait(() => commitWhen(item as never), false);
  }

  _track(segment: Segment, held: IteratorResult<unknown>[]): Flow {
    const flow = new Flow(this, segment, held);
    this.#open.add(flow);
    return flow;
  }

  /** Makes `result` stand for `flow`. The flow does not keep it from being collected. */
  _register(result: object, flow: Flow): void {
    this.#byResult.set(result, flow);
  }

  _openStreamOf(result: unknown): Flow | undefined {
    const flow = isObject(result) ? this.#byResult.get(result) : undefined;
    return flow?._isOpen ? flow : undefined;
  }

  _forget(flow: Flow): void {
    this.#open.delete(flow);
  }

  /** Closes whatever a custom policy has left open. */
  _closeAll(except?: Flow): void {
    for (const flow of this.#open) if (flow !== except) void flow.return();
  }

  _resumingLayer(context: CallContext, scope: CancelScope, resumption: Resumption): CallContext {
    scope._deadline = this.#deadline;
    const layer = context._derive(scope, 1);
    this.#resumptions.set(layer, resumption);
    return layer;
  }

  _resumptionOf(context: CallContext): Resumption | undefined {
    return this.#resumptions.get(context) ?? (context._outer && this._resumptionOf(context._outer));
  }

  _runFallbackAction(action: Action, context: CallContext): Promise<unknown> {
    // It knows nothing of where the stream stood, and would begin it again.
    const resumption = this._resumptionOf(context);
    return resumption ? Promise.reject(resumption._error) : this._runStandIn(action, context);
  }

  _runStandIn(action: Action, context: CallContext): Promise<unknown> {
    return invokeAction(action, context);
  }

  _adoptResult(
    result: unknown,
    results: readonly unknown[],
    context: CallContext,
  ): Awaitable<unknown> {
    if (isObject(result) && this.#byResult.has(result)) return result;
    const flows = results.flatMap((each) => this.#byResult.get(each as object) ?? []);
    const flow = flows.at(-1);
    if (!flow || !isObject(result)) return this._runFallbackAction(() => result, context);
    this._register(result, flow);
    return result;
  }
}
