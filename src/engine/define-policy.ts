import type { CallContext } from './call.js';
import { CancelScope, fromSignal } from './cancellation.js';
import type { Context } from './context.js';
import { dependsOn, isResponse, unreadStreamOf } from './disposable-results.js';
import type { CustomPolicyEvent, Hook } from './events.js';
import { markFallbackResult } from './fallback-marker.js';
import { MATCHER, type Matcher } from './matcher.js';
import { notify } from './notify.js';
import {
  check,
  checkOptions,
  FUNCTION,
  OBJECT,
  SIGNAL,
  STRING,
  type PolicyOptions,
} from './options.js';
import {
  capture,
  errorOrValue,
  returned,
  thrown,
  unwrap,
  type Awaitable,
  type Outcome,
} from './outcome.js';
import { PolicyBase } from './policy-base.js';
import type { Fixed, Policy } from './policy.js';
import { closeScopeAfter, invokeAction, onRunEnd, type Next } from './run.js';

export interface NextOptions {
  /** Also cancels this run. */
  signal?: AbortSignal;
  /** Hears once that this run is over: as it settles or, under a stream, when the stream ends. */
  onEnd?: (outcome: Outcome) => unknown;
}

/** Emits a `'custom'` event with these fields. `hook` gets it too, and only watches. */
export type Emit = <Fields extends object = object>(
  name: string,
  fields?: Fields,
  hook?: Hook<CustomPolicyEvent<Fields>>,
) => void;

export interface PolicyDefinition<T = unknown, F = never> extends PolicyOptions {
  /** What sort of policy this is, and its default name. */
  kind: string;
  /** The policy's rule, run once for each call. `next()` runs what is inside, any number of times. */
  run: <R extends T>(
    next: (options?: NextOptions) => Promise<R>,
    context: Context,
    emit: Emit,
  ) => Awaitable<R | NoInfer<F>>;
  /** What `executeAndCapture` reports as handled. Default: nothing. */
  handle?: Matcher<T>;
  /** The `settings` of `describe()`. */
  settings?: Record<string, unknown>;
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
      state: FUNCTION,
    },
    'kind',
    'run',
  );
  return new CustomPolicy(definition as PolicyDefinition);
}

class CustomPolicy extends PolicyBase {
  override readonly _isCustom = true;
  readonly #definition: PolicyDefinition;

  constructor(definition: PolicyDefinition) {
    const { kind, name, settings, handle } = definition;
    super(kind, name, settings, handle);
    this.#definition = { ...definition };
  }

  override _state(): Record<string, unknown> {
    return this.#definition.state?.() ?? {};
  }

  async _run(next: Next, context: CallContext): Promise<unknown> {
    const { _kind: kind } = this;
    const runs = new Runs(this, next, context);
    const emit: Emit = (name, fields, hook) => {
      check(kind, "an event's name", name, STRING);
      if (fields !== undefined) check(kind, "an event's fields", fields, OBJECT);
      if (hook !== undefined) check(kind, "an event's hook", hook, FUNCTION);
      this._emit(context, { ...fields, type: 'custom', name }, hook);
    };
    const run = (): unknown => this.#definition.run(runs._start, context, emit);
    const outcome = await capture(invokeAction(run, context));
    const liveResults = runs._finish(outcome);
    const value = unwrap(outcome);
    const streaming = context._call._streaming;
    const result = streaming ? await streaming._adoptResult(value, liveResults, context) : value;
    // An answer made up after nothing but failures is a fallback's, which a cache must not store.
    if (runs._failed && !runs._succeeded) markFallbackResult(context, result);
    return result;
  }
}

/** Calls a user's `onEnd`. Apart from its caller, so that an open stream holds nothing else. */
const notifying =
  (hook: Hook<Outcome>) =>
  (outcome: Outcome): void =>
    notify(hook, outcome);

/** The runs that a custom policy starts for one call. */
class Runs {
  _failed = 0;
  _succeeded = 0;
  #started = 0;
  /** The runs that ended with something live, until it is known what the policy made of them. */
  #live: Outcome[] = [];
  #outcome: Outcome | undefined;

  constructor(
    readonly _policy: PolicyBase,
    readonly _next: Next,
    readonly _context: CallContext,
  ) {}

  /** The `next` that the policy gets. */
  readonly _start = (options: NextOptions = {}): Promise<unknown> => {
    const context = this._context;
    checkOptions(`${this._policy._kind}: next`, options, { signal: SIGNAL, onEnd: FUNCTION });
    const { signal, onEnd } = options;
    let scope: CancelScope | undefined;
    if (signal) {
      scope = new CancelScope(context._scope);
      scope._link(fromSignal(signal));
    }
    let running = this._next(context._derive(scope, context.attempt + this.#started++));
    if (scope) running = closeScopeAfter(scope, context, running);
    if (onEnd) running = onRunEnd(running, context, notifying(onEnd));
    // This also handles a failure that the policy never looks at.
    running.then(
      (value) => this.#onSettled(returned(value)),
      (error: unknown) => this.#onSettled(thrown(error)),
    );
    return running;
  };

  /** Releases what the policy's outcome does not use. Gives the live results that it may use. */
  _finish(outcome: Outcome): unknown[] {
    const live = this.#live;
    this.#outcome = outcome;
    this.#live = [];
    const chosen = outcome.threw || live.some((run) => dependsOn(outcome, run));
    const results = [];
    for (const run of live) {
      // A result of the policy's own making may read a stream later, as a generator does.
      const mayBeRead = !chosen && !run.threw && !isResponse(run.value);
      if (mayBeRead || !this.#releaseUnused(run, outcome)) results.push(errorOrValue(run));
    }
    return results;
  }

  #onSettled(run: Outcome): void {
    if (run.threw) this._failed++;
    else this._succeeded++;
    // Of other results there is no telling whether the policy made use of them.
    if (!unreadStreamOf(run)) return;
    if (this.#outcome) this.#releaseUnused(run, this.#outcome);
    else this.#live.push(run);
  }

  #releaseUnused(run: Outcome, kept: Outcome): boolean {
    const isRead = (unreadStreamOf(run) as Partial<ReadableStream>).locked;
    if (isRead || dependsOn(kept, run)) return false;
    this._policy._discard(this._context, run);
    return true;
  }
}
