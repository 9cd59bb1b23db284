import {
  CALLBACK,
  checkOptions,
  DURATION,
  either,
  FUNCTION,
  ignore,
  oneOf,
  PolicyBase,
  resolveOption,
  shorthand,
  STRING,
  TimedRun,
  type CallContext,
  type Context,
  type Hook,
  type Next,
  type Policy,
  type PolicyOptions,
  type Settings,
  type TimeoutEvent,
} from '../engine/index.js';

export interface TimeoutOptions extends PolicyOptions {
  /** The time limit for everything inside this policy. */
  ms: number | ((context: Context) => number);
  /**
   * Both abort the action's signal. `'pessimistic'` rejects on time whatever the action does;
   * `'optimistic'` waits for it, and returns a late success. Default: `'pessimistic'`.
   */
  strategy?: 'pessimistic' | 'optimistic';
  /** Called when the time is up. */
  onTimeout?: Hook<TimeoutEvent>;
}

/**
 * Limits how long a call may take, and rejects with a `TimeoutRejectedError` when the time is up.
 */
export function timeout(options: number | TimeoutOptions): Policy;
export function timeout(options: number | TimeoutOptions, ...extra: unknown[]): Policy {
  return new TimeoutPolicy(shorthand('timeout', 'ms', options, extra));
}

/** Starts a `TimedRun` for each call. engine/timed-run.ts explains how one works. */
export class TimeoutPolicy extends PolicyBase {
  declare readonly _settings: Required<Pick<TimeoutOptions, 'ms' | 'strategy'>>;
  readonly _onTimeout: TimeoutOptions['onTimeout'];

  constructor(options: TimeoutOptions) {
    checkOptions(
      'timeout',
      options,
      {
        name: STRING,
        ms: either(DURATION, CALLBACK),
        strategy: oneOf('pessimistic', 'optimistic'),
        onTimeout: FUNCTION,
      },
      { ms: /^(timeout|duration|milliseconds)(Ms|Generator)?$/i },
      'ms',
    );
    const { ms, strategy = 'pessimistic' } = options;
    super('timeout', options.name, { ms, strategy });
    this._onTimeout = options.onTimeout;
  }

  override _configure(settings: Settings): () => void {
    // Called only for its checks.
    timeout(settings as object as TimeoutOptions);
    return ignore;
  }

  _run(next: Next, context: CallContext): Promise<unknown> {
    const { ms, strategy } = this._settings;
    const limitMs = resolveOption('timeout', 'ms', ms, context, DURATION);
    return this._newRun(context, limitMs, strategy === 'pessimistic')._start(next);
  }

  protected _newRun(context: CallContext, ms: number, pessimistic: boolean): TimedRun {
    return new TimedRun(this, context, ms, pessimistic);
  }
}
