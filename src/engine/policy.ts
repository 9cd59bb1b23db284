import type { Context, ExecuteOptions } from './context.js';
import type { PolicyEvent } from './events.js';
import type { Awaitable } from './outcome.js';

/** What `executeAndCapture` gives in place of returning or throwing. */
export type CaptureResult<T> = { readonly context: Context } & (
  | { readonly ok: true; readonly value: T }
  | { readonly ok: false; readonly fault: 'handled-result'; readonly value: T }
  | {
      readonly ok: false;
      readonly fault: 'handled-error' | 'unhandled-error' | 'cancelled';
      readonly error: unknown;
    }
);

/**
 * The same type as `T`, for use in a factory's return type. It makes TypeScript infer `T` from the
 * arguments alone, never from where the policy is used. `NoInfer` does that too, but then shows in
 * the result, as in `Row[] | NoInfer<never[]>`.
 */
export type Fixed<T> = [T][T extends unknown ? 0 : never];

/** A policy as plain data. */
export interface PolicyDescription {
  /** The name of the function that made the policy, such as `'circuitBreaker'`. */
  kind: string;
  name: string;
  /** Its options, defaults included. One given as a function appears as `'function'`. */
  settings: Record<string, unknown>;
  /** Its live state. Empty if it has none. */
  state: Record<string, unknown>;
  /** The policies inside it, outermost first. */
  policies: PolicyDescription[];
  /**
   * In a standard policy's partitions: the policy that each new key gets, such as an origin's
   * bulkhead and breaker. It has settings but no state, and is there before any call.
   */
  template?: PolicyDescription;
}

/**
 * TypeScript compares two `Policy` types by their type arguments, and would say only that `null` is
 * not `never`. If `F` has no `out` and occurs in a rest parameter that is not an array, it goes on to
 * compare the members, and prints the first that differs.
 */
interface ShowHint<F> {
  method(...rest: [] | F[]): void;
}

/**
 * Runs actions under some rule. `T` is the type of result that its matchers accept. `F` is what it
 * may return in place of the action's result, such as a fallback value.
 */
export interface Policy<in T = unknown, F = never> {
  /**
   * For the compiler only; never set. Without it, an assignment could drop `F` in silence. It is the
   * first member, so that the error for such an assignment shows its hint.
   */
  readonly '~types'?: (
    result: T,
    hint?: 'to accept a fallback, write Policy<Result, FallbackValue>',
    _?: ShowHint<F>,
  ) => F;

  readonly name: string;

  /** Runs the action through the policy. The action's error is passed on as the same object. */
  execute<R extends T>(
    action: (context: Context) => Awaitable<R>,
    options?: ExecuteOptions,
  ): Promise<R | F>;

  /** Like `execute`, but never rejects. */
  executeAndCapture<R extends T>(
    action: (context: Context) => Awaitable<R>,
    options?: ExecuteOptions,
  ): Promise<CaptureResult<R | F>>;

  /** Makes a function with the same parameters and `this`, which runs `fn` through the policy. */
  decorate<Args extends unknown[], R extends T, This = unknown>(
    fn: (this: This, ...args: Args) => Awaitable<R>,
    optionsFromArgs?: NoInfer<(this: This, ...args: Args) => ExecuteOptions | undefined>,
  ): (this: This, ...args: Args) => Promise<R | F>;

  /** Like `decorate`, for an `fn` that takes the context before its own parameters. */
  decorateWithContext<Args extends unknown[], R extends T, This = unknown>(
    fn: (this: This, context: Context, ...args: Args) => Awaitable<R>,
    optionsFromArgs?: NoInfer<(this: This, ...args: Args) => ExecuteOptions | undefined>,
  ): (this: This, ...args: Args) => Promise<R | F>;

  /** The same as `wrap(this, inner)`. */
  // Both signatures have the same type parameters. Otherwise a hand-written fake whose `wrap` takes
  // one policy would not compile.
  // eslint-disable-next-line @typescript-eslint/no-unnecessary-type-parameters, @typescript-eslint/no-unused-vars
  wrap<InnerT = unknown, InnerF = never, More extends readonly AnyPolicy[] = []>(
    inner: Policy<InnerT, InnerF>,
  ): PolicyWrap<T & Fixed<InnerT>, F | Fixed<InnerF>>;
  /** The same as `wrap(this, inner, ...more)`. */
  wrap<InnerT = unknown, InnerF = never, More extends readonly AnyPolicy[] = []>(
    inner: Policy<InnerT, InnerF>,
    ...more: More
  ): PolicyWrap<
    T & Fixed<InnerT> & AcceptedBy<More[number]>,
    F | Fixed<InnerF> | AddedBy<More[number]>
  >;

  /** Listens to the policy's events. Returns the function that unsubscribes. */
  subscribe(listener: (event: PolicyEvent) => unknown): () => void;

  describe(): PolicyDescription;
}

/** Any policy, whatever results it accepts or returns. */
export type AnyPolicy = Policy<never, unknown>;

/** Policies nested into one. */
export interface PolicyWrap<in T = unknown, F = never> extends Policy<T, F> {
  /** Outermost first. */
  readonly policies: readonly AnyPolicy[];
}

/** The type of result that all of the policies in the union `P` accept. */
export type AcceptedBy<P extends AnyPolicy> = [P] extends [never]
  ? unknown
  : NonNullable<P['~types']> extends (result: infer T) => unknown
    ? T
    : never;

/** What any of the policies in the union `P` may return in place of the action's result. */
export type AddedBy<P extends AnyPolicy> = ReturnType<NonNullable<P['~types']>>;
