import {
  CALLBACK,
  checkOptions,
  FUNCTION,
  LIMIT,
  LinkedList,
  onRunEnd,
  requirePolicy,
  resolveOption,
  STRING,
  type AcceptedBy,
  type AddedBy,
  type AnyPolicy,
  type CallContext,
  type Context,
  type Linked,
  type Next,
  type Policy,
  type PolicyBase,
  type PolicyOptions,
  type Settings,
} from '../engine/index.js';
import { Router } from './router.js';

export interface PartitionOptions<P extends AnyPolicy = Policy> extends PolicyOptions {
  /** Gives a call's key. Calls with the same key go through the same policy. */
  key: (context: Context) => string;
  /** Makes the policy for a key, on its first call. */
  create: (key: string) => P;
  /**
   * Beyond this many keys, the least recently used one with no call in flight is evicted, and its
   * state is lost. Default: 1,000.
   */
  maxKeys?: number;
}

/** Keeps one policy per key: a breaker per host, a limit per tenant. */
export function partition<P extends AnyPolicy>(
  options: PartitionOptions<P>,
): Policy<AcceptedBy<P>, AddedBy<P>> {
  checkOptions(
    'partition',
    options,
    { name: STRING, key: FUNCTION, create: CALLBACK, maxKeys: LIMIT },
    {},
    'key',
    'create',
  );
  return new PartitionPolicy(options);
}

interface Partition extends Linked<Partition> {
  readonly _key: string;
  readonly _policy: PolicyBase;
  _callsInFlight: number;
}

/**
 * Keeps the keys' policies in an LRU cache, from which only idle ones are evicted. Evicting a busy
 * one would give its key a second policy while the first still runs calls, and so exceed its
 * limits.
 */
class PartitionPolicy extends Router {
  declare readonly _settings: { maxKeys: number };
  readonly #options: PartitionOptions<AnyPolicy>;
  readonly #partitions = new Map<string, Partition>();
  /** The partitions with no call in flight, least recently used first. */
  readonly #idle = new LinkedList<Partition>();

  constructor(options: PartitionOptions<AnyPolicy>) {
    super('partition', options.name, { maxKeys: options.maxKeys ?? 1_000 });
    this.#options = { ...options };
  }

  override _inner(): readonly PolicyBase[] {
    return Array.from(this.#partitions.values(), (entry) => entry._policy);
  }

  override _keys(): readonly string[] {
    return [...this.#partitions.keys()];
  }

  override _sample(): PolicyBase | undefined {
    try {
      return this.#create('');
    } catch {
      // `create` does not accept an empty key, so there is no sample.
      return undefined;
    }
  }

  override _configure(settings: Settings): () => void {
    partition({ ...this.#options, ...settings });
    return () => this.#evict();
  }

  override _state(): Record<string, unknown> {
    return { keys: this.#partitions.size };
  }

  _run(next: Next, context: CallContext): Promise<unknown> {
    const entry = this.#acquire(
      resolveOption('partition', 'key', this.#options.key, context, STRING),
    );
    return onRunEnd(this._route(entry._policy, next, context), context, () => {
      if (!--entry._callsInFlight) this.#idle._push(entry);
      this.#evict();
    });
  }

  #create(key: string): PolicyBase {
    return requirePolicy('partition', 'the result of create', this.#options.create(key));
  }

  #acquire(key: string): Partition {
    let entry = this.#partitions.get(key);
    if (entry) {
      if (!entry._callsInFlight++) this.#idle._remove(entry);
      return entry;
    }
    const policy = this.#create(key);
    entry = {
      _key: key,
      _policy: policy,
      _callsInFlight: 1,
      _previous: undefined,
      _next: undefined,
    };
    this.#partitions.set(key, entry);
    this._attachInner(policy);
    this.#evict();
    return entry;
  }

  /**
   * While every partition is busy there may be more than `maxKeys`. The extra ones are evicted as
   * their calls end.
   */
  #evict(): void {
    while (this.#partitions.size > this._settings.maxKeys && this.#idle._first) {
      const entry = this.#idle._first;
      this.#idle._remove(entry);
      this.#partitions.delete(entry._key);
      this._detachInner(entry._policy);
    }
  }
}
