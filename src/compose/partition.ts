import {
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
  /** Which partition a call belongs to. */
  key: (context: Context) => string;
  /** Makes the policy for a key, on its first call. */
  create: (key: string) => P;
  /** Past this many keys, the least recently used with no call in flight goes. Default: 1,000. */
  maxKeys?: number;
}

/** Keeps one policy per key: a breaker per host, a limit per tenant. */
export function partition<P extends AnyPolicy>(
  options: PartitionOptions<P>,
): Policy<AcceptedBy<P>, AddedBy<P>> {
  checkOptions(
    'partition',
    options,
    { name: STRING, key: FUNCTION, create: FUNCTION, maxKeys: LIMIT },
    'key',
    'create',
  );
  return new PartitionPolicy(options);
}

interface Part extends Linked<Part> {
  readonly _key: string;
  readonly _policy: PolicyBase;
  _calls: number;
}

class PartitionPolicy extends Router {
  declare readonly _settings: { maxKeys: number };
  readonly #options: PartitionOptions<AnyPolicy>;
  readonly #parts = new Map<string, Part>();
  /** The parts with no call in flight, least recently used first. */
  readonly #idle = new LinkedList<Part>();

  constructor(options: PartitionOptions<AnyPolicy>) {
    super('partition', options.name, { maxKeys: options.maxKeys ?? 1_000 });
    this.#options = { ...options };
  }

  override _inner(): readonly PolicyBase[] {
    return Array.from(this.#parts.values(), (part) => part._policy);
  }

  override _keys(): readonly string[] {
    return [...this.#parts.keys()];
  }

  override _sample(): PolicyBase | undefined {
    try {
      return this.#create('');
    } catch {
      // It wants a real key.
      return undefined;
    }
  }

  override _configure(settings: Settings): () => void {
    partition({ ...this.#options, ...settings });
    return () => this.#evict();
  }

  override _state(): Record<string, unknown> {
    return { keys: this.#parts.size };
  }

  _run(next: Next, context: CallContext): Promise<unknown> {
    const part = this.#acquire(
      resolveOption('partition', 'key', this.#options.key, context, STRING),
    );
    return onRunEnd(this._route(part._policy, next, context), context, () => {
      if (!--part._calls) this.#idle._push(part);
      this.#evict();
    });
  }

  #create(key: string): PolicyBase {
    return requirePolicy('partition', 'the result of create', this.#options.create(key));
  }

  #acquire(key: string): Part {
    let part = this.#parts.get(key);
    if (part) {
      if (!part._calls++) this.#idle._remove(part);
      return part;
    }
    const policy = this.#create(key);
    part = { _key: key, _policy: policy, _calls: 1, _previous: undefined, _next: undefined };
    this.#parts.set(key, part);
    this._attachInner(policy);
    this.#evict();
    return part;
  }

  /** While every part is busy there may be more than `maxKeys`; they go as their calls end. */
  #evict(): void {
    while (this.#parts.size > this._settings.maxKeys && this.#idle._first) {
      const part = this.#idle._first;
      this.#idle._remove(part);
      this.#parts.delete(part._key);
      this._detachInner(part._policy);
    }
  }
}
