import {
  getAttribute,
  runPolicy,
  setAttribute,
  StatefulPolicy,
  type CallAttribute,
  type CallContext,
  type FailurePredicate,
  type Next,
  type PolicyBase,
  type PolicyContainer,
} from '../engine/index.js';

/** Under `executeAndCapture`: the policy that each router picked for the call. */
const ROUTES: CallAttribute<Map<Router, PolicyBase>> = 'routes';

/** A policy that picks another for each call, from a set that may change. */
export abstract class Router extends StatefulPolicy {
  /**
   * Whether this router creates its inner policies, as a partition does and a registry ref does
   * not. If so, `reconfigure` also applies its settings to those that are created later.
   */
  readonly _makesPolicies: boolean = true;
  /** Set by `reconfigure`, and called with each inner policy that is added. */
  _onAttach: ((policy: PolicyBase) => void) | undefined = undefined;

  /**
   * Makes an example of its inner policies, if it can, so that `reconfigure` can check settings
   * before any exists. No call runs through it.
   */
  _sample?(): PolicyBase | undefined;

  /**
   * Uses the predicate of the policy that the call went through, even if that has since been
   * replaced.
   */
  override _failurePredicateFor(context: CallContext): FailurePredicate | undefined {
    return getAttribute(context, ROUTES)?.get(this)?._failurePredicateFor(context);
  }

  /** Runs a call through one of the policies inside. `container` stands for this router there. */
  _route(
    policy: PolicyBase,
    next: Next,
    context: CallContext,
    container: PolicyContainer = this,
  ): Promise<unknown> {
    if (context._call._captured) {
      (getAttribute(context, ROUTES) ?? setAttribute(context, ROUTES, new Map())).set(this, policy);
    }
    return runPolicy(policy, next, context._deriveInside(container));
  }

  /** Called when an inner policy is added. Passes this router's subscribers on to it. */
  _attachInner(policy: PolicyBase): void {
    this._onAttach?.(policy);
    this._stateListeners?.forEach((count, listener) => policy._countListener(listener, count));
  }

  _detachInner(policy: PolicyBase): void {
    this._stateListeners?.forEach((count, listener) => policy._countListener(listener, -count));
  }
}
