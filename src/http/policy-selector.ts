import { Router } from '../compose/router.js';
import { requirePolicy, type CallContext, type Next, type PolicyBase } from '../engine/index.js';
import { requestOf, type HttpRequest } from './request.js';

/** How many of the policies picked are kept in view, should the function make one for each call. */
const MAX_KNOWN_POLICIES = 100;

/** Stands for whichever policies a function picks, so that there is one thing to subscribe to. */
export class PolicySelector extends Router {
  readonly #select: (request: HttpRequest) => unknown;
  /** Oldest first. They appear in `describe()`, and subscribers hear their changes of state. */
  readonly #known = new Set<PolicyBase>();

  constructor(owner: string, select: (request: HttpRequest) => unknown) {
    super(owner, undefined);
    this.#select = select;
  }

  override _inner(): readonly PolicyBase[] {
    return [...this.#known];
  }

  _run(next: Next, context: CallContext): Promise<unknown> {
    const request = requestOf(context);
    if (!request) throw new TypeError(`${this._kind}: only a request can pick its policy`);
    const policy = requirePolicy(this._kind, 'the result of policy', this.#select(request));
    if (!this.#known.has(policy)) this.#remember(policy);
    return this._route(policy, next, context);
  }

  #remember(policy: PolicyBase): void {
    this.#known.add(policy);
    this._attachInner(policy);
    const [oldest = policy] = this.#known;
    if (this.#known.size > MAX_KNOWN_POLICIES && this.#known.delete(oldest))
      this._detachInner(oldest);
  }
}
