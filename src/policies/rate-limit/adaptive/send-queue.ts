import {
  LinkedList,
  now,
  startTimer,
  type CallContext,
  type Linked,
} from '../../../engine/index.js';
import { aheadOf, WaitQueue, type Waiter, type WaitResult } from '../../shared/wait-queue.js';
import type { SentCall } from './send-log.js';
import type { SendScheduler } from './send-scheduler.js';

/**
 * When the next send is put off by more than this, the queue is searched for calls that can no
 * longer be sent in time.
 */
const SETBACK_MS = 100;

/** How many queued calls `#pickProbe` looks at. */
const MAX_PROBE_CANDIDATES = 100;

interface AdmittedEntry extends Linked<AdmittedEntry> {
  readonly _sentCall: SentCall;
}

/**
 * The calls that wait for their turn, by priority and with retries first. It admits each when the
 * scheduler allows, and turns away those whose turn would come too late.
 */
export class SendQueue {
  readonly #waiters = new WaitQueue(() => this._advance());
  /** The latest time at which each queued call may be sent, for those that have such a limit. */
  readonly #dueAt = new Map<CallContext, number>();
  /**
   * The records of calls that have been admitted but have not yet resumed. Calls resume in the
   * order of their admission, so each takes the first record.
   */
  readonly #admitted = new LinkedList<AdmittedEntry>();
  #stopTimer: (() => void) | undefined;
  /**
   * When the first queued call was expected to be sent, as of the last search for overdue calls.
   */
  #expectedSendAt = 0;

  constructor(
    private readonly _scheduler: SendScheduler,
    /** Whether `observeOnly` is on, under which no call is held back. */
    private readonly _isObserving: () => boolean,
  ) {}

  get _size(): number {
    return this.#waiters._size;
  }

  /** The place that a call would take if it arrived now, counting from 1. */
  _placeOf(context: CallContext): number {
    return aheadOf(this.#waiters, context, context.attempt > 1)._size + 1;
  }

  /** Whether the call fits, if need be in place of one with a lower priority. */
  _makeRoom(context: CallContext, capacity: number): boolean {
    return this.#waiters._makeRoom(context, capacity);
  }

  /** When the promise settles, the caller must call `_onWaitEnded` at once. */
  _wait(context: CallContext, maxWaitMs: number, dueAt: number): Promise<WaitResult> {
    if (dueAt < Infinity) this.#dueAt.set(context, dueAt);
    const waiting = this.#waiters._wait(context, maxWaitMs, 1, context.attempt > 1);
    this._advance();
    return waiting;
  }

  _onWaitEnded(context: CallContext): void {
    this.#dueAt.delete(context);
  }

  /** The scheduler's record of the admitted call that is now resuming. */
  _takeAdmitted(): SentCall {
    const admitted = this.#admitted._first as AdmittedEntry;
    this.#admitted._remove(admitted);
    return admitted._sentCall;
  }

  _evictIf(shouldLeave: (context: CallContext) => boolean): void {
    for (let waiter = this.#waiters._first, next; waiter; waiter = next) {
      next = waiter._next;
      if (shouldLeave(waiter._context)) waiter._leave('evicted');
    }
  }

  /** Admits every queued call that may be sent now, and sets the timer for the next one. */
  _advance(): void {
    this.#stopTimer?.();
    this.#stopTimer = undefined;
    const scheduler = this._scheduler;
    const queue = this.#waiters;
    const at = now();
    while (queue._first) {
      const quotaMs = this._isObserving() ? 0 : scheduler._waitMs(at);
      if (quotaMs && at + quotaMs > this.#expectedSendAt + SETBACK_MS) {
        this.#expectedSendAt = at + quotaMs;
        this.#rejectOverdue(at);
        continue;
      }
      const slowStartMs = scheduler._slowStartMs(quotaMs ? 0 : queue._size, at);
      const waitMs = this._isObserving() ? 0 : quotaMs || slowStartMs;
      if (waitMs) {
        this.#stopTimer = startTimer(waitMs, queue._advance);
        return;
      }
      const call = scheduler._send(true, at);
      this.#admitted._push({ _sentCall: call, _previous: undefined, _next: undefined });
      (scheduler._mayBeRefused(call) ? this.#pickProbe(queue._first) : queue._first)._admit();
    }
    // The queue is empty, so slow start's clock stops.
    scheduler._slowStartMs(0, at);
  }

  /**
   * Chooses the call to send when a refusal is likely. A call that is past its second attempt is
   * passed over for another of the same priority, so that probing does not use up one call's
   * retries.
   */
  #pickProbe(first: Waiter): Waiter {
    let waiter: Waiter | undefined = first;
    for (let i = 0; waiter && i < MAX_PROBE_CANDIDATES; i++, waiter = waiter._next) {
      if (waiter._context._call._priority < first._context._call._priority) break;
      if (waiter._context.attempt <= 2) return waiter;
    }
    return first;
  }

  /**
   * Rejects at once the queued calls that can no longer be sent within the time that they may wait.
   */
  #rejectOverdue(at: number): void {
    if (!this.#dueAt.size) return;
    let ahead = 0;
    for (let waiter = this.#waiters._first, next; waiter; waiter = next) {
      next = waiter._next;
      const dueAt = this.#dueAt.get(waiter._context) ?? Infinity;
      if (at + this._scheduler._forecastMs(ahead + 1, at) > dueAt) waiter._leave('timed-out');
      else ahead++;
    }
  }
}
