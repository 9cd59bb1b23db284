import {
  now,
  reportOnce,
  resumeAfterWait,
  type CallContext,
  type Fixed,
  type Next,
  type Outcome,
  type SettingRules,
  type Settings,
} from '../../engine/index.js';
import {
  BREAKER_RULES,
  BreakerPolicy,
  type CircuitBreaker,
  type CircuitBreakerOptions,
} from '../../policies/breaker/breaker.js';
import type { CircuitPermit } from '../../policies/breaker/circuit.js';
import type { Classification } from '../../policies/shared/outcome-recorder.js';
import { RedisConnection, waitForRedis } from '../connection.js';
import { keysFor } from '../keys.js';
import {
  checkRedisOptions,
  NAME,
  optionsAfterChange,
  PART_OF_KEY,
  redisSettings,
  type RedisOptions,
} from '../options.js';
import type { Witness } from './batch.js';
import { Fleet, type News } from './fleet.js';
import { Probes, type Prober } from './probes.js';
import type { Reply } from './protocol.js';
import { callsForBreak } from './verdict.js';

export interface SharedCircuitBreakerOptions<T = unknown>
  extends CircuitBreakerOptions<T>, RedisOptions {
  /** Breakers with the same name and prefix share one circuit. */
  name: string;
}

/** Each method resolves to whether Redis answered, and never rejects. */
export interface SharedCircuitBreaker<in T = unknown> extends Omit<
  CircuitBreaker<T>,
  'isolate' | 'reset'
> {
  /** Holds the circuit open until `reset()`: here at once, then everywhere. */
  isolate(): Promise<boolean>;
  /** Closes the circuit and forgets past failures: here at once, then everywhere. */
  reset(): Promise<boolean>;
  /** Sends this instance's counts and brings `state` up to date, which calls do by themselves. */
  sync(): Promise<boolean>;
}

const KIND = 'sharedCircuitBreaker';

/** How long after a reported success another may still be waiting in some instance's batch. */
const SETTLE_MS = 400;

const isProbe = (ticket: CircuitPermit): boolean => ticket._overdueAt !== undefined;

/** A circuit breaker whose circuit is shared, through Redis, by every instance that uses its name. */
export function sharedCircuitBreaker<T = unknown>(
  options: SharedCircuitBreakerOptions<T>,
): SharedCircuitBreaker<Fixed<T>> {
  const untyped = options as SharedCircuitBreakerOptions;
  checkRedisOptions(KIND, untyped, { ...BREAKER_RULES, name: NAME }, 'name');
  return new SharedBreakerPolicy(untyped);
}

/** A local breaker that decides every call, tells the fleet what it sees, and follows the fleet. */
class SharedBreakerPolicy extends BreakerPolicy implements SharedCircuitBreaker, Prober {
  readonly #connection: RedisConnection;
  readonly #fleet: Fleet;
  readonly #probes: Probes;
  /** Kept while the fleet's counts may yet call for a break. */
  #witness: Witness | undefined;
  /** The tickets of calls that have been admitted again, and are counted under a new one. */
  readonly #replaced = new WeakSet<CircuitPermit>();
  /** How often this instance has taken on a state that the fleet was in. */
  #adoptions = 0;

  constructor(options: SharedCircuitBreakerOptions) {
    super(KIND, options);
    const settings = Object.assign(this._settings, redisSettings(options));
    const keys = keysFor(settings.prefix, 'circuit', options.name);
    this.#connection = new RedisConnection(options.redis, settings, this);
    this.#fleet = new Fleet(this.#connection, keys, this._circuit, (news) => this.#follow(news));
    this.#probes = new Probes(this, this.#fleet);
  }

  get #byRate(): boolean {
    return this._settings.trip.kind === 'failureRate';
  }

  // eslint-disable-next-line @typescript-eslint/no-misused-promises -- it never rejects
  override isolate(): Promise<boolean> {
    const delivered = this.#fleet._command('isolated');
    super.isolate();
    return delivered;
  }

  // eslint-disable-next-line @typescript-eslint/no-misused-promises -- it never rejects
  override reset(): Promise<boolean> {
    const delivered = this.#fleet._command('closed');
    this.#witness = undefined;
    super.reset();
    return delivered;
  }

  sync(): Promise<boolean> {
    return this.#fleet._sync();
  }

  override _state(): Record<string, unknown> {
    return { state: this.state, redis: this.#connection._outage ? 'down' : 'up' };
  }

  override _settingRules(): SettingRules {
    return { ...super._settingRules(), prefix: PART_OF_KEY };
  }

  override _configure(settings: Settings): () => void {
    const options = optionsAfterChange(this, this.#connection, settings);
    sharedCircuitBreaker(options as SharedCircuitBreakerOptions);
    return () => this._applySettings();
  }

  /** A call that has waited needs news of the fleet as much as one that has just come. */
  override _isPermitValid(ticket: CircuitPermit): boolean {
    if (!super._isPermitValid(ticket)) return false;
    if (isProbe(ticket) || !this.#fleet._pacer._beforeCall()) return true;
    this.#replaced.add(ticket);
    return false;
  }

  override _run(next: Next, context: CallContext): Promise<unknown> {
    const learning = this.#fleet._pacer._beforeCall();
    const admit: Next = (inner) => this._admit(next, inner);
    if (!learning) return admit(context);
    if (!this._settings.observeOnly) {
      return waitForRedis(context, learning).then(() => resumeAfterWait(admit, context));
    }
    if (this.state === 'closed') {
      const before = this.#adoptions;
      void learning.then(() => {
        const refuses = this.state === 'open' || this.state === 'isolated';
        if (refuses && this.#adoptions > before) this._reportLate(context);
      });
    }
    return admit(context);
  }

  override _runAdmitted(next: Next, context: CallContext, ticket: CircuitPermit): Promise<unknown> {
    // A closed circuit gives all its calls one ticket, and `#replaced` must tell them apart.
    return super._runAdmitted(next, context, isProbe(ticket) ? ticket : { ...ticket });
  }

  _admit(next: Next, context: CallContext): Promise<unknown> {
    const circuit = this._circuit;
    const fleet = this.#fleet;
    if (fleet._state !== 'open' || this.#connection._outage || this.state !== 'half-open') {
      return super._run(next, context);
    }
    if (circuit._storedState === 'open') this._transitionTo('half-open', context);
    const ticket = now() >= fleet._probeAt && circuit._tryAcquirePermit();
    if (!ticket) return this._rejectCall(context, next);
    if (this._settings.observeOnly) return this.#probes._observe(next, context, ticket);
    return this.#probes._run(next, context, ticket);
  }

  _reportLate(context: CallContext): void {
    if (this._settings.observeOnly) void this._rejectCall(context, () => Promise.resolve());
  }

  override _record(
    ticket: CircuitPermit,
    classification: Classification,
    outcome: Outcome,
    context: CallContext,
  ): void {
    const count = (): void => this.#count(ticket, classification, outcome, context);
    const confirming = this.#probes._unconfirmed.get(ticket);
    if (confirming) {
      confirming
        .then((counts) => counts && count())
        .catch((error: unknown) => reportOnce(this, error));
    } else if (!this.#replaced.has(ticket)) count();
  }

  #count(
    ticket: CircuitPermit,
    classification: Classification,
    outcome: Outcome,
    context: CallContext,
  ): void {
    const circuit = this._circuit;
    const fleet = this.#fleet;
    const counts =
      classification !== 'ignored' && fleet._state === 'closed' && circuit._isPermitValid(ticket);
    const verdict = circuit._record(ticket, classification);
    try {
      if (counts) fleet._count(classification === 'failure', outcome, context, verdict === 'open');
      if (verdict === 'closed') {
        if (fleet._state === 'open') fleet._publish();
        this._transitionTo(verdict, context);
      } else if (verdict) {
        // One instance's failure rate is a reason to stop that instance, not the fleet.
        const forAll = fleet._state === 'open' || !this.#byRate;
        this.#open({ _outcome: outcome, _context: context }, forAll);
      }
    } finally {
      this.#probes._end(ticket, classification === 'success');
    }
  }

  #open(witness: Witness, forAll: boolean): void {
    const { _outcome: outcome, _context: context } = witness;
    const breakMs = this._nextBreakMs(outcome, context);
    this.#witness = forAll && !this.#connection._outage ? undefined : witness;
    // Before the hooks hear of it: they may reset the circuit.
    if (forAll) this.#fleet._publish(breakMs, this._circuit._breaks + 1);
    this._transitionTo('open', context, breakMs, outcome);
  }

  #follow({ _reply: reply, _changed: changed, _rejoined: rejoined, _witness }: News): void {
    // The empty epoch is a circuit that Redis knows nothing of, which is no reason to end a break.
    const overruled =
      reply.state === 'closed'
        ? (changed && !!reply.epoch) || this.state === 'isolated'
        : changed || rejoined;
    if (overruled) this.#adopt(reply);
    else if (reply.state === 'closed') this.#judge(reply, _witness ?? this.#witness);
    else if (this._circuit._storedState === 'open') {
      // A suspended process's clock may have missed part of the break.
      const openUntil = this.#fleet._local(reply.openUntil);
      this._circuit._openUntil = Math.min(this._circuit._openUntil, openUntil);
    }
  }

  #adopt({ state, openUntil, breakMs, breaks }: Reply): void {
    this.#witness = undefined;
    this.#adoptions++;
    if (state === 'isolated') super.isolate();
    else if (state === 'closed') super.reset();
    else {
      const circuit = this._circuit;
      if (this.state === 'open') circuit._moveTo(state, breakMs);
      else this._transitionTo(state, undefined, breakMs);
      // A hook may have reset or isolated it.
      if (circuit._storedState !== 'open') return;
      circuit._openUntil = this.#fleet._local(openUntil);
      circuit._breaks = breaks;
    }
  }

  /** Opens the circuit for all, if the fleet's counts or this instance's own break call for that. */
  #judge(reply: Reply, witness: Witness | undefined): void {
    const circuit = this._circuit;
    const fleet = this.#fleet;
    const tripped = callsForBreak(circuit, reply, witness);
    const settledAt = this.#byRate ? 0 : fleet._local(reply.successReportedAt) + SETTLE_MS;
    this.#witness = tripped || circuit._storedState !== 'closed' ? witness : undefined;
    if (this.state === 'open') {
      if (tripped || !this.#byRate || reply.instances === 1) {
        fleet._publish(circuit._breakMs, circuit._breaks, circuit._openUntil);
      }
    } else if (tripped && witness) {
      try {
        if (now() < settledAt) fleet._pacer._by(settledAt);
        else this.#open(witness, true);
      } catch (error) {
        // `breakMs` threw, and the call that would have failed with that has ended.
        reportOnce(this, error);
      }
    }
  }
}
