import {
  allErrorsExcept,
  check,
  checkOptions,
  CONTEXT,
  failurePredicateOf,
  isLocalRejection,
  IsolatedCircuitError,
  RateLimitRejectedError,
  toCallContext,
  type AcceptedBy,
  type AddedBy,
  type AnyPolicy,
  type CallContext,
  type Context,
  type FailurePredicate,
  type Fixed,
  type Next,
  type Policy,
  type PolicyBase,
  type SettingRules,
  type Settings,
} from '../../engine/index.js';
import { consecutiveFailures } from '../../policies/breaker/trip.js';
import { BUDGET_SETTING } from '../../policies/shared/budget.js';
import { Router } from '../router.js';
import { attemptAround } from './attempt.js';
import { Health, type Observer } from './health.js';
import { Journey, type Host } from './journey.js';
import type { Member } from './member.js';
import { FAILOVER_RULES, type FailoverOptions } from './options.js';
import { Roster } from './roster.js';
import { firstStop } from './route.js';
import { Stopwatch } from './stopwatch.js';
import { seatTargets } from './targets.js';

export interface Failover<Target = unknown, in T = unknown, out F = never> extends Policy<T, F> {
  /** The target that this attempt is to use. */
  targetOf(context: Context): Target;
  /** Replaces the list. Targets that stay keep their health and policy, and calls in flight finish. */
  setTargets(targets: readonly Target[]): void;
}

/** Sends each call to a healthy target, and after a fault to another. */
export function failover<Target, T = unknown, P extends AnyPolicy = Policy>(
  options: FailoverOptions<Target, T, P>,
): Failover<Target, Fixed<T> & AcceptedBy<P>, AddedBy<P>>;
export function failover(options: Options): Failover {
  checkOptions('failover', options, FAILOVER_RULES);
  if (options.weight && (options.pick ?? 'ordered') === 'ordered') {
    throw new TypeError("failover: weight needs pick: 'weighted' or 'fastest'");
  }
  return new FailoverPolicy(options);
}

type Options = FailoverOptions<unknown, unknown, AnyPolicy>;

class FailoverPolicy extends Router implements Failover, Host {
  declare readonly _settings: Host['_settings'];
  override readonly _failurePredicate: FailurePredicate;
  readonly _roster: Roster;
  readonly _stopwatch: Stopwatch;
  readonly _options: Omit<Options, 'targets'>;

  readonly #observer: Observer = {
    _onChange: () => this._roster._invalidate(),
    _onFault: (context, outcome) => {
      const attempt = attemptAround(context, this);
      if (attempt) attempt._fault = outcome;
    },
  };

  constructor({ targets, ...options }: Options) {
    const { pick = 'ordered', trip = consecutiveFailures(), breakMs = 5_000, budget } = options;
    super('failover', options.name, { pick, trip, breakMs, budget });
    this._failurePredicate = failurePredicateOf(options.handle, allErrorsExcept(isLocalRejection));
    this._options = options;
    this._roster = new Roster(this._settings);
    this._stopwatch = new Stopwatch(this._settings);
    this.setTargets(targets);
  }

  targetOf(context: Context): unknown {
    const attempt = attemptAround(
      toCallContext(check('targetOf', 'the context', context, CONTEXT)),
      this,
    );
    if (attempt) return attempt._target;
    throw new TypeError(
      `${this.name}: targetOf needs the context of an action that runs inside it`,
    );
  }

  setTargets(targets: readonly unknown[]): void {
    const leaving = new Set(this._roster._members);
    const makeHealth = (): Health =>
      new Health(this._settings, this._failurePredicate, this.#observer);
    const seats = seatTargets(targets, this._options, this._roster._members, makeHealth);
    this._roster._members = seats.map(({ _member: member, ...place }) => {
      Object.assign(member._health, {
        name: `${this.name}:${place._name}`,
        _targetName: place._name,
      });
      if (!leaving.delete(member)) member._policies().forEach((inner) => this._attachInner(inner));
      return Object.assign(member, place);
    });
    for (const member of leaving) member._policies().forEach((inner) => this._detachInner(inner));
    this._roster._invalidate();
  }

  override _inner(): readonly PolicyBase[] {
    return this._roster._members.flatMap((member) => member._policies());
  }

  override _keys(): readonly string[] {
    return this._roster._members.flatMap((member) => member._policies().map(() => member._name));
  }

  override _failurePredicateFor(): FailurePredicate {
    return this._failurePredicate;
  }

  override _state(): Record<string, unknown> {
    const describe = (member: Member): object => ({
      name: member._name,
      state: member._health.state,
      active: member._active,
      served: member._served,
      ...(member._latency._ms > 0 && { latencyMs: member._latency._ms }),
    });
    return { targets: this._roster._members.map(describe) };
  }

  override _settingRules(): SettingRules {
    return { breakMs: { _takes: 'backoff' }, budget: BUDGET_SETTING };
  }

  override _configure(settings: Settings, changes: Settings): () => void {
    failover({ ...settings, targets: [0] });
    return () => this.#passOnToBreakers(changes);
  }

  /** A target's breaker can also be changed under its own name, so only what changed is passed on. */
  #passOnToBreakers(changes: Settings): void {
    const { trip, breakMs } = this._settings;
    for (const { _health: health } of this._roster._members) {
      if ('trip' in changes) health._settings.trip = trip;
      if ('breakMs' in changes) health._settings.breakMs = breakMs;
      health._applySettings();
    }
    this._roster._invalidate();
  }

  _run(next: Next, context: CallContext): Promise<unknown> {
    const member = firstStop(context, this, this._roster);
    if (!member) return this.#refuse(context);
    this._settings.budget?._deposit(context);
    return new Journey(this, next, context)._visit(member);
  }

  #refuse(context: CallContext): Promise<never> {
    const retryAfterMs = this._roster._restMs();
    if (retryAfterMs === Infinity) {
      return this._reject(context, {
        _errorClass: IsolatedCircuitError,
        _reason: 'every target is isolated',
      });
    }
    // Not a BrokenCircuitError, which a retry would give up on: this wait was asked for, and ends.
    return this._reject(context, {
      _errorClass: RateLimitRejectedError,
      _reason: `every target has asked for a wait or is isolated, for another ${retryAfterMs} ms`,
      _details: { retryAfterMs },
    });
  }
}
