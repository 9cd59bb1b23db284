import { Router } from '../compose/router.js';
import {
  requirePolicy,
  setAttribute,
  type CallAttribute,
  type CallContext,
  type Next,
  type PolicyBase,
} from '../engine/index.js';
import { requestOf, type HttpRequest } from './request.js';

/**
 * How many selected policies are remembered. This bounds memory if the function makes a new policy
 * for every call.
 */
const MAX_KNOWN_POLICIES = 100;

/** The policy that the function selected for the call. */
export const SELECTED_POLICY: CallAttribute<PolicyBase> = 'selectedPolicy';

/**
 * Runs each request through the policy that the user's `policy` function selects. It gives the
 * client a single policy to subscribe to and describe.
 */
export class PolicySelector extends Router {
  readonly #select: (request: HttpRequest) => unknown;
  /**
   * The policies selected so far, oldest first. They appear in `describe()`, and subscribers get
   * their state changes.
   */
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
    setAttribute(context, SELECTED_POLICY, policy);
    // Errors and reports take the pipeline's name from here, and this selector has none.
    if (context._call._policy === this) context._call._policy = policy;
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
