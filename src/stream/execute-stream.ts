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
import { onCollected } from './collected.js';
import type { Flow } from './flow.js';
import { ItemStreams, type StreamAction } from './item-streams.js';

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
type Substitute<Item> = Streamed<Item> | (Iterable<Item> & object);

/** `await using` needs this member, whose symbol only newer `lib` settings declare. */
type Disposing = SymbolConstructor extends { readonly asyncDispose: infer Key extends symbol }
  ? Record<Key, () => Promise<void>>
  : object;

/** The items of a call. It can be read once. */
export type ItemStream<Item> = Disposing & {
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
  policy: Policy<never, Substitute<NoInfer<Item>>>,
  action: (context: Context, last: Item | undefined) => Awaitable<Streamed<Item>>,
  options: ExecuteStreamOptions<NoInfer<Item>> = {},
): ItemStream<Item> {
  const core = requirePolicy(OWNER, 'the policy', policy);
  check(OWNER, 'the action', action, FUNCTION);
  checkOptions(OWNER, options, {
    ...EXECUTE_RULES,
    idleMs: DURATION,
    commitWhen: FUNCTION,
    resume: BOOLEAN,
  });
  const { idleMs = Infinity, commitWhen, resume = false, ...callOptions } = options;
  const settings = { _idleMs: idleMs, _commitWhen: commitWhen, _resume: resume };
  const reading = new Reading(
    () => new ItemStreams(core, createRootContext(callOptions, OWNER), settings),
    action as StreamAction,
  );
  return handleFor(reading) as ItemStream<Item>;
}

type Step = IteratorResult<unknown, undefined>;

/** What the consumer holds. Nothing else does, so that its being dropped can be noticed. */
function handleFor(reading: Reading): object {
  const dispose =
    (Symbol as { asyncDispose?: symbol }).asyncDispose ?? Symbol.for('Symbol.asyncDispose');
  const handle = {
    next: (): Promise<Step> => reading._next(handle),
    return: (): Promise<Step> => reading._return(),
    [Symbol.asyncIterator]: (): object => handle,
    [dispose]: (): Promise<void> => reading._return().then(ignore),
  };
  return handle;
}

/** The consumer's side of a call: it starts the call at the first read, and then reads its flow. */
class Reading {
  #streams: ItemStreams | undefined;
  #starting: Promise<Flow> | undefined;
  #flow: Flow | undefined;
  /** Whether the consumer has stopped, or has been told that the call failed before its commit. */
  #over = false;

  constructor(
    readonly _open: () => ItemStreams,
    readonly _action: StreamAction,
  ) {}

  _next(handle: object): Promise<Step> {
    if (this.#flow) return this.#flow.next();
    if (this.#over) return Promise.resolve({ done: true, value: undefined });
    if (!this.#starting) {
      this.#starting = this.#start();
      const forget = onCollected(handle, this);
      this.#starting.then((flow) => flow._whenClosed(forget), forget);
    }
    return this.#starting.then(this.#onCommit, this.#onFailure);
  }

  async _return(): Promise<Step> {
    this.#over = true;
    if (this.#flow) return this.#flow.return();
    this.#streams?._cancel(abortError('The stream was closed'));
    return { done: true, value: undefined };
  }

  _abandon(): void {
    this.#starting?.then((flow) => flow._abandon(), ignore);
  }

  async #start(): Promise<Flow> {
    this.#streams = this._open();
    return await this.#streams._start(this._action);
  }

  readonly #onCommit = (flow: Flow): Promise<Step> => {
    this.#flow = flow;
    return this.#over ? flow.return() : flow.next();
  };

  readonly #onFailure = (error: unknown): Step => {
    if (this.#over) return { done: true, value: undefined };
    this.#over = true;
    throw error;
  };
}
