import { now, startTimer, type CallContext } from '../../engine/index.js';
import { ShadowQueue, type ShadowCall } from '../../policies/rate-limit/shadow-queue.js';
import { WaitQueue, type Waiter } from '../../policies/shared/wait-queue.js';
import { isCancelled, PendingBatch, type PendingCall } from '../pending-batch.js';
import { QUEUE, START } from './decide.js';
import { buildRequest, buildShadowRequest, headOfQueue, MAX_BATCH } from './request.js';
import {
  spanMsOf,
  type QuotaCharge,
  type SharedQuota,
  type SharedQuotaSettings,
} from './shared-quota.js';

/** A waiter that is due just within `maxWaitMs` gets this much longer, for the round trip. */
const GRACE_MS = 50;

/** A call is admitted and charged, or put in the shadow queue, or rejected. */
export type QuotaDecision =
  | { readonly _charge: QuotaCharge }
  /** For an observed call that would have waited. */
  | { readonly _shadowCall: ShadowCall<QuotaCharge> }
  | { readonly _retryAfterMs: number; readonly _evicted?: boolean };

/**
 * Gets quota from Redis for one instance's calls, and queues those that must wait. The calls of one
 * tick share a request. Each reply says how long the first waiter must wait, and a timer sends the
 * next request then.
 *
 * The queue is kept here, and Redis reserves nothing for it, so a waiter that gives up or dies
 * costs the fleet nothing. The price is that another instance may take the quota that it waited
 * for.
 */
export class QuotaQueue {
  readonly _waiters = new WaitQueue(() => {
    if (this._waiters._first !== this.#timedWaiter) this.#sendSoon();
  });
  readonly #batch = new PendingBatch<QuotaDecision>();
  readonly #shadowQueue = new ShadowQueue<QuotaCharge>({ _at: -Infinity });
  /** The charges of waiters that have just been admitted, for `#wait` to pick up. */
  readonly #charges = new WeakMap<CallContext, QuotaCharge>();
  #scheduled = false;
  #requestsInFlight = 0;
  /** The waiter for which the timer is set. If another becomes first, a new request is needed. */
  #timedWaiter: Waiter | undefined;
  #nextAdmissionAt = 0;
  #stopTimer: (() => void) | undefined;

  constructor(
    readonly _settings: SharedQuotaSettings,
    readonly _quota: SharedQuota,
  ) {}

  get #capacity(): number {
    return this._settings.burst ?? this._settings.limit;
  }

  _acquire(context: CallContext, cost: number, observeOnly: boolean): Promise<QuotaDecision> {
    this.#sendSoon();
    return this.#batch._add(context, cost, observeOnly);
  }

  /** Corrects a call's cost by `change`. A rejected call was never charged, so it is ignored. */
  _correct(decision: QuotaDecision, change: number): void {
    if ('_retryAfterMs' in decision) return;
    const charge = '_shadowCall' in decision ? decision._shadowCall._charge : decision._charge;
    if (charge) {
      this._quota._correct(change, charge);
      this.#sendSoon();
    } else if ('_shadowCall' in decision)
      this.#shadowQueue._correctCost(decision._shadowCall, change);
  }

  /**
   * Applies changed settings. A waiter whose cost can no longer be met leaves the queue and is
   * rejected. Under `observeOnly` all leave it, and `#wait` moves them to the shadow queue.
   */
  _applySettings(): void {
    const { observeOnly } = this._settings;
    if (!observeOnly) this.#dropShadowCallsDueBefore(Infinity);
    for (let waiter = this._waiters._first, next; waiter; waiter = next) {
      next = waiter._next;
      if (observeOnly || waiter._cost > this.#capacity) waiter._leave('timed-out');
    }
    this.#sendSoon();
  }

  /** Sends in a microtask, so that the calls of one tick share a request. */
  #sendSoon(): void {
    if (this.#scheduled) return;
    this.#scheduled = true;
    void Promise.resolve().then(() => {
      this.#scheduled = false;
      this.#stopTimer?.();
      this.#stopTimer = this.#timedWaiter = undefined;
      while ((this.#hasUnsent() || this._waiters._first) && this.#maySend()) void this.#send();
    });
  }

  #hasUnsent(): boolean {
    return this.#batch._size > 0 || this._quota._hasCorrections;
  }

  /**
   * With a queue, requests go one at a time, or a call could overtake one that is about to wait.
   */
  #maySend(): boolean {
    const queues = this._settings.queue || this._waiters._first || this.#shadowQueue._first;
    return !queues || !this.#requestsInFlight;
  }

  async #send(): Promise<void> {
    const queue = this._waiters;
    const shadowQueue = this.#shadowQueue;
    this.#dropShadowCallsDueBefore(now() - spanMsOf(this._settings));
    const shadowCalls = headOfQueue(shadowQueue._first, this.#capacity);
    const waiters = headOfQueue(queue._first, this.#capacity);
    const arrivals = this.#batch._take(MAX_BATCH);
    if (!arrivals.length && !waiters.length && !this._quota._hasCorrections) return;
    this.#requestsInFlight++;
    const reply = await this._quota._request([
      ...buildShadowRequest(shadowQueue, shadowCalls, this.#capacity),
      ...buildRequest(queue, waiters, arrivals),
    ]);
    this.#requestsInFlight--;
    const { _charge: charge, _decisionCodes: codes, _nextWaitMs: nextWaitMs } = reply;
    this.#nextAdmissionAt = now() + nextWaitMs;
    // Only one of the two queues has calls at a time, so `_admitted` counts the calls of that one.
    for (const call of shadowCalls.slice(0, reply._admitted)) shadowQueue._remove(call, charge);
    for (const waiter of waiters.slice(0, reply._admitted)) this.#admit(waiter, charge);
    arrivals.forEach((arrival, i) => this.#resolveArrival(arrival, codes[i] as number, charge));
    // `nextWaitMs` is about the first call that Redis told to wait. It holds for the head of the
    // queue only if none of the calls that might be that one has left meanwhile. If in doubt, ask
    // again.
    const staying = [
      waiters[reply._admitted],
      arrivals.find((_, i) => (codes[i] as number) <= QUEUE),
    ];
    const isWaitKnown =
      staying.some((call) => call?._context === queue._first?._context) &&
      !staying.some((call) => call && hasLeft(call));
    if (this.#hasUnsent() || (queue._first && !isWaitKnown)) this.#sendSoon();
    else if (queue._first && !this.#scheduled) {
      this.#timedWaiter = queue._first;
      this.#stopTimer = startTimer(nextWaitMs, () => this.#sendSoon());
    }
  }

  /**
   * A shadow call is charged only by the next request, which may come much later. If it was due so
   * long ago that its charge would have expired by then, it is dropped without being charged.
   */
  #dropShadowCallsDueBefore(at: number): void {
    const shadowQueue = this.#shadowQueue;
    for (let call; (call = shadowQueue._first) && call._dueAt < at;) shadowQueue._remove(call);
  }

  /** Admits a waiter, or refunds its charge if it left while the request was in flight. */
  #admit(waiter: Waiter, charge: QuotaCharge): void {
    if (hasLeft(waiter)) this._quota._correct(-waiter._cost, charge);
    else this.#charges.set(waiter._context, charge);
    waiter._admit();
  }

  #resolveArrival(arrival: PendingCall<QuotaDecision>, code: number, charge: QuotaCharge): void {
    if (isCancelled(arrival)) {
      if (code === START) this._quota._correct(-arrival._cost, charge);
    } else if (code <= QUEUE) arrival._resolve(this.#wait(arrival, QUEUE - code));
    else {
      const decision = code === START ? { _charge: charge } : { _retryAfterMs: code };
      arrival._resolve(Promise.resolve(decision));
    }
  }

  /** Queues an arrival that was told to wait for about `waitMs`. */
  #wait(
    { _context: context, _cost: cost, _observeOnly: wasObserved }: PendingCall<QuotaDecision>,
    waitMs: number,
  ): Promise<QuotaDecision> {
    const { queue, maxWaitMs, observeOnly } = this._settings;
    const joinShadowQueue = (forMs: number): QuotaDecision => ({
      _shadowCall: this.#shadowQueue._add(cost, now() + forMs),
    });
    if (observeOnly) return Promise.resolve(joinShadowQueue(waitMs));
    // The settings may have changed since Redis was asked.
    if (wasObserved) return Promise.resolve({ _charge: { _at: -Infinity } });
    if (cost > this.#capacity) return Promise.resolve({ _retryAfterMs: Infinity });
    if (!this._waiters._makeRoom(context, queue)) return Promise.resolve({ _retryAfterMs: waitMs });
    return this._waiters
      ._wait(context, Math.max(maxWaitMs, waitMs + GRACE_MS), cost)
      .then((result) => {
        if (result === 'admitted') return { _charge: this.#charges.get(context) as QuotaCharge };
        const untilAdmissionMs = Math.max(1, Math.ceil(this.#nextAdmissionAt - now()));
        if (result === 'timed-out' && this._settings.observeOnly)
          return joinShadowQueue(untilAdmissionMs);
        const retryAfterMs = cost > this.#capacity ? Infinity : untilAdmissionMs;
        return { _retryAfterMs: retryAfterMs, _evicted: result === 'evicted' };
      });
  }
}

const hasLeft = (call: Waiter | PendingCall<QuotaDecision>): boolean =>
  '_level' in call ? !call._level : isCancelled(call);
