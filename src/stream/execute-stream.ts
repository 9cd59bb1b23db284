import {
  abortError,
  BOOLEAN,
  check,
  checkOptions,
  createRootContext,
  DURATION,
  EXECUTE_RULES,
  FUNCTION,
  ignore,
  requirePolicy,
  type Awaitable,
  type Context,
  type ExecuteOptions,
  type Policy,
} from '../engine/index.js';
import type { CommittedStream } from './committed-stream.js';
import { abandonWhenCollected } from './finalizer.js';
import { ItemStreamCall, type StreamAction } from './item-stream-call.js';

export interface ExecuteStreamOptions<Item = unknown> extends ExecuteOptions {
  /**
   * How long each wait for an item may take. Until the commit any timeout around the action takes
   * its place, since a first item may need far longer. Default: `Infinity`.
   */
  idleMs?: number;
  /** Which item commits. Those before it are held back, 1,000 at most. Default: the first. */
  commitWhen?: (item: Item) => Awaitable<boolean>;
  /** Whether a retry may run the action again after the commit, as `action(context, last)`. Default: false. */
  resume?: boolean;
}

/** An async iterable, or a web stream whether or not its type says that it is iterable. */
type Streamed<Item> = AsyncIterable<Item> | ReadableStream<Item>;

/** What a policy's fallbacks may give. A string is not a list of items. */
type FallbackItems<Item> = Streamed<Item> | (Iterable<Item> & object);

/** `await using` needs this member, whose symbol only newer `lib` settings declare. */
type AsyncDisposableIfDeclared = SymbolConstructor extends {
  readonly asyncDispose: infer Key extends symbol;
}
  ? Record<Key, () => Promise<void>>
  : object;

/** The items of a call. It can be read once. */
export type ItemStream<Item> = AsyncDisposableIfDeclared & {
  next(): Promise<IteratorResult<Item, undefined>>;
  /** Ends the source, aborts its signal, and frees what the call holds. */
  return(): Promise<IteratorResult<Item, undefined>>;
  [Symbol.asyncIterator](): ItemStream<Item>;
};

const OWNER = 'executeStream';

/**
 * Runs an action that gives a stream. Until its first item it is an ordinary attempt; from then on
 * the call lasts as long as the stream. Nothing runs before the first read.
 */
export function executeStream<Item>(
  policy: Policy<never, FallbackItems<NoInfer<Item>>>,
  action: (context: Context, last: Item | undefined) => Awaitable<Streamed<Item>>,
  options: ExecuteStreamOptions<NoInfer<Item>> = {},
): ItemStream<Item> {
  const base = requirePolicy(OWNER, 'the policy', policy);
  check(OWNER, 'the action', action, FUNCTION);
  checkOptions(OWNER, options, {
    ...EXECUTE_RULES,
    idleMs: DURATION,
    commitWhen: FUNCTION,
    resume: BOOLEAN,
  });
  const { idleMs = Infinity, commitWhen, resume = false, ...callOptions } = options;
  const settings = { _idleMs: idleMs, _commitWhen: commitWhen, _resume: resume };
  const consumer = new StreamConsumer(
    () => new ItemStreamCall(base, createRootContext(callOptions, OWNER), settings),
    action as StreamAction,
  );
  return handleFor(consumer) as ItemStream<Item>;
}

type Step = IteratorResult<unknown, undefined>;

/** What the consumer holds. Nothing else does, so that its being dropped can be noticed. */
function handleFor(consumer: StreamConsumer): object {
  const dispose =
    (Symbol as { asyncDispose?: symbol }).asyncDispose ?? Symbol.for('Symbol.asyncDispose');
  const handle = {
    next: (): Promise<Step> => consumer._next(handle),
    return: (): Promise<Step> => consumer._return(),
    [Symbol.asyncIterator]: (): object => handle,
    [dispose]: (): Promise<void> => consumer._return().then(ignore),
  };
  return handle;
}

/** The consumer's side of a call: it starts the call at the first read, and then reads its flow. */
class StreamConsumer {
  #call: ItemStreamCall | undefined;
  #starting: Promise<CommittedStream> | undefined;
  #stream: CommittedStream | undefined;
  /** Whether the consumer has stopped, or has been told that the call failed before its commit. */
  #isDone = false;

  constructor(
    readonly _createCall: () => ItemStreamCall,
    readonly _action: StreamAction,
  ) {}

  _next(handle: object): Promise<Step> {
    if (this.#stream) return this.#stream.next();
    if (this.#isDone) return Promise.resolve({ done: true, value: undefined });
    if (!this.#starting) {
      this.#starting = this.#start();
      const unregister = abandonWhenCollected(handle, this);
      this.#starting.then((stream) => stream._whenClosed(unregister), unregister);
    }
    return this.#starting.then(this.#onCommit, this.#onFailure);
  }

  async _return(): Promise<Step> {
    this.#isDone = true;
    if (this.#stream) return this.#stream.return();
    this.#call?._cancel(abortError('The stream was closed'));
    return { done: true, value: undefined };
  }

  _abandon(): void {
    this.#starting?.then((stream) => stream._abandon(), ignore);
  }

  async #start(): Promise<CommittedStream> {
    this.#call = this._createCall();
    return await this.#call._start(this._action);
  }

  readonly #onCommit = (stream: CommittedStream): Promise<Step> => {
    this.#stream = stream;
    return this.#isDone ? stream.return() : stream.next();
  };

  readonly #onFailure = (error: unknown): Step => {
    if (this.#isDone) return { done: true, value: undefined };
    this.#isDone = true;
    throw error;
  };
}
