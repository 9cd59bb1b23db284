import { CancelScope } from '../engine/index.js';
import type { AxiosCancelToken } from './protocol.js';

type Listener = (this: unknown, event: { type: string }) => void;

/** Aborts one send. */
export interface AbortControllerLike {
  readonly signal: unknown;
  abort(reason: unknown): void;
}

/**
 * An abort controller and its signal in one object, with only the members that axios's built-in
 * adapters use. A real `AbortController` would cost more than the policy.
 */
export class LightAbortController implements AbortControllerLike {
  aborted = false;
  reason: unknown = undefined;
  #listeners: Listener[] = [];

  get signal(): this {
    return this;
  }

  addEventListener(_type: string, listener: Listener): void {
    this.#listeners.push(listener);
  }

  removeEventListener(_type: string, listener: Listener): void {
    this.#listeners = this.#listeners.filter((each) => each !== listener);
  }

  abort(reason: unknown): void {
    if (this.aborted) return;
    this.aborted = true;
    this.reason = reason;
    for (const listener of this.#listeners.splice(0)) listener.call(this, { type: 'abort' });
  }
}

const tokenScopes = new WeakMap<AxiosCancelToken, CancelScope>();

/**
 * The scope that aborts when a cancel token does. All the calls that use the token share it, so a
 * long-lived token gets one listener, and not one for each call.
 */
export function scopeOf(token: AxiosCancelToken): CancelScope {
  const known = tokenScopes.get(token);
  if (known) return known;
  const scope = new CancelScope();
  tokenScopes.set(token, scope);
  token.subscribe((reason) => scope._abort(reason));
  return scope;
}
