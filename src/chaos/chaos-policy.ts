import {
  BOOLEAN,
  check,
  checkOptions,
  either,
  FRACTION,
  FUNCTION,
  ignore,
  isFunction,
  isThenable,
  PolicyBase,
  STRING,
  untilAborted,
  type Awaitable,
  type CallContext,
  type Context,
  type Hook,
  type InjectEvent,
  type Next,
  type PolicyOptions,
  type Rule,
  type Rules,
  type Settings,
} from '../engine/index.js';

/** A constant, or a function that is called each time the value is needed, and may be async. */
export type Setting<T> = T | ((context: Context) => Awaitable<T>);

/** The options that every chaos policy takes. */
export interface ChaosOptions extends PolicyOptions {
  /** Whether to inject at all. While false, nothing else is evaluated. Default: true. */
  enabled?: Setting<boolean>;
  /** The share of calls that get the fault, from 0 to 1. Default: 1. */
  rate?: Setting<number>;
  /**
   * Returns a number from 0 to 1. The fault is injected if that is below `rate`. Default:
   * `Math.random`.
   */
  random?: () => number;
  /** Called just before a fault is injected. */
  onInject?: Hook<InjectEvent>;
}

export const chaosRules = (): Rules<ChaosOptions> => ({
  name: STRING,
  enabled: either(BOOLEAN, FUNCTION),
  rate: either(FRACTION, FUNCTION),
  random: FUNCTION,
  onInject: FUNCTION,
});

/** Decides which calls get a fault. A subclass injects it. */
export abstract class ChaosPolicy extends PolicyBase {
  declare readonly _settings: Required<Pick<ChaosOptions, 'enabled' | 'rate'>>;
  readonly #random: ChaosOptions['random'];
  readonly #onInject: ChaosOptions['onInject'];

  constructor(kind: string, options: ChaosOptions, settings?: object) {
    const { name, enabled = true, rate = 1 } = options;
    super(kind, name, { enabled, rate, ...settings });
    this.#random = options.random;
    this.#onInject = options.onInject;
  }

  abstract _inject(next: Next, context: CallContext): Promise<unknown>;

  override _configure(settings: Settings): () => void {
    checkOptions(this._kind, settings as ChaosOptions, chaosRules());
    return ignore;
  }

  _run(next: Next, context: CallContext): Promise<unknown> {
    const { enabled, rate } = this._settings;
    return this._withSetting('enabled', enabled, BOOLEAN, context, (on) =>
      on
        ? this._withSetting('rate', rate, FRACTION, context, (share) =>
            this.#shouldInject(share) ? this._inject(next, context) : next(context),
          )
        : next(context),
    );
  }

  #shouldInject(rate: number): boolean {
    if (rate === 0 || rate === 1) return rate === 1;
    const random = this.#random ?? Math.random;
    return check(this._kind, 'the result of random', random(), FRACTION) < rate;
  }

  /**
   * Resolves a setting and passes its value to `use`. What a function returns is checked against
   * `rule`. Unless the function is async, `use` runs synchronously, so the action starts no later
   * than it would without this policy.
   */
  _withSetting<T>(
    option: string,
    setting: Setting<T>,
    rule: Rule,
    context: CallContext,
    use: (value: T) => Promise<unknown>,
  ): Promise<unknown> {
    if (!isFunction(setting)) return use(setting);
    const proceed = (value: unknown): Promise<unknown> => {
      context._throwIfAborted();
      return use(check(this._kind, `the result of ${option}`, value as T, rule));
    };
    const given = (setting as (context: Context) => unknown)(context);
    return isThenable(given)
      ? Promise.resolve(untilAborted(context._scope, given)).then(proceed)
      : proceed(given);
  }

  /**
   * Emits the `inject` event. If a listener cancels the call, this throws, and nothing is injected.
   */
  _emitInjection(context: CallContext, fault: InjectEvent['fault']): void {
    this._emit(context, { type: 'inject', fault }, this.#onInject);
    context._throwIfAborted();
  }
}
