import {
  announceOutcome,
  BOOLEAN,
  checkOptions,
  FUNCTION,
  isThenable,
  LinkedList,
  now,
  openStreamOf,
  RateLimitRejectedError,
  resumeAfterWait,
  returned,
  startTimer,
  StatefulPolicy,
  thrown,
  unwrap,
  type Awaitable,
  type CallContext,
  type Linked,
  type Next,
  type Outcome,
  type Policy,
  type Rejection,
  type Settings,
} from '../../../engine/index.js';
import { QUEUE_RULES, type QueueOptions } from '../../bulkhead.js';
import { aheadOf, WaitQueue, type Waiter } from '../../shared/wait-queue.js';
import { wasRejectedBeforeAction } from '../cost-reconciliation.js';
import {
  NO_SIGNALS,
  readSignals,
  type QuotaReading,
  type ResponseSignals,
} from './response-signals.js';
import type { SentCall } from './send-log.js';
import { SendScheduler } from './send-scheduler.js';

export interface AdaptiveRateLimitOptions extends QueueOptions {
  /** How many calls may wait; the next is rejected. Default: 10,000. */
  queue?: number;
  /** Counts, and reports what it would refuse, but runs every call at once. Default: false. */
  observeOnly?: boolean;
  /** Reads a dialect that is not built in. `undefined` leaves the outcome to the usual reader. */
  read?: (outcome: Outcome) => Awaitable<QuotaReading | undefined>;
}

const KIND = 'adaptiveRateLimit';

/** Keeps to a server's quota, which it learns from the headers of answers and from refusals. */
export function adaptiveRateLimit(options: AdaptiveRateLimitOptions = {}): Policy {
  checkOptions(KIND, options, { ...QUEUE_RULES, observeOnly: BOOLEAN, read: FUNCTION });
  return new AdaptiveRateLimitPolicy(options);
}

/** The queue is searched for hopeless calls when the next turn moves by more than this. */
const SETBACK_MS = 100;

/** So many waiters are looked at for a call that can afford to be refused. */
const MAX_PROBE_CANDIDATES = 100;

/** Bounds the queue that `observeOnly` imagines. */
const MAX_SHADOW_QUEUE = 10_000;

const TOO_LATE = "the call's turn would come too late";
const FULL = 'the queue is full';
const DROPPED = 'the call was dropped for a higher priority';

interface AdmittedEntry extends Linked<AdmittedEntry> {
  readonly _sentCall: SentCall;
}

class AdaptiveRateLimitPolicy extends StatefulPolicy {
  declare readonly _settings: {
    queue: number;
    maxWaitMs: number;
    observeOnly: boolean | undefined;
    read: AdaptiveRateLimitOptions['read'];
  };
  readonly #onRejected: AdaptiveRateLimitOptions['onRejected'];
  readonly #scheduler = new SendScheduler();
  readonly #queue = new WaitQueue(() => this.#advance());
  /** When the wait of each call that has a limit on it must end. */
  readonly #dueAt = new Map<CallContext, number>();
  /** The tickets of admitted calls, which go on in the order of their admission. */
  readonly #admitted = new LinkedList<AdmittedEntry>();
  /** Under `observeOnly`: when each call that would be waiting would leave. */
  readonly #shadowQueue: number[] = [];
  #stopTimer: (() => void) | undefined;
  /** When the first waiter's turn was last expected. */
  #expectedSendAt = 0;

  constructor(options: AdaptiveRateLimitOptions) {
    const { queue = 10_000, maxWaitMs = Infinity, observeOnly, read } = options;
    super(KIND, options.name, { queue, maxWaitMs, observeOnly, read });
    this.#onRejected = options.onRejected;
  }

  override _configure(settings: Settings): () => void {
    adaptiveRateLimit(settings);
    return () => {
      this.#shadowQueue.length = 0;
      this.#advance();
    };
  }

  override _state(): Record<string, unknown> {
    return { queued: this.#queue._size, ...this.#scheduler._state(now()) };
  }

  _run(next: Next, context: CallContext): Promise<unknown> {
    const { queue: capacity, maxWaitMs, observeOnly } = this._settings;
    const scheduler = this.#scheduler;
    const queue = this.#queue;
    const at = now();
    if (!queue._size && scheduler._canSend(at)) return this.#send(next, context, at);
    const allowedWaitMs = Math.min(maxWaitMs, context.remainingMs);
    if (observeOnly) {
      this.#observe(context, allowedWaitMs, at);
      return this.#send(next, context, at);
    }
    // Caution is no reason to refuse a call, or to use up its time.
    scheduler._endSlowStartWithin(queue._size < capacity ? allowedWaitMs / 2 : 0, at);
    // Those whose turn has come must not take up places in the queue.
    if (queue._size >= capacity || !allowedWaitMs) this.#advance();
    if (!queue._size && scheduler._canSend(at)) return this.#send(next, context, at);
    if (this.#forecastMs(context, at) > allowedWaitMs) return this.#rejectCall(context, TOO_LATE);
    if (!queue._makeRoom(context, capacity)) return this.#rejectCall(context, FULL);
    return this.#wait(next, context, at + allowedWaitMs);
  }

  #send(next: Next, context: CallContext, at: number): Promise<unknown> {
    return this.#runAndLearn(next, context, this.#scheduler._send(false, at));
  }

  #wait(next: Next, context: CallContext, dueAt: number): Promise<unknown> {
    if (dueAt < Infinity) this.#dueAt.set(context, dueAt);
    const waiting = this.#queue._wait(context, this._settings.maxWaitMs, 1, context.attempt > 1);
    this.#advance();
    return waiting.then(
      (result) => {
        this.#dueAt.delete(context);
        if (result === 'admitted')
          return this.#runAndLearn(
            (inner) => resumeAfterWait(next, inner),
            context,
            this.#takeAdmitted(),
          );
        return this.#rejectCall(context, result === 'evicted' ? DROPPED : TOO_LATE);
      },
      (reason: unknown) => {
        this.#dueAt.delete(context);
        throw reason;
      },
    );
  }

  #takeAdmitted(): SentCall {
    const admitted = this.#admitted._first as AdmittedEntry;
    this.#admitted._remove(admitted);
    return admitted._sentCall;
  }

  /** The wait of a call that arrives now, behind those that would be ahead of it. */
  #forecastMs(context: CallContext, at: number): number {
    const ahead = aheadOf(this.#queue, context, context.attempt > 1)._size;
    return this.#scheduler._forecastMs(ahead + 1, at);
  }

  #observe(context: CallContext, allowedWaitMs: number, at: number): void {
    const shadowQueue = this.#shadowQueue;
    while ((shadowQueue[0] ?? Infinity) <= at) shadowQueue.shift();
    const waitMs = this.#scheduler._forecastMs(shadowQueue.length + 1, at);
    if (!waitMs) return;
    this.#scheduler._noteUnmetDemand();
    if (waitMs > allowedWaitMs) {
      this._reportRejection(context, this.#rejection(TOO_LATE, waitMs));
    } else if (shadowQueue.length >= this._settings.queue) {
      this._reportRejection(context, this.#rejection(FULL, waitMs));
    } else if (shadowQueue.length < MAX_SHADOW_QUEUE) shadowQueue.push(at + waitMs);
  }

  #advance(): void {
    this.#stopTimer?.();
    this.#stopTimer = undefined;
    const scheduler = this.#scheduler;
    const queue = this.#queue;
    const at = now();
    while (queue._first) {
      const quotaMs = this._settings.observeOnly ? 0 : scheduler._waitMs(at);
      if (quotaMs && at + quotaMs > this.#expectedSendAt + SETBACK_MS) {
        this.#expectedSendAt = at + quotaMs;
        this.#rejectOverdue(at);
        continue;
      }
      const slowStartMs = scheduler._slowStartMs(quotaMs ? 0 : queue._size, at);
      const waitMs = this._settings.observeOnly ? 0 : quotaMs || slowStartMs;
      if (waitMs) {
        this.#stopTimer = startTimer(waitMs, queue._advance);
        return;
      }
      const call = scheduler._send(true, at);
      this.#admitted._push({ _sentCall: call, _previous: undefined, _next: undefined });
      (scheduler._mayBeRefused(call) ? this.#pickProbe(queue._first) : queue._first)._admit();
    }
    scheduler._slowStartMs(0, at);
  }

  /** A probe may well be refused, and must not use up the retries of one call. */
  #pickProbe(first: Waiter): Waiter {
    let waiter: Waiter | undefined = first;
    for (let i = 0; waiter && i < MAX_PROBE_CANDIDATES; i++, waiter = waiter._next) {
      if (waiter._context._call._priority < first._context._call._priority) break;
      if (waiter._context.attempt <= 2) return waiter;
    }
    return first;
  }

  /** Refuses at once the waiters whose turn has moved past the end of their time. */
  #rejectOverdue(at: number): void {
    if (!this.#dueAt.size) return;
    let ahead = 0;
    for (let waiter = this.#queue._first, next; waiter; waiter = next) {
      next = waiter._next;
      const dueAt = this.#dueAt.get(waiter._context) ?? Infinity;
      if (at + this.#scheduler._forecastMs(ahead + 1, at) > dueAt) waiter._leave('timed-out');
      else ahead++;
    }
  }

  /** Learns from the outcome of a call that has left, and passes it on. */
  #runAndLearn(run: Next, context: CallContext, call: SentCall): Promise<unknown> {
    const runs = context._call._actionRuns;
    const onOutcome = (outcome: Outcome): unknown => {
      if (wasRejectedBeforeAction(outcome, context, runs)) {
        this.#scheduler._onNotSent(call, now());
        this.#advance();
        return unwrap(outcome);
      }
      const stream = !outcome.threw && openStreamOf(context, outcome.value);
      // Some APIs refuse within a stream that they have begun.
      if (stream) stream._onEnd((end) => end.threw && this.#learn(call, end, context));
      const learning = this.#learn(call, outcome, context);
      return isThenable(learning) ? learning.then(() => unwrap(outcome)) : unwrap(outcome);
    };
    return run(context).then(
      (value) => onOutcome(returned(value)),
      (error: unknown) => onOutcome(thrown(error)),
    );
  }

  /** Never fails, and is synchronous unless `read` is not. */
  #learn(call: SentCall, outcome: Outcome, context: CallContext): Awaitable<void> {
    const record = (signals: ResponseSignals): void => {
      const pauseMs = this.#scheduler._onResponse(call, signals, now());
      if (this.#queue._size) {
        announceOutcome(context);
        this.#advance();
      }
      if (pauseMs !== undefined) this._emit(context, { type: 'pause', pauseMs, outcome });
    };
    // The reason for an abort may be the refusal of some other call.
    const isAbort = outcome.threw && outcome.error === context._scope?.reason;
    const signals = isAbort ? NO_SIGNALS : readSignals(this._settings.read, outcome, context);
    if (isThenable(signals)) return signals.then(record);
    record(signals);
    return undefined;
  }

  #rejectCall(context: CallContext, why: string): Promise<never> {
    const at = now();
    this.#scheduler._noteUnmetDemand();
    const waitMs = this.#forecastMs(context, at) || this.#scheduler._waitMs(at);
    return this._reject(context, this.#rejection(why, waitMs));
  }

  #rejection(why: string, waitMs: number): Rejection {
    const retryAfterMs = Math.ceil(waitMs);
    return {
      _errorClass: RateLimitRejectedError,
      _reason: `the server's quota is used up, and ${why}; try again in ${retryAfterMs} ms`,
      _details: { retryAfterMs },
      _hook: this.#onRejected,
    };
  }
}
