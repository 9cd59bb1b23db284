import {
  check,
  formatValue,
  FUNCTION,
  requirePolicy,
  STRING,
  type AcceptedBy,
  type AddedBy,
  type AnyPolicy,
  type CallContext,
  type Next,
  type Policy,
  type PolicyBase,
} from '../engine/index.js';
import { Router } from './router.js';

const OWNER = 'PolicyRegistry';

const missing = (name: string): RangeError =>
  new RangeError(`${OWNER}: no policy is named ${formatValue(name)}`);

/** Policies by name. `Policies` maps each name to its policy's type. */
export class PolicyRegistry<
  Policies extends Record<keyof Policies, AnyPolicy> = Record<string, Policy>,
> {
  readonly #policies = new Map<string, PolicyBase>();
  readonly #refs = new Map<string, RefPolicy>();

  get size(): number {
    return this.#policies.size;
  }

  /** Adds or replaces a policy. Calls in flight finish on the old one. */
  set<Name extends keyof Policies & string>(name: Name, policy: Policies[Name]): this {
    check(OWNER, 'the name', name, STRING);
    const resolved = requirePolicy(OWNER, 'the policy', policy);
    const ref = this.#refs.get(name);
    if (ref && contains(resolved, ref))
      throw new TypeError(`${OWNER}: the policy named ${formatValue(name)} holds a ref to itself`);
    this.#policies.set(name, resolved);
    ref?._pointAt(resolved);
    return this;
  }

  /** Throws a `RangeError` if there is no such policy. */
  get<Name extends keyof Policies & string>(name: Name): Policies[Name] {
    const policy = this.#policies.get(name);
    if (!policy) throw missing(name);
    return policy as AnyPolicy as Policies[Name];
  }

  has(name: string): boolean {
    return this.#policies.has(name);
  }

  /**
   * Removes a policy, and returns whether there was one. Calls through its ref fail until another
   * is set.
   */
  delete(name: keyof Policies & string): boolean {
    this.#refs.get(name)?._pointAt(undefined);
    return this.#policies.delete(name);
  }

  getOrCreate<Name extends keyof Policies & string>(
    name: Name,
    create: (name: Name) => Policies[Name],
  ): Policies[Name] {
    check(OWNER, 'create', create, FUNCTION);
    if (!this.has(name)) this.set(name, create(name));
    return this.get(name);
  }

  /** A policy that runs each call through whatever has this name when the call starts. */
  ref<Name extends keyof Policies & string>(
    name: Name,
  ): Policy<AcceptedBy<Policies[Name]>, AddedBy<Policies[Name]>> {
    let ref = this.#refs.get(check(OWNER, 'the name', name, STRING));
    if (!ref) {
      this.#refs.set(name, (ref = new RefPolicy('ref', name)));
      ref._pointAt(this.#policies.get(name));
    }
    return ref;
  }

  /** Pairs of name and policy, in the order they were added. */
  [Symbol.iterator](): IterableIterator<[keyof Policies & string, Policies[keyof Policies]]> {
    return this.#policies.entries() as IterableIterator<never>;
  }
}

const contains = (policy: PolicyBase, sought: PolicyBase): boolean =>
  policy === sought || policy._inner().some((inner) => contains(inner, sought));

/** What `ref` returns. The registry points it at whichever policy has its name. */
class RefPolicy extends Router {
  override readonly _makesPolicies = false;
  #current: PolicyBase | undefined;

  _pointAt(policy: PolicyBase | undefined): void {
    if (this.#current) this._detachInner(this.#current);
    this.#current = policy;
    if (policy) this._attachInner(policy);
  }

  override _inner(): readonly PolicyBase[] {
    return this.#current ? [this.#current] : [];
  }

  _run(next: Next, context: CallContext): Promise<unknown> {
    if (!this.#current) throw missing(this.name);
    return this._route(this.#current, next, context);
  }
}
