import type { Action, CallContext } from './call.js';
import type { CancelScope } from './cancellation.js';
import type { ExecuteOptions } from './context.js';
import { createRootContext } from './create-context.js';
import { decorate, decorateWithContext } from './decorate.js';
import { dispose } from './disposable-results.js';
import type { EventFields, Hook, Listener, PolicyEvent } from './events.js';
import { dependsOnFallback, markNestedFallback, unmarkFallbackResult } from './fallback-marker.js';
import type { FailurePredicate } from './matcher.js';
import { notify } from './notify.js';
import { check, FUNCTION, objectWithMethod } from './options.js';
import { capture, isFunction, isObject, returned, thrown, type Outcome } from './outcome.js';
import type { AnyPolicy, CaptureResult, Policy, PolicyDescription, PolicyWrap } from './policy.js';
import { trackBranch } from './queue-time.js';
import { closeScopeAfter, runAction, runPolicy, type Intercepted, type Next } from './run.js';
import type { SettingRules, Settings } from './settings.js';

export const POLICY = objectWithMethod('a policy', (value: Partial<PolicyBase>) => value._run);

/** The engine's side of a policy that a user passed in. */
export const requirePolicy = (owner: string, option: string, policy: unknown): PolicyBase =>
  check(owner, option, policy, POLICY) as PolicyBase;

/**
 * What all policies share. A policy adds `_run`, and `_state` if it has any. Members that start
 * with an underscore are the engine's own; the public types leave them out.
 */
export abstract class PolicyBase implements Policy {
  readonly name: string;
  _listeners: readonly Listener[] = [];
  _intercepted: Intercepted | undefined = undefined;

  constructor(
    readonly _kind: string,
    name: string | undefined,
    readonly _settings: Record<string, unknown> = {},
    readonly _failurePredicate?: FailurePredicate,
  ) {
    this.name = name ?? _kind;
  }

  /** Runs `next` under this policy's rule. It may throw, but only while it holds nothing. */
  abstract _run(next: Next, context: CallContext): Promise<unknown>;

  /** Live state for `describe`. */
  _state?(): Record<string, unknown>;

  /**
   * Lets `reconfigure` change the policy. It gets the whole new settings, and throws if they are bad.
   * It must change nothing yet, since another policy may still refuse the document. The function that
   * it returns is called once the new values are in `_settings`. `changes` holds the new values alone.
   */
  _configure?(settings: Settings, changes: Settings): () => void;

  /** How `reconfigure` is to read those settings that are more than a plain value. */
  _settingRules?(): SettingRules;

  /** What tells the policies of `_inner()` apart, in their order, if they are kept by key. */
  _keys?(): readonly string[];

  /** The policies directly inside this one. */
  _inner(): readonly PolicyBase[] {
    return [];
  }

  /** The matcher by which `executeAndCapture` judges this call. */
  _failurePredicateFor(context: CallContext): FailurePredicate | undefined {
    let predicate = this._failurePredicate;
    for (const policy of this._inner()) predicate ??= policy._failurePredicateFor(context);
    return predicate;
  }

  /**
   * Tells the policies inside that `listener` came (1) or went (-1), so that it hears changes of
   * state which other calls cause. A policy that has such changes keeps count.
   */
  _countListener(listener: Listener, change: number): void {
    for (const policy of this._inner()) policy._countListener(listener, change);
  }

  execute(action: Action, options?: ExecuteOptions): Promise<never> {
    try {
      return this._execute(
        check('execute', 'the action', action, FUNCTION),
        createRootContext(options),
      );
    } catch (error) {
      return Promise.reject(error);
    }
  }

  /** Runs a whole call on a context fresh from `createRootContext`. */
  _execute(action: Action, context: CallContext): Promise<never> {
    const scope = context._scope as CancelScope | undefined;
    context._call._action = action;
    let running = runPolicy(this, runAction, context);
    if (context._call._parent) running = reportToParent(running, context, context._call._parent);
    return (scope ? closeScopeAfter(scope, context, running) : running) as Promise<never>;
  }

  async executeAndCapture(action: Action, options?: ExecuteOptions): Promise<CaptureResult<never>> {
    let context = createRootContext();
    let outcome: Outcome | undefined;
    try {
      check('execute', 'the action', action, FUNCTION);
      context = createRootContext(options);
      context._call._captured = true;
      outcome = await capture(this._execute(action, context));
      const cancelled = outcome.threw && context._scope?.aborted;
      const handled = !cancelled && (await this._failurePredicateFor(context)?.matches(outcome));
      if (outcome.threw) {
        const fault = cancelled ? 'cancelled' : handled ? 'handled-error' : 'unhandled-error';
        return { ok: false, fault, error: outcome.error, context };
      }
      const value = outcome.value as never;
      return handled
        ? { ok: false, fault: 'handled-result', value, context }
        : { ok: true, value, context };
    } catch (error) {
      if (outcome) dispose(outcome);
      return { ok: false, fault: 'unhandled-error', error, context };
    }
  }

  decorate(fn: unknown, optionsFromArgs?: unknown): () => Promise<never> {
    return decorate(this, fn, optionsFromArgs);
  }

  decorateWithContext(fn: unknown, optionsFromArgs?: unknown): () => Promise<never> {
    return decorateWithContext(this, fn, optionsFromArgs);
  }

  wrap(inner: AnyPolicy, ...more: readonly AnyPolicy[]): PolicyWrap {
    return new Wrap([this, inner, ...more]);
  }

  subscribe(listener: Hook<PolicyEvent>): () => void {
    check('subscribe', 'the listener', listener, FUNCTION);
    const subscription: Listener = (event) => notify(listener, event);
    // Replaced, never changed in place, so that a listener may unsubscribe while being told.
    this._listeners = [...this._listeners, subscription];
    this._countListener(subscription, 1);
    return () => {
      if (this._listeners.includes(subscription)) this._countListener(subscription, -1);
      this._listeners = this._listeners.filter((other) => other !== subscription);
    };
  }

  describe(): PolicyDescription {
    return {
      kind: this._kind,
      name: this.name,
      settings: describeSetting(this._settings) as Record<string, unknown>,
      state: this._state?.() ?? {},
      policies: this._inner().map((policy) => policy.describe()),
    };
  }

  /**
   * Tells this policy's subscribers, those of the wraps that the call came through, and the
   * watching `hook`. With none of them, no event is made.
   */
  _emit(
    context: CallContext | undefined,
    fields: EventFields,
    hook?: Hook<never>,
    listeners = this._listeners,
  ): void {
    let pipeline: string | undefined;
    for (let current = context; current; current = current._outer) {
      const container = current._container;
      if (container) pipeline = container.name;
      if (container?._listeners.length) listeners = [...listeners, ...container._listeners];
    }
    if (!hook && !listeners.length) return;
    const event = { ...fields, policy: this.name, pipeline, context } as PolicyEvent;
    for (const listener of new Set(listeners)) listener(event);
    if (hook) notify(hook, event as never);
  }

  /** Like `_emit`, for a hook that prepares the next step: the caller awaits what this returns. */
  _emitAndRunHook(context: CallContext, fields: EventFields, hook?: Hook<never>): unknown {
    let event: unknown;
    this._emit(context, fields, hook && ((made) => (event = made)));
    return hook?.(event as never);
  }

  /** Lets go of an outcome that will reach no caller. */
  _discard(context: CallContext, outcome: Outcome): void {
    if (!outcome.threw) {
      unmarkFallbackResult(context, outcome.value);
      this._emit(context, { type: 'discard', value: outcome.value });
    } else if (outcome.error === context._scope?.reason) {
      // The abort's own reason does reach the caller, and may carry a response.
      return;
    }
    dispose(outcome);
  }

  /** Whether an outcome is a fault to act on. The error of a cancelled call never is. */
  async _isFault(context: CallContext, outcome: Outcome): Promise<boolean | undefined> {
    if (outcome.threw && context._scope?.aborted) return false;
    try {
      const fault = await this._failurePredicate?.matches(outcome);
      if (fault) context._throwIfAborted();
      return fault;
    } catch (error) {
      this._discard(context, outcome);
      throw error;
    }
  }

  /** Hands `running`'s outcome to `react`, sparing successes that the matcher would not judge. */
  _onPossibleFault(
    running: Promise<unknown>,
    react: (outcome: Outcome) => unknown,
  ): Promise<unknown> {
    const predicate = this._failurePredicate;
    return running.then(
      predicate?._checksResults
        ? (value) => (predicate._isFastSuccess?.(value) ? value : react(returned(value)))
        : undefined,
      (error: unknown) => react(thrown(error)),
    );
  }
}

/** Settings as plain data. A backoff, trip or budget stands for itself by its `_settings`. */
function describeSetting(setting: unknown): unknown {
  const value = (setting as { _settings?: object } | null | undefined)?._settings ?? setting;
  if (isFunction(value)) return 'function';
  if (Array.isArray(value)) return value.map(describeSetting);
  if (!isObject(value)) return value;
  const entries = Object.entries(value).filter(([, item]) => item !== undefined);
  return Object.fromEntries(entries.map(([key, item]) => [key, describeSetting(item)]));
}

/** Tells the parent's layers that a nested call is in flight, and if it gives a substitute. */
async function reportToParent(
  running: Promise<unknown>,
  context: CallContext,
  parent: CallContext,
): Promise<unknown> {
  trackBranch(parent, 1);
  try {
    const value = await running;
    if (dependsOnFallback(context)) markNestedFallback(parent);
    return value;
  } finally {
    trackBranch(parent, -1);
  }
}

/** Lives beside its base class, whose `wrap` method needs it. */
export class Wrap extends PolicyBase implements PolicyWrap {
  readonly policies: readonly PolicyBase[];
  /** The policies chained around the action: the usual case, so it is built once. */
  readonly #aroundAction: Next;

  constructor(policies: readonly unknown[], name?: string, kind = 'wrap') {
    super(kind, name);
    this.policies = policies.map((policy, i) => requirePolicy('wrap', `policy ${i + 1}`, policy));
    this.#aroundAction = this.#chainAround(runAction);
  }

  override _inner(): readonly PolicyBase[] {
    return this.policies;
  }

  _run(next: Next, context: CallContext): Promise<unknown> {
    const run = next === runAction ? this.#aroundAction : this.#chainAround(next);
    return run(context._deriveInside(this));
  }

  #chainAround(next: Next): Next {
    return this.policies.reduceRight<Next>(
      (inside, policy) => (context) => runPolicy(policy, inside, context),
      next,
    );
  }
}
