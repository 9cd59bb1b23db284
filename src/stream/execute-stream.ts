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
   * How long each wait for an item may take. A first item may need far longer than the rest, so
   * until the commit, any timeout around the action applies instead. Default: `Infinity`.
   */
  idleMs?: number;
  /**
   * Picks the item that commits the stream, after which it can no longer be started again. Earlier
   * items are held back until then, up to 1,000. Default: the first item commits.
   */
  commitWhen?: (item: Item) => Awaitable<boolean>;
  /**
   * Whether a retry may run the action again after the commit. It is called as
   * `action(context, last)`, with the last item that was delivered. Default: false.
   */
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
  /** Closes the source, aborts its signal, and frees what the call holds. */
  return(): Promise<IteratorResult<Item, undefined>>;
  [Symbol.asyncIterator](): ItemStream<Item>;
};

const OWNER = 'executeStream';

/**
 * Runs an action that returns a stream. Until the first item, each attempt is an ordinary one that
 * can be retried or timed out. From then on, the call lasts as long as the stream. Nothing runs
 * before the first read.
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

/**
 * The object that the consumer holds. Nothing else refers to it, so its garbage collection shows
 * that the consumer has dropped the stream.
 */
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

/**
 * The consumer's side of a call. It starts the call at the first read, and then reads the committed
 * stream.
 */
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
      this.#call?._explainBy(handle);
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
