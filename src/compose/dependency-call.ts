import {
  checkOptions,
  createRootContext,
  DURATION,
  errorOrValue,
  FUNCTION,
  getAttribute,
  isFallbackResult,
  now,
  onRunEnd,
  POLICY,
  setAttribute,
  STRING,
  toCallContext,
  Wrap,
  type AnyPolicy,
  type Awaitable,
  type CallAttribute,
  type CallContext,
  type Context,
  type ExecuteOptions,
  type Fixed,
  type Next,
  type Policy,
} from '../engine/index.js';
import { fallback } from '../policies/fallback.js';
import { timeout } from '../policies/timeout.js';

export interface DependencyCallOptions<Request, Result, F = never, PolicyF = never> {
  /** Names the call in events and metrics, and is its default `operationKey`. */
  name: string;
  /** The call itself. */
  execute: (request: Request, context: Context) => Awaitable<Result>;
  /**
   * Gives the result when the call throws or times out. If it throws too, the call fails with its
   * error. Default: none.
   */
  fallback?: (failure: {
    request: NoInfer<Request>;
    error: unknown;
    context: Context;
  }) => Awaitable<F>;
  /** Runs inside the timeout: retries, a breaker and so on. Default: none. */
  policy?: Policy<NoInfer<Result>, PolicyF>;
  /**
   * The time limit on `policy` and all its attempts together. When it runs out, the call does not
   * wait for `execute` to stop. Default: 5,000.
   */
  timeoutMs?: number;
}

export interface DependencyCall<in Request, out Result> {
  (request: Request, options?: ExecuteOptions): Promise<Result>;
  readonly name: string;
  /** All of the call's policies as one, to subscribe to or describe. */
  readonly policy: AnyPolicy;
}

/** The request that a dependency call was given, kept for its fallback. */
const REQUEST: CallAttribute<unknown> = 'dependencyRequest';

/** A named call to a dependency: a fallback, around a timeout, around your policy. */
export function dependencyCall<Request = void, Result = unknown, F = never, PolicyF = never>(
  options: DependencyCallOptions<Request, Result, F, PolicyF>,
): DependencyCall<Request, Result | Fixed<F | PolicyF>> {
  checkOptions(
    'dependencyCall',
    options,
    { name: STRING, execute: FUNCTION, fallback: FUNCTION, policy: POLICY, timeoutMs: DURATION },
    {},
    'name',
    'execute',
  );
  const { name, execute, fallback: fallbackAction, timeoutMs = 5_000 } = options;
  const layers = [
    fallbackAction &&
      fallback({
        action: ({ outcome, context }) => {
          const request = getAttribute(toCallContext(context), REQUEST) as Request;
          return fallbackAction({ request, error: errorOrValue(outcome), context });
        },
      }),
    timeout({ name, ms: timeoutMs }),
    options.policy,
  ];
  const policy = new DependencyPolicy(layers.filter(Boolean), name, 'dependencyCall');
  const call = async (request: Request, callOptions?: ExecuteOptions): Promise<Result> => {
    const context = createRootContext(callOptions);
    setAttribute(context, REQUEST, request);
    context._call._operationKey ??= name;
    return await policy._execute((inner) => execute(request, inner), context);
  };
  Object.defineProperty(call, 'name', { value: name });
  return Object.assign(call, { policy });
}

/** A wrap that reports how each call ended. */
class DependencyPolicy extends Wrap {
  override _run(next: Next, outer: CallContext): Promise<unknown> {
    const startedAt = now();
    // A context of its own, so that only fallback results from inside this run affect the status.
    const context = outer._derive();
    return onRunEnd(super._run(next, context), context, (outcome) => {
      const failure = context._scope?.aborted ? 'cancelled' : 'failed';
      const success = isFallbackResult(context) ? 'fallback' : 'succeeded';
      this._emit(context._deriveInside(this), {
        type: 'dependency-call',
        status: outcome.threw ? failure : success,
        durationMs: now() - startedAt,
        outcome,
      });
    });
  }
}
