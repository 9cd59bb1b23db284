import { now, startTimer, type CallContext } from '../../engine/index.js';
import { WaitQueue, type Waiter } from '../../policies/shared/wait-queue.js';
import { isCancelled, PendingBatch, type PendingCall } from '../pending-batch.js';
import { QUEUE, START } from './decide.js';
import { ImaginedQueue, type Turn } from './imagined.js';
import { spanOf, type Ledger, type LedgerSettings, type Start } from './ledger.js';
import { BATCH, firstOf, requestFor } from './request.js';

/** A waiter whose turn falls just within `maxWaitMs` still needs time for the round trip. */
const GRACE_MS = 50;

export type Verdict =
  | { readonly _start: Start }
  /** For an observed call that would have waited. */
  | { readonly _turn: Turn }
  | { readonly _retryAfterMs: number; readonly _dropped?: boolean };

/**
 * One instance's calls on their way to a quota that answers late. Those of one tick go in one
 * request. The queue is kept here, and nothing is reserved for it, so a waiter that gives up or
 * dies costs the fleet nothing.
 */
export class Line {
  readonly _queue = new WaitQueue(() => {
    if (this._queue._first !== this.#blocked) this.#askSoon();
  });
  readonly #arrivals = new PendingBatch<Verdict>();
  readonly #imagined = new ImaginedQueue();
  /** For the waiters that have just been admitted. */
  readonly #starts = new WeakMap<CallContext, Start>();
  #scheduled = false;
  #asking = 0;
  /** The first waiter, once it is known when its turn comes. */
  #blocked: Waiter | undefined;
  #turnAt = 0;
  #stopTimer: (() => void) | undefined;

  constructor(
    readonly _settings: LedgerSettings,
    readonly _ledger: Ledger,
  ) {}

  get #capacity(): number {
    return this._settings.burst ?? this._settings.limit;
  }

  _join(context: CallContext, cost: number, observed: boolean): Promise<Verdict> {
    this.#askSoon();
    return this.#arrivals._add(context, cost, observed);
  }

  /** Changes what the call with this verdict was charged, if it was. */
  _correct(verdict: Verdict, change: number): void {
    if ('_retryAfterMs' in verdict) return;
    const start = '_turn' in verdict ? verdict._turn._start : verdict._start;
    if (start) {
      this._ledger._correct(change, start);
      this.#askSoon();
    } else if ('_turn' in verdict) this.#imagined._amend(verdict._turn, change);
  }

  /** Brings the queue in line with the settings as they are now. */
  _retune(): void {
    const { observeOnly } = this._settings;
    if (!observeOnly) this.#imagined._forgetUpTo(Infinity);
    for (let waiter = this._queue._first, next; waiter; waiter = next) {
      next = waiter._next;
      if (observeOnly || waiter._cost > this.#capacity) waiter._leave('timed-out');
    }
    this.#askSoon();
  }

  #askSoon(): void {
    if (this.#scheduled) return;
    this.#scheduled = true;
    void Promise.resolve().then(() => {
      this.#scheduled = false;
      this.#stopTimer?.();
      this.#stopTimer = this.#blocked = undefined;
      while ((this.#hasNews() || this._queue._first) && this.#mayAsk()) void this.#ask();
    });
  }

  #hasNews(): boolean {
    return this.#arrivals._size > 0 || this._ledger._hasCorrections;
  }

  /** With a queue, requests go one at a time, or a call could pass one that is about to wait. */
  #mayAsk(): boolean {
    const queues = this._settings.queue || this._queue._first || this.#imagined._turns._first;
    return !queues || !this.#asking;
  }

  async #ask(): Promise<void> {
    const queue = this._queue;
    const imagined = this.#imagined;
    imagined._forgetUpTo(now() - spanOf(this._settings));
    const turns = firstOf(imagined._turns._first, this.#capacity);
    const waiters = firstOf(queue._first, this.#capacity);
    const arrivals = this.#arrivals._take(BATCH);
    if (!arrivals.length && !waiters.length && !this._ledger._hasCorrections) return;
    this.#asking++;
    const answer = await this._ledger._answer([
      ...imagined._request(turns, this.#capacity),
      ...requestFor(queue, waiters, arrivals),
    ]);
    this.#asking--;
    const { _start: start, _verdicts: verdicts, _nextMs: nextMs } = answer;
    this.#turnAt = now() + nextMs;
    // A queue is imagined only while the real one is empty.
    for (const turn of turns.slice(0, answer._admitted)) imagined._end(turn, start);
    for (const waiter of waiters.slice(0, answer._admitted)) this.#admit(waiter, start);
    arrivals.forEach((arrival, i) => this.#settle(arrival, verdicts[i] as number, start));
    // `nextMs` is the first waiter's own only if nobody who was to wait has left meanwhile.
    const staying = [
      waiters[answer._admitted],
      arrivals.find((_, i) => (verdicts[i] as number) <= QUEUE),
    ];
    const known =
      staying.some((call) => call?._context === queue._first?._context) &&
      !staying.some((call) => call && isGone(call));
    if (this.#hasNews() || (queue._first && !known)) this.#askSoon();
    else if (queue._first && !this.#scheduled) {
      this.#blocked = queue._first;
      this.#stopTimer = startTimer(nextMs, () => this.#askSoon());
    }
  }

  #admit(waiter: Waiter, start: Start): void {
    if (isGone(waiter)) this._ledger._correct(-waiter._cost, start);
    else this.#starts.set(waiter._context, start);
    waiter._admit();
  }

  #settle(arrival: PendingCall<Verdict>, verdict: number, start: Start): void {
    if (isCancelled(arrival)) {
      if (verdict === START) this._ledger._correct(-arrival._cost, start);
    } else if (verdict <= QUEUE) arrival._resolve(this.#wait(arrival, QUEUE - verdict));
    else {
      const given = verdict === START ? { _start: start } : { _retryAfterMs: verdict };
      arrival._resolve(Promise.resolve(given));
    }
  }

  #wait(
    { _context: context, _cost: cost, _observeOnly: _observed }: PendingCall<Verdict>,
    waitMs: number,
  ): Promise<Verdict> {
    const { queue, maxWaitMs, observeOnly } = this._settings;
    const imagine = (forMs: number): Verdict => ({ _turn: this.#imagined._join(cost, forMs) });
    if (observeOnly) return Promise.resolve(imagine(waitMs));
    // The settings may have changed since Redis was asked.
    if (_observed) return Promise.resolve({ _start: { _at: -Infinity } });
    if (cost > this.#capacity) return Promise.resolve({ _retryAfterMs: Infinity });
    if (!this._queue._makeRoom(context, queue)) return Promise.resolve({ _retryAfterMs: waitMs });
    return this._queue._wait(context, Math.max(maxWaitMs, waitMs + GRACE_MS), cost).then((turn) => {
      if (turn === 'admitted') return { _start: this.#starts.get(context) as Start };
      const untilTurnMs = Math.max(1, Math.ceil(this.#turnAt - now()));
      if (turn === 'timed-out' && this._settings.observeOnly) return imagine(untilTurnMs);
      const retryAfterMs = cost > this.#capacity ? Infinity : untilTurnMs;
      return { _retryAfterMs: retryAfterMs, _dropped: turn === 'evicted' };
    });
  }
}

const isGone = (call: Waiter | PendingCall<Verdict>): boolean =>
  '_level' in call ? !call._level : isCancelled(call);
