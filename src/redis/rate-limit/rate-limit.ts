import {
  COUNT,
  resolveOption,
  resumeAfterWait,
  type CallContext,
  type Next,
  type Policy,
  type PolicyDescription,
  type Rejection,
  type SettingRules,
  type Settings,
} from '../../engine/index.js';
import {
  RateLimitPolicy,
  rateLimitRules,
  type RateLimitOptions,
} from '../../policies/rate-limit/rate-limit.js';
import { runCharged } from '../../policies/rate-limit/settle.js';
import { RedisConnection } from '../connection.js';
import { keysFor } from '../keys.js';
import {
  checkRedisOptions,
  optionsAfterChange,
  outageSettings,
  PART_OF_KEY,
  redisSettings,
  SHARED_LIMIT_SETTINGS,
  sharedLimitRules,
  withLocalLimit,
  type RedisOptions,
} from '../options.js';
import { Ledger, type LedgerSettings } from './ledger.js';
import { Line, type Verdict } from './line.js';

export interface SharedRateLimitOptions extends RateLimitOptions, RedisOptions {
  /** Limiters with the same name, prefix and algorithm share one quota. */
  name: string;
  /** What calls meet while Redis is down: a limit per instance, none, or refusal. Default: `'local'`. */
  whenDown?: 'local' | 'allow' | 'reject';
  /** This instance's `limit` under `whenDown: 'local'`; `burst` scales with it. Default: `limit`. */
  localLimit?: number;
}

const KIND = 'sharedRateLimit';

/** A rate limit whose quota is shared, through Redis, by every instance that uses its name. */
export function sharedRateLimit(options: SharedRateLimitOptions): Policy {
  const rules = { ...rateLimitRules(), ...sharedLimitRules() };
  checkRedisOptions(KIND, options, rules, 'name', 'limit', 'perMs');
  return new SharedRateLimitPolicy(options);
}

class SharedRateLimitPolicy extends RateLimitPolicy {
  readonly #connection: RedisConnection;
  readonly #line: Line;

  constructor(options: SharedRateLimitOptions) {
    super(KIND, options);
    const settings = Object.assign(
      this._settings,
      redisSettings(options),
      outageSettings(KIND, options),
    );
    const keys = keysFor(settings.prefix, settings.algorithm, options.name);
    this.#connection = new RedisConnection(options.redis, settings, this);
    this.#line = new Line(settings, new Ledger(this.#connection, keys, settings));
  }

  override describe(): PolicyDescription {
    return withLocalLimit(super.describe());
  }

  override _state(): Record<string, unknown> {
    const { _ledger: ledger, _queue: queue } = this.#line;
    const redis = this.#connection._outage ? 'down' : 'up';
    return { available: ledger._available, queued: queue._size, redis };
  }

  override _settingRules(): SettingRules {
    return { ...super._settingRules(), ...SHARED_LIMIT_SETTINGS, algorithm: PART_OF_KEY };
  }

  override _configure(settings: Settings): () => void {
    const given = { ...this._asOptions(settings) };
    const options = optionsAfterChange(this, this.#connection, given);
    sharedRateLimit(options as SharedRateLimitOptions);
    const previous = { ...this._settings };
    return () => {
      this._applySettings(previous);
      this.#line._ledger._retune(previous as LedgerSettings);
      this.#line._retune();
    };
  }

  override _run(next: Next, context: CallContext): Promise<unknown> {
    const cost = resolveOption(KIND, 'cost', this._settings.cost, context, COUNT);
    if (this._settings.observeOnly) return this.#observe(next, context, cost);
    const known = this.#verdictWithoutAsking(cost);
    if (known) return this.#follow(known, next, context, cost);
    return this.#line
      ._join(context, cost, false)
      .then((verdict) =>
        this.#follow(verdict, (inner) => resumeAfterWait(next, inner), context, cost),
      );
  }

  #verdictWithoutAsking(cost: number): Verdict | undefined {
    const { limit, burst = limit } = this._settings;
    if (cost > burst) return { _retryAfterMs: Infinity };
    return cost ? undefined : { _start: { _at: -Infinity } };
  }

  #follow(verdict: Verdict, run: Next, context: CallContext, cost: number): Promise<unknown> {
    const refusal = this.#refusalIn(verdict, cost);
    if (refusal) return this._reject(context, refusal);
    return runCharged(this, run, context, cost, (change) => this.#line._correct(verdict, change));
  }

  /** Runs the call at once, and asks beside it what would have become of it. */
  #observe(next: Next, context: CallContext, cost: number): Promise<unknown> {
    const asked = this.#verdictWithoutAsking(cost) ?? this.#line._join(context, cost, true);
    const judged = Promise.resolve(asked).then((verdict) => {
      const refusal = this.#refusalIn(verdict, cost);
      if (refusal) this._reportRejection(context, refusal);
      return refusal ? undefined : verdict;
    });
    return runCharged(this, next, context, cost, (change) => {
      void judged.then((verdict) => verdict && this.#line._correct(verdict, change));
    });
  }

  #refusalIn(verdict: Verdict, cost: number): Rejection | undefined {
    if ('_retryAfterMs' in verdict) {
      return this._refusal(cost, verdict._retryAfterMs, verdict._dropped);
    }
    const blind = '_start' in verdict && verdict._start._blind;
    return blind
      ? { ...this._refusal(cost, 0), ...this.#connection._outageRejection() }
      : undefined;
  }
}
