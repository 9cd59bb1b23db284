import { now, startTimer, type CallContext } from '../../engine/index.js';
import { WaitQueue } from '../../policies/shared/wait-queue.js';
import { OUTAGE_PAUSE_MS } from '../connection.js';
import type { WhenDown } from '../options.js';
import { isCancelled, PendingBatch, priorityOf, type PendingCall } from '../pending-batch.js';
import type { LeaseSettings, SlotLeases } from './leases.js';

export interface SlotQueueSettings extends LeaseSettings {
  queue: number;
  maxWaitMs: number;
  whenDown: WhenDown;
  localLimit: number | undefined;
  observeOnly: boolean | undefined;
}

/** For an admitted call, the function that frees its slot. Otherwise, why it is rejected. */
export type SlotDecision = (() => void) | 'full' | 'timed-out' | 'dropped' | 'down';

/** A timer that does not keep the process alive, for work that no call waits for. */
function startBackgroundTimer(ms: number, callback: () => void): () => void {
  const timer = setTimeout(callback, ms);
  (timer as { unref?: () => void }).unref?.();
  return () => clearTimeout(timer);
}

/**
 * Gets slots from Redis for one instance's calls, and queues the calls that get none. One command
 * is in flight at a time. It carries all that has happened since the last: the calls that arrived,
 * those that ended, and the renewals. Redis does not announce a free slot, so while calls wait,
 * this polls for one.
 */
export class SlotQueue {
  readonly _waiters = new WaitQueue(() => this._stepSoon());
  readonly #batch = new PendingBatch<SlotDecision>();
  /** Under `observeOnly`, how many of the running calls would have been in the queue. */
  #shadowQueueSize = 0;
  #scheduled = false;
  #inFlight: Promise<boolean> | undefined;
  /** Whether the last command asked for a slot and got none. */
  #wasDenied = false;
  #pollAt = 0;
  #stopTimer: (() => void) | undefined;

  constructor(
    readonly _settings: SlotQueueSettings,
    readonly _leases: SlotLeases,
  ) {}

  _acquire(context: CallContext, observeOnly: boolean): Promise<SlotDecision> {
    this._stepSoon();
    return this.#batch._add(context, 1, observeOnly);
  }

  /** Polls and renews the leases at once, so that changed settings take effect. */
  _applySettings(): void {
    this.#pollAt = this._leases._renewAt = 0;
    this._stepSoon();
  }

  /** Waits for an exchange that starts no earlier than now. Resolves to whether Redis replied. */
  async _sync(): Promise<boolean> {
    if (this.#inFlight && !(await this.#inFlight)) return false;
    return this.#inFlight ?? this.#requestSlots([]);
  }

  /** Schedules a step in a microtask, so that the calls of one tick share a command. */
  _stepSoon(): void {
    if (this.#scheduled) return;
    this.#scheduled = true;
    void Promise.resolve().then(() => {
      this.#scheduled = false;
      this.#step();
    });
  }

  /**
   * Sends a command if one is needed, or does without Redis, and sets the timer for the next step.
   */
  #step(): void {
    const { _connection: connection } = this._leases;
    // Calls that were waiting when `observeOnly` was switched on start at once.
    if (this._settings.observeOnly) this.#grant([], Infinity);
    if (
      !this.#inFlight &&
      this.#needsExchange() &&
      connection._shouldSend(() => void this.#requestSlots())
    ) {
      void this.#requestSlots(this.#batch._take());
    } else if (connection._outage) this.#serveWithoutRedis(this.#batch._take());
    this.#stopTimer?.();
    const waitMs = this.#inFlight ? Infinity : this.#msToNextStep();
    const start = connection._outage && !this._leases._held ? startBackgroundTimer : startTimer;
    this.#stopTimer = waitMs < Infinity ? start(waitMs, () => this.#step()) : undefined;
  }

  #needsExchange(): boolean {
    if (this.#batch._size || this._leases._needsSync()) return true;
    // With no waiters left, an instance must leave the waitlist, or a slot is reserved in vain.
    return this._waiters._first ? now() >= this.#pollAt : this._leases._isWaitlisted;
  }

  #msToNextStep(): number {
    const { _held: held, _renewAt: renewAt, _connection: connection } = this._leases;
    if (connection._outage) {
      // Keep checking, so that soon after Redis is back, running calls get leases and those of
      // finished calls are returned.
      const hasWork = held > 0 || this._leases._mayBeStored();
      return hasWork ? Math.min(OUTAGE_PAUSE_MS / 2, this._settings.leaseMs) : Infinity;
    }
    const at = Math.min(held ? renewAt : Infinity, this._waiters._first ? this.#pollAt : Infinity);
    return Math.max(0, at - now());
  }

  /**
   * Requests slots for the waiters and for `newCalls`. If `newCalls` is not given, this is a probe
   * during an outage, and requests none.
   */
  #requestSlots(newCalls?: PendingCall<SlotDecision>[]): Promise<boolean> {
    const { limit, pollMs } = this._settings;
    const waiting = newCalls ? this._waiters._size : 0;
    const wanted = Math.min(limit, waiting + (newCalls?.length ?? 0));
    const exchange = this._leases._exchange(wanted, waiting > 0 && this.#wasDenied);
    return (this.#inFlight = exchange.then((granted) => {
      this.#inFlight = undefined;
      this.#wasDenied = wanted > 0 && granted === 0;
      // Without jitter, instances that began to wait together would go on polling together.
      this.#pollAt = wanted ? now() + pollMs * (0.75 + Math.random() / 2) : 0;
      if (granted === undefined) this.#serveWithoutRedis(newCalls ?? []);
      else this.#serve(newCalls ?? [], granted);
      this._stepSoon();
      return granted !== undefined;
    }));
  }

  #serveWithoutRedis(newCalls: PendingCall<SlotDecision>[]): void {
    const { limit, whenDown, localLimit = limit } = this._settings;
    if (whenDown === 'reject') {
      while (this._waiters._first) this._waiters._first._leave('evicted');
      for (const call of newCalls) {
        if (!isCancelled(call)) call._resolve(Promise.resolve('down'));
      }
    } else this.#serve(newCalls, whenDown === 'allow' ? Infinity : localLimit - this._leases._held);
  }

  #serve(newCalls: PendingCall<SlotDecision>[], slots: number): void {
    const waiting = newCalls.filter((call) => !isCancelled(call));
    for (const call of this.#grant(waiting, slots)) call._resolve(this.#enqueue(call));
  }

  /**
   * Gives slots to the waiters and the new calls, by priority, and to a waiter if that is equal.
   * Returns the new calls that got none.
   */
  #grant(newCalls: PendingCall<SlotDecision>[], slots: number): PendingCall<SlotDecision>[] {
    let served = 0;
    for (; slots > 0; slots--) {
      const waiter = this._waiters._first;
      const call = newCalls[served];
      if (call && (!waiter || priorityOf(call) > priorityOf(waiter))) {
        call._resolve(Promise.resolve(this.#freeSlot));
        served++;
      } else if (waiter) waiter._admit();
      else break;
      this._leases._held++;
    }
    return newCalls.slice(served);
  }

  #enqueue({
    _context: context,
    _observeOnly: observeOnly,
  }: PendingCall<SlotDecision>): Promise<SlotDecision> {
    const { queue, maxWaitMs } = this._settings;
    if (observeOnly) {
      if (this.#shadowQueueSize >= queue) return Promise.resolve('full');
      this.#shadowQueueSize++;
      return Promise.resolve(() => {
        this.#shadowQueueSize--;
      });
    }
    if (!this._waiters._makeRoom(context, queue)) return Promise.resolve('full');
    return this._waiters._wait(context, maxWaitMs).then((result) => {
      if (result !== 'evicted') return result === 'admitted' ? this.#freeSlot : result;
      const rejectsForOutage =
        this._leases._connection._outage && this._settings.whenDown === 'reject';
      return rejectsForOutage ? 'down' : 'dropped';
    });
  }

  readonly #freeSlot = (): void => {
    this._leases._held--;
    this._stepSoon();
  };
}
