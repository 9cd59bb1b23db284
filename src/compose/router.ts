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
} from '../engine/index.js';

/** Under `executeAndCapture`: the policy that each router picked for the call. */
const ROUTES: CallAttribute<Map<Router, PolicyBase>> = 'routes';

/** A policy that picks another for each call, from a set that may change. */
export abstract class Router extends StatefulPolicy {
  /** Whether what comes inside is made for it, and so should get the settings that it was given. */
  readonly _makesPolicies: boolean = true;
  /** Set by `reconfigure`, to be told of each policy that comes inside. */
  _onAttach: ((policy: PolicyBase) => void) | undefined = undefined;

  /** A policy like those that it will hold, if it can tell. Nothing runs through it. */
  _sample?(): PolicyBase | undefined;

  /** A call is judged by the policy that it went through, which may since have been replaced. */
  override _failurePredicateFor(context: CallContext): FailurePredicate | undefined {
    return getAttribute(context, ROUTES)?.get(this)?._failurePredicateFor(context);
  }

  /** Runs a call through one of the policies inside. */
  _route(policy: PolicyBase, next: Next, context: CallContext): Promise<unknown> {
    if (context._call._captured) {
      (getAttribute(context, ROUTES) ?? setAttribute(context, ROUTES, new Map())).set(this, policy);
    }
    return runPolicy(policy, next, context._deriveInside(this));
  }

  /** Lets this router's subscribers hear a policy that has just come inside it. */
  _attachInner(policy: PolicyBase): void {
    this._onAttach?.(policy);
    this._stateListeners?.forEach((count, listener) => policy._countListener(listener, count));
  }

  _detachInner(policy: PolicyBase): void {
    this._stateListeners?.forEach((count, listener) => policy._countListener(listener, -count));
  }
}
