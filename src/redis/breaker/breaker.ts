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
import { shouldOpenForFleet } from './fleet-trip.js';
import type { RecordedFailure } from './outcome-batch.js';
import { SharedProbes, type ProbingBreaker } from './probes.js';
import type { SyncReply } from './protocol.js';
import { SharedCircuitState, type SyncUpdate } from './shared-state.js';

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
const SUCCESS_REPORT_LAG_MS = 400;

const isProbe = (permit: CircuitPermit): boolean => permit._overdueAt !== undefined;

/** A circuit breaker whose circuit is shared, through Redis, by every instance that uses its name. */
export function sharedCircuitBreaker<T = unknown>(
  options: SharedCircuitBreakerOptions<T>,
): SharedCircuitBreaker<Fixed<T>> {
  const untyped = options as SharedCircuitBreakerOptions;
  checkRedisOptions(KIND, untyped, { ...BREAKER_RULES, name: NAME }, 'name');
  return new SharedBreakerPolicy(untyped);
}

/** A local breaker that decides every call, tells the fleet what it sees, and follows the fleet. */
class SharedBreakerPolicy extends BreakerPolicy implements SharedCircuitBreaker, ProbingBreaker {
  readonly #connection: RedisConnection;
  readonly #shared: SharedCircuitState;
  readonly #probes: SharedProbes;
  /** Kept while the fleet's counts may yet call for a break. */
  #lastFailure: RecordedFailure | undefined;
  /** The tickets of calls that have been admitted again, and are counted under a new one. */
  readonly #replacedPermits = new WeakSet<CircuitPermit>();
  /** How often this instance has taken on a state that the fleet was in. */
  #adoptions = 0;

  constructor(options: SharedCircuitBreakerOptions) {
    super(KIND, options);
    const settings = Object.assign(this._settings, redisSettings(options));
    const keys = keysFor(settings.prefix, 'circuit', options.name);
    this.#connection = new RedisConnection(options.redis, settings, this);
    this.#shared = new SharedCircuitState(this.#connection, keys, this._circuit, (update) =>
      this.#onUpdate(update),
    );
    this.#probes = new SharedProbes(this, this.#shared);
  }

  get #tripsByRate(): boolean {
    return this._settings.trip.kind === 'failureRate';
  }

  // eslint-disable-next-line @typescript-eslint/no-misused-promises -- it never rejects
  override isolate(): Promise<boolean> {
    const delivered = this.#shared._issueCommand('isolated');
    super.isolate();
    return delivered;
  }

  // eslint-disable-next-line @typescript-eslint/no-misused-promises -- it never rejects
  override reset(): Promise<boolean> {
    const delivered = this.#shared._issueCommand('closed');
    this.#lastFailure = undefined;
    super.reset();
    return delivered;
  }

  sync(): Promise<boolean> {
    return this.#shared._sync();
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
  override _isPermitValid(permit: CircuitPermit): boolean {
    if (!super._isPermitValid(permit)) return false;
    if (isProbe(permit) || !this.#shared._scheduler._beforeCall()) return true;
    this.#replacedPermits.add(permit);
    return false;
  }

  override _run(next: Next, context: CallContext): Promise<unknown> {
    const blockingSync = this.#shared._scheduler._beforeCall();
    const admit: Next = (inner) => this._admit(next, inner);
    if (!blockingSync) return admit(context);
    if (!this._settings.observeOnly) {
      return waitForRedis(context, blockingSync).then(() => resumeAfterWait(admit, context));
    }
    if (this.state === 'closed') {
      const before = this.#adoptions;
      void blockingSync.then(() => {
        const rejects = this.state === 'open' || this.state === 'isolated';
        if (rejects && this.#adoptions > before) this._reportLateRejection(context);
      });
    }
    return admit(context);
  }

  override _runAdmitted(next: Next, context: CallContext, permit: CircuitPermit): Promise<unknown> {
    // A closed circuit gives all its calls one ticket, and `#replacedPermits` must tell them apart.
    return super._runAdmitted(next, context, isProbe(permit) ? permit : { ...permit });
  }

  _admit(next: Next, context: CallContext): Promise<unknown> {
    const circuit = this._circuit;
    const shared = this.#shared;
    if (shared._state !== 'open' || this.#connection._outage || this.state !== 'half-open') {
      return super._run(next, context);
    }
    if (circuit._storedState === 'open') this._transitionTo('half-open', context);
    const permit = now() >= shared._probeAt && circuit._tryAcquirePermit();
    if (!permit) return this._rejectCall(context, next);
    if (this._settings.observeOnly) return this.#probes._observe(next, context, permit);
    return this.#probes._run(next, context, permit);
  }

  _reportLateRejection(context: CallContext): void {
    if (this._settings.observeOnly) void this._rejectCall(context, () => Promise.resolve());
  }

  override _record(
    permit: CircuitPermit,
    classification: Classification,
    outcome: Outcome,
    context: CallContext,
  ): void {
    const count = (): void => this.#count(permit, classification, outcome, context);
    const confirming = this.#probes._unconfirmed.get(permit);
    if (confirming) {
      confirming
        .then((counts) => counts && count())
        .catch((error: unknown) => reportOnce(this, error));
    } else if (!this.#replacedPermits.has(permit)) count();
  }

  #count(
    permit: CircuitPermit,
    classification: Classification,
    outcome: Outcome,
    context: CallContext,
  ): void {
    const circuit = this._circuit;
    const shared = this.#shared;
    const counts =
      classification !== 'ignored' && shared._state === 'closed' && circuit._isPermitValid(permit);
    const nextState = circuit._record(permit, classification);
    try {
      if (counts)
        shared._count(classification === 'failure', outcome, context, nextState === 'open');
      if (nextState === 'closed') {
        if (shared._state === 'open') shared._publish();
        this._transitionTo(nextState, context);
      } else if (nextState) {
        // One instance's failure rate is a reason to stop that instance, not the fleet.
        const forFleet = shared._state === 'open' || !this.#tripsByRate;
        this.#open({ _outcome: outcome, _context: context }, forFleet);
      }
    } finally {
      this.#probes._end(permit, classification === 'success');
    }
  }

  #open(lastFailure: RecordedFailure, forFleet: boolean): void {
    const { _outcome: outcome, _context: context } = lastFailure;
    const breakMs = this._nextBreakMs(outcome, context);
    this.#lastFailure = forFleet && !this.#connection._outage ? undefined : lastFailure;
    // Before the hooks hear of it: they may reset the circuit.
    if (forFleet) this.#shared._publish(breakMs, this._circuit._breaks + 1);
    this._transitionTo('open', context, breakMs, outcome);
  }

  #onUpdate({
    _reply: reply,
    _epochChanged: epochChanged,
    _rejoined: rejoined,
    _lastFailure,
  }: SyncUpdate): void {
    // The empty epoch is a circuit that Redis knows nothing of, which is no reason to end a break.
    const overruled =
      reply.state === 'closed'
        ? (epochChanged && !!reply.epoch) || this.state === 'isolated'
        : epochChanged || rejoined;
    if (overruled) this.#adopt(reply);
    else if (reply.state === 'closed')
      this.#evaluateFleetTrip(reply, _lastFailure ?? this.#lastFailure);
    else if (this._circuit._storedState === 'open') {
      // A suspended process's clock may have missed part of the break.
      const openUntil = this.#shared._toLocalTime(reply.openUntil);
      this._circuit._openUntil = Math.min(this._circuit._openUntil, openUntil);
    }
  }

  #adopt({ state, openUntil, breakMs, breaks }: SyncReply): void {
    this.#lastFailure = undefined;
    this.#adoptions++;
    if (state === 'isolated') super.isolate();
    else if (state === 'closed') super.reset();
    else {
      const circuit = this._circuit;
      if (this.state === 'open') circuit._moveTo(state, breakMs);
      else this._transitionTo(state, undefined, breakMs);
      // A hook may have reset or isolated it.
      if (circuit._storedState !== 'open') return;
      circuit._openUntil = this.#shared._toLocalTime(openUntil);
      circuit._breaks = breaks;
    }
  }

  /** Opens the circuit for all, if the fleet's counts or this instance's own break call for that. */
  #evaluateFleetTrip(reply: SyncReply, lastFailure: RecordedFailure | undefined): void {
    const circuit = this._circuit;
    const shared = this.#shared;
    const tripped = shouldOpenForFleet(circuit, reply, lastFailure);
    const reportsDueAt = this.#tripsByRate
      ? 0
      : shared._toLocalTime(reply.successReportedAt) + SUCCESS_REPORT_LAG_MS;
    this.#lastFailure = tripped || circuit._storedState !== 'closed' ? lastFailure : undefined;
    if (this.state === 'open') {
      if (tripped || !this.#tripsByRate || reply.instances === 1) {
        shared._publish(circuit._breakMs, circuit._breaks, circuit._openUntil);
      }
    } else if (tripped && lastFailure) {
      try {
        if (now() < reportsDueAt) shared._scheduler._syncBy(reportsDueAt);
        else this.#open(lastFailure, true);
      } catch (error) {
        // `breakMs` threw, and the call that would have failed with that has ended.
        reportOnce(this, error);
      }
    }
  }
}
