import {
  ANYTHING,
  BOOLEAN,
  checkOptions,
  delay,
  DURATION,
  either,
  FUNCTION,
  ignore,
  isFunction,
  markFallbackResult,
  returned,
  runFallbackAction,
  untilAborted,
  type Action,
  type CallContext,
  type Context,
  type Fixed,
  type Next,
  type Policy,
  type Settings,
} from '../engine/index.js';
import { copyConstant } from '../faults/response-copy.js';
import { ChaosPolicy, chaosRules, type ChaosOptions, type Setting } from './chaos-policy.js';

/** The same values as `unknown`, which in a union would leave a function's parameter untyped. */
// eslint-disable-next-line @typescript-eslint/no-empty-object-type
type Anything = {} | null | undefined;

export interface InjectErrorOptions extends ChaosOptions {
  /** What to throw, or a function that returns it. */
  error: Anything | ((context: Context) => unknown);
}

export interface InjectResultOptions<F = unknown> extends ChaosOptions {
  /** What to return, or a function that makes it. A constant `Response` is copied for each caller. */
  value: Setting<F>;
}

export interface InjectLatencyOptions extends ChaosOptions {
  /** How long to wait before what is inside runs. `Infinity` hangs the call. */
  ms: Setting<number>;
  /** False waits on after an abort, as an action that ignores its signal does. Default: true. */
  cancellable?: boolean;
}

export interface InjectBehaviorOptions extends ChaosOptions {
  /** Awaited before what is inside runs. If it throws, the call fails with that error. */
  action: (context: Context) => unknown;
}

/** Throws an error in place of running what is inside. */
export function injectError(options: InjectErrorOptions): Policy {
  checkOptions('injectError', options, { error: ANYTHING, ...chaosRules() });
  requireOption('injectError', options, 'error');
  return new ErrorPolicy(options);
}

/** Returns a value in place of running what is inside. A cache further out does not store it. */
export function injectResult<F>(
  options: InjectResultOptions<F>,
): Policy<unknown, Fixed<Awaited<F>>> {
  checkOptions('injectResult', options, { value: ANYTHING, ...chaosRules() });
  requireOption('injectResult', options, 'value');
  return new ResultPolicy(options);
}

/** Waits, and then runs what is inside. */
export function injectLatency(options: InjectLatencyOptions): Policy {
  const rules = { ms: either(DURATION, FUNCTION), cancellable: BOOLEAN, ...chaosRules() };
  checkOptions('injectLatency', options, rules, 'ms');
  return new LatencyPolicy(options);
}

/** Does something of your own, such as dropping a connection, and then runs what is inside. */
export function injectBehavior(options: InjectBehaviorOptions): Policy {
  checkOptions('injectBehavior', options, { action: FUNCTION, ...chaosRules() }, 'action');
  return new BehaviorPolicy(options);
}

/** For an option that may be `undefined` but not absent. */
function requireOption(owner: string, options: object, option: string): void {
  if (!(option in options)) throw new TypeError(`${owner}: ${option} must be given`);
}

class ErrorPolicy extends ChaosPolicy {
  readonly #error: unknown;

  constructor(options: InjectErrorOptions) {
    super('injectError', options);
    this.#error = options.error;
  }

  _inject(_next: Next, context: CallContext): Promise<unknown> {
    return this._withSetting('error', this.#error, ANYTHING, context, (error) => {
      this._emitInjection(context, 'error');
      return Promise.reject(error);
    });
  }
}

class ResultPolicy extends ChaosPolicy {
  readonly #value: unknown;

  constructor(options: InjectResultOptions) {
    super('injectResult', options);
    this.#value = options.value;
  }

  async _inject(_next: Next, context: CallContext): Promise<unknown> {
    const given = this.#value;
    const pendingValue = runFallbackAction(
      isFunction(given) ? (given as Action) : () => copyConstant(given),
      context,
    );
    try {
      const value = await untilAborted(context._scope, pendingValue);
      this._emitInjection(context, 'result');
      markFallbackResult(context, value);
      return value;
    } catch (error) {
      pendingValue.then((late) => this._discard(context, returned(late)), ignore);
      throw error;
    }
  }
}

class LatencyPolicy extends ChaosPolicy {
  declare readonly _settings: ChaosPolicy['_settings'] &
    Required<Pick<InjectLatencyOptions, 'ms' | 'cancellable'>>;

  constructor(options: InjectLatencyOptions) {
    const { ms, cancellable = true } = options;
    super('injectLatency', options, { ms, cancellable });
  }

  override _configure(settings: Settings): () => void {
    injectLatency(settings as object as InjectLatencyOptions);
    return ignore;
  }

  _inject(next: Next, context: CallContext): Promise<unknown> {
    return this._withSetting('ms', this._settings.ms, DURATION, context, async (ms) => {
      this._emitInjection(context, 'latency');
      if (ms) await delay(ms, this._settings.cancellable ? context._scope : undefined);
      return next(context);
    });
  }
}

class BehaviorPolicy extends ChaosPolicy {
  readonly #action: InjectBehaviorOptions['action'];

  constructor(options: InjectBehaviorOptions) {
    super('injectBehavior', options);
    this.#action = options.action;
  }

  _inject(next: Next, context: CallContext): Promise<unknown> {
    this._emitInjection(context, 'behavior');
    return this._withSetting('action', this.#action, ANYTHING, context, () => next(context));
  }
}
