import type { CallContext } from './call.js';
import type { Context } from './context.js';
import { CustomRuns, type CustomRunsOwner, type NextOptions } from './custom-runs.js';
import { isLocalRejection } from './errors.js';
import type { CustomPolicyEvent, Hook } from './events.js';
import { markFallbackResult } from './fallback-marker.js';
import { MATCHER, type Matcher } from './matcher.js';
import { check, checkOptions, FUNCTION, OBJECT, STRING, type PolicyOptions } from './options.js';
import {
  capture,
  getProperty,
  hasMethod,
  ignore,
  isFunction,
  isThenable,
  unwrap,
  type Awaitable,
} from './outcome.js';
import { PolicyBase } from './policy-base.js';
import type { Fixed, Policy } from './policy.js';
import { invokeAction, type Next } from './run.js';
import type { SettingRule, SettingRules, Settings } from './settings.js';
import { recordRejection } from './timeline-attempts.js';

/** Emits a `'custom'` event with these fields. `hook` gets it too, and cannot fail the call. */
export type Emit = <Fields extends object = object>(
  name: string,
  fields?: Fields,
  hook?: Hook<CustomPolicyEvent<Fields>>,
) => void;

export interface PolicyDefinition<T = unknown, F = never> extends PolicyOptions {
  /** What sort of policy this is, and its default name. */
  kind: string;
  /**
   * Runs once for each call. `next()` runs the inner policies and the action, any number of times.
   */
  run: <R extends T>(
    next: (options?: NextOptions) => Promise<R>,
    context: Context,
    emit: Emit,
  ) => Awaitable<R | NoInfer<F>>;
  /** What `executeAndCapture` reports as handled. Default: nothing. */
  handle?: Matcher<T>;
  /** The `settings` of `describe()`, and the ones that `reconfigure` may change. */
  settings?: Record<string, unknown>;
  /**
   * Lets `reconfigure` change the policy. It gets the whole new settings, and throws if they are
   * bad. Otherwise it returns the function that applies them, which is called only if every other
   * policy has accepted its changes too. Default: the settings cannot change.
   */
  configure?(settings: Record<string, unknown>): () => void;
  /** Gives the `state` of `describe()`. */
  state?: () => Record<string, unknown>;
}

/** Makes a policy of your own, which wraps, cancels and reports like the built-in ones. */
export function definePolicy<T = unknown, F = never>(
  definition: PolicyDefinition<T, F>,
): Policy<Fixed<T>, Fixed<F>> {
  checkOptions(
    'definePolicy',
    definition,
    {
      kind: STRING,
      name: STRING,
      run: FUNCTION,
      handle: MATCHER,
      settings: OBJECT,
      configure: FUNCTION,
      state: FUNCTION,
    },
    {},
    'kind',
    'run',
  );
  return new CustomPolicy(definition as PolicyDefinition);
}

class CustomPolicy extends PolicyBase implements CustomRunsOwner {
  _queuedRuns = 0;
  readonly #definition: PolicyDefinition;

  constructor(definition: PolicyDefinition) {
    const { kind, name, settings, handle } = definition;
    // `reconfigure` assigns to the settings, and the user's own object may be frozen or shared.
    super(kind, name, definition.configure ? { ...settings } : settings, handle);
    this.#definition = { ...definition };
  }

  override _state(): Record<string, unknown> {
    return this.#definition.state?.() ?? {};
  }

  override _settingRules(): SettingRules {
    const { settings = {} } = this.#definition;
    const fixed = this.#definition.configure ? undefined : 'its definition has no configure';
    const rules = Object.keys(this._settings).map(
      (name) => [name, { ...ruleFor(settings[name]), _fixedBecause: fixed }] as const,
    );
    return Object.fromEntries(rules);
  }

  override _configure(settings: Settings): () => void {
    const apply: unknown = this.#definition.configure?.(settings);
    // An async `configure` is refused below, and its own failure must not also crash the process.
    if (isThenable(apply)) apply.then(undefined, ignore);
    return check(this._kind, 'the result of configure', apply, FUNCTION) as () => void;
  }

  async _run(next: Next, context: CallContext): Promise<unknown> {
    const { _kind: kind } = this;
    const runs = new CustomRuns(this, next, context);
    const emit: Emit = (name, fields, hook) => {
      check(kind, "an event's name", name, STRING);
      if (fields !== undefined) check(kind, "an event's fields", fields, OBJECT);
      if (hook !== undefined) check(kind, "an event's hook", hook, FUNCTION);
      this._emit(context, { ...fields, type: 'custom', name }, hook);
    };
    const run = (): unknown => this.#definition.run(runs._start, context, emit);
    const outcome = await capture(invokeAction(run, context));
    const openResults = runs._finish(outcome);
    if (outcome.threw && !runs._hasPassedOn && isLocalRejection(outcome.error)) {
      recordRejection(context, this.name, outcome.error);
    }
    const value = unwrap(outcome);
    const streaming = context._call._streaming;
    const result = streaming ? await streaming._adoptResult(value, openResults, context) : value;
    // A result that follows nothing but failed runs is a fallback result, which no cache may store.
    if (runs._failed && !runs._succeeded) markFallbackResult(context, result);
    return result;
  }
}

/**
 * A setting that began as one of the library's own objects is changed as it is in a built-in
 * policy.
 */
function ruleFor(value: unknown): SettingRule {
  if (!getProperty(value, '_settings')) return { _takes: 'data' };
  if (hasMethod(value, '_withdraw')) return { _takes: 'budget', _optional: true };
  return isFunction(value) ? { _takes: 'backoff' } : {};
}
