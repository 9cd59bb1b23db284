import { now, startTimer, type CallContext } from '../../engine/index.js';
import { WaitQueue } from '../../policies/shared/wait-queue.js';
import { OUTAGE_PAUSE_MS } from '../connection.js';
import type { WhenDown } from '../options.js';
import { isCancelled, PendingBatch, priorityOf, type PendingCall } from '../pending-batch.js';
import type { Leases, LeaseSettings } from './leases.js';

export interface LineSettings extends LeaseSettings {
  queue: number;
  maxWaitMs: number;
  whenDown: WhenDown;
  localLimit: number | undefined;
  observeOnly: boolean | undefined;
}

/** The function that gives the call's place back, or why it has none. */
export type Verdict = (() => void) | 'full' | 'timed-out' | 'dropped' | 'down';

/**
 * One instance's calls on their way to a slot. One command is under way at a time, and it carries
 * all that has happened since the last: the calls that came, those that ended, and the renewals.
 */
export class Line {
  readonly _queue = new WaitQueue(() => this._stepSoon());
  readonly #arrivals = new PendingBatch<Verdict>();
  /** Under `observeOnly`: the running calls that would have been in the queue. */
  #wouldWait = 0;
  #scheduled = false;
  #asking: Promise<boolean> | undefined;
  /** Whether the last command asked for a slot and got none. */
  #deniedLast = false;
  #pollAt = 0;
  #stopTimer: (() => void) | undefined;

  constructor(
    readonly _settings: LineSettings,
    readonly _leases: Leases,
  ) {}

  _join(context: CallContext, observed: boolean): Promise<Verdict> {
    this._stepSoon();
    return this.#arrivals._add(context, 1, observed);
  }

  /** Has the waiters ask, and the leases renewed, under the settings as they are now. */
  _retune(): void {
    this.#pollAt = this._leases._renewAt = 0;
    this._stepSoon();
  }

  /** An exchange that starts no earlier than now. Resolves to whether Redis answered. */
  async _sync(): Promise<boolean> {
    if (this.#asking && !(await this.#asking)) return false;
    return this.#asking ?? this.#ask([]);
  }

  /** Not at once, so that the calls of one tick share a command. */
  _stepSoon(): void {
    if (this.#scheduled) return;
    this.#scheduled = true;
    void Promise.resolve().then(() => {
      this.#scheduled = false;
      this.#step();
    });
  }

  #step(): void {
    const { _connection: connection } = this._leases;
    if (this._settings.observeOnly) this.#grant([], Infinity);
    if (!this.#asking && this.#isDue() && connection._shouldSend(() => void this.#ask())) {
      void this.#ask(this.#arrivals._take());
    } else if (connection._outage) this.#serveWithoutRedis(this.#arrivals._take());
    this.#stopTimer?.();
    const waitMs = this.#asking ? Infinity : this.#msToNextStep();
    this.#stopTimer = waitMs < Infinity ? startTimer(waitMs, () => this.#step()) : undefined;
  }

  #isDue(): boolean {
    if (this.#arrivals._size || this._leases._hasNews()) return true;
    return this._queue._first ? now() >= this.#pollAt : this._leases._listed;
  }

  #msToNextStep(): number {
    const { _held: held, _renewAt: renewAt, _connection: connection } = this._leases;
    // So that the fleet soon hears of the calls that run here, once Redis is back.
    if (connection._outage)
      return held ? Math.min(OUTAGE_PAUSE_MS / 2, this._settings.leaseMs) : Infinity;
    const at = Math.min(held ? renewAt : Infinity, this._queue._first ? this.#pollAt : Infinity);
    return Math.max(0, at - now());
  }

  /** Asks for slots for the queue and for `arrivals`. Without them it only sees if Redis is back. */
  #ask(arrivals?: PendingCall<Verdict>[]): Promise<boolean> {
    const { limit, pollMs } = this._settings;
    const waiting = arrivals ? this._queue._size : 0;
    const wanted = Math.min(limit, waiting + (arrivals?.length ?? 0));
    const exchange = this._leases._exchange(wanted, waiting > 0 && this.#deniedLast);
    return (this.#asking = exchange.then((granted) => {
      this.#asking = undefined;
      this.#deniedLast = wanted > 0 && granted === 0;
      // Uneven, or instances that began to wait together would go on asking together.
      this.#pollAt = wanted ? now() + pollMs * (0.75 + Math.random() / 2) : 0;
      if (granted === undefined) this.#serveWithoutRedis(arrivals ?? []);
      else this.#serve(arrivals ?? [], granted);
      this._stepSoon();
      return granted !== undefined;
    }));
  }

  #serveWithoutRedis(arrivals: PendingCall<Verdict>[]): void {
    const { limit, whenDown, localLimit = limit } = this._settings;
    if (whenDown === 'reject') {
      while (this._queue._first) this._queue._first._leave('evicted');
      for (const arrival of arrivals) {
        if (!isCancelled(arrival)) arrival._resolve(Promise.resolve('down'));
      }
    } else this.#serve(arrivals, whenDown === 'allow' ? Infinity : localLimit - this._leases._held);
  }

  #serve(arrivals: PendingCall<Verdict>[], slots: number): void {
    const waiting = arrivals.filter((arrival) => !isCancelled(arrival));
    for (const arrival of this.#grant(waiting, slots)) arrival._resolve(this.#enqueue(arrival));
  }

  /** Gives slots to the waiters and the arrivals, by priority. Returns the arrivals that got none. */
  #grant(arrivals: PendingCall<Verdict>[], slots: number): PendingCall<Verdict>[] {
    let served = 0;
    for (; slots > 0; slots--) {
      const waiter = this._queue._first;
      const arrival = arrivals[served];
      if (arrival && (!waiter || priorityOf(arrival) > priorityOf(waiter))) {
        arrival._resolve(Promise.resolve(this.#freeSlot));
        served++;
      } else if (waiter) waiter._admit();
      else break;
      this._leases._held++;
    }
    return arrivals.slice(served);
  }

  #enqueue({ _context: context, _observeOnly: observed }: PendingCall<Verdict>): Promise<Verdict> {
    const { queue, maxWaitMs } = this._settings;
    if (observed) {
      if (this.#wouldWait >= queue) return Promise.resolve('full');
      this.#wouldWait++;
      return Promise.resolve(() => {
        this.#wouldWait--;
      });
    }
    if (!this._queue._makeRoom(context, queue)) return Promise.resolve('full');
    return this._queue._wait(context, maxWaitMs).then((turn) => {
      if (turn !== 'evicted') return turn === 'admitted' ? this.#freeSlot : turn;
      const blind = this._leases._connection._outage && this._settings.whenDown === 'reject';
      return blind ? 'down' : 'dropped';
    });
  }

  readonly #freeSlot = (): void => {
    this._leases._held--;
    this._stepSoon();
  };
}
