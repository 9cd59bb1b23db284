// How a stream runs under policies. An attempt opens its source and reads until the commit, which
// is normally the first item. Up to that point the consumer has seen nothing, so policies treat it
// as an ordinary attempt, and may retry it, hedge it or time it out. The attempt then returns a
// result that stands for a `CommittedStream`. Policies that must last as long as the stream, such
// as a bulkhead, look the stream up by that result and wait for its end.
import {
  hasDeadline,
  IDLE_LIMIT,
  invokeAction,
  isObject,
  timeoutError,
  type Action,
  type Awaitable,
  type CallContext,
  type CancelScope,
  type PolicyBase,
  type StreamingCall,
} from '../engine/index.js';
import { CommittedStream, type Resumption, type StreamOwner } from './committed-stream.js';
import { Segment, type IdleLimit } from './segment.js';
import type { Source } from './source.js';

export interface StreamSettings {
  readonly _idleMs: number;
  readonly _resume: boolean;
  /** Default: the first item commits. */
  readonly _commitWhen?: (item: never) => Awaitable<boolean>;
}

/** The most items that are held back before the commit. The last of them commits regardless. */
const MAX_BUFFERED_ITEMS = 1_000;

/**
 * Tracks the streams of one call. A subclass defines what its attempts return and how it is read.
 */
export class StreamingCallBase implements StreamingCall, StreamOwner {
  readonly _canResume: boolean;
  readonly #settings: StreamSettings;
  readonly _idle: IdleLimit;
  /**
   * The parent call's deadline. Unlike this call's own timeouts, it still applies after the commit.
   */
  readonly #deadline: number;
  readonly #byResult = new WeakMap<object, CommittedStream>();
  readonly #openStreams = new Set<CommittedStream>();
  readonly #resumptions = new WeakMap<CallContext, Resumption>();

  /** Turns the call whose root context is `root` into a streaming call. */
  constructor(policy: PolicyBase, root: CallContext, settings: StreamSettings) {
    const { _idleMs: ms } = settings;
    root._call._streaming = this;
    this._canResume = settings._resume;
    this.#settings = settings;
    this.#deadline = root._scope?._deadline ?? Infinity;
    this._idle = {
      _ms: ms,
      _expire(context) {
        policy._emit(context, { type: 'timeout', timeoutMs: ms, abandoned: undefined });
        const what = `the stream gave nothing for ${ms} ms (idleMs)`;
        return timeoutError(context, policy.name, what, undefined, IDLE_LIMIT);
      },
    };
  }

  /**
   * Runs one attempt up to its commit. `open` gets a context whose signal lasts as long as the
   * stream. The caller must then pass the attempt's result to `_register`.
   */
  async _runUntilCommit(
    outer: CallContext,
    open: (context: CallContext) => Awaitable<Source>,
  ): Promise<CommittedStream> {
    const segment = new Segment(outer, this._idle);
    // A first item may take far longer than the rest, so an enclosing timeout replaces `idleMs`.
    const appliesIdleLimit = !hasDeadline(outer);
    const buffered: IteratorResult<unknown>[] = [];
    try {
      await segment._open(
        invokeAction(open, segment._context) as Promise<Source>,
        appliesIdleLimit,
      );
      let committed = false;
      while (!committed) {
        const step = await segment._read(appliesIdleLimit);
        buffered.push(step);
        committed =
          !!step.done ||
          buffered.length === MAX_BUFFERED_ITEMS ||
          (await this.#commits(segment, step.value));
      }
      segment._context._throwIfAborted();
    } catch (error) {
      segment._fail(error);
      throw error;
    }
    return this._track(segment, buffered);
  }

  #commits(segment: Segment, item: unknown): Awaitable<boolean> {
    const commitWhen = this.#settings._commitWhen;
    return !commitWhen || segment._wait(() => commitWhen(item as never), false);
  }

  _track(segment: Segment, buffered: IteratorResult<unknown>[]): CommittedStream {
    const stream = new CommittedStream(this, segment, buffered);
    this.#openStreams.add(stream);
    return stream;
  }

  /** Lets policies find `stream` by `result`. This does not keep `result` from being collected. */
  _register(result: object, stream: CommittedStream): void {
    this.#byResult.set(result, stream);
  }

  _openStreamOf(result: unknown): CommittedStream | undefined {
    const stream = isObject(result) ? this.#byResult.get(result) : undefined;
    return stream?._isOpen ? stream : undefined;
  }

  _untrack(stream: CommittedStream): void {
    this.#openStreams.delete(stream);
  }

  /** Closes whatever a custom policy has left open. */
  _closeAll(except?: CommittedStream): void {
    for (const stream of this.#openStreams) if (stream !== except) void stream.return();
  }

  _resumeContext(context: CallContext, scope: CancelScope, resumption: Resumption): CallContext {
    scope._deadline = this.#deadline;
    const inner = context._derive(scope, 1);
    this.#resumptions.set(inner, resumption);
    return inner;
  }

  _resumptionOf(context: CallContext): Resumption | undefined {
    return this.#resumptions.get(context) ?? (context._outer && this._resumptionOf(context._outer));
  }

  _runFallbackAction(action: Action, context: CallContext): Promise<unknown> {
    // A fallback does not know where the stream broke off, and would start it again. So during a
    // resumption it is not run, and the fault stands.
    const resumption = this._resumptionOf(context);
    return resumption
      ? Promise.reject(resumption._error)
      : this._runInPlaceOfAction(action, context);
  }

  _runInPlaceOfAction(action: Action, context: CallContext): Promise<unknown> {
    return invokeAction(action, context);
  }

  _adoptResult(
    result: unknown,
    results: readonly unknown[],
    context: CallContext,
  ): Awaitable<unknown> {
    if (isObject(result) && this.#byResult.has(result)) return result;
    const streams = results.flatMap((each) => this.#byResult.get(each as object) ?? []);
    const stream = streams.at(-1);
    if (!stream || !isObject(result)) return this._runFallbackAction(() => result, context);
    this._register(result, stream);
    return result;
  }
}
