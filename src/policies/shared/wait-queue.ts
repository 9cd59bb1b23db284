import {
  keepRequestAlive,
  LinkedList,
  startWaitLimit,
  trackWait,
  unregister,
  type AbortRegistration,
  type CallContext,
  type Linked,
} from '../../engine/index.js';
import { compare, insert, lastUpTo, remove, type RankNode } from './priority-treap.js';

/**
 * How a wait ends, unless it is cancelled. A waiter is evicted when a full queue needs its place
 * for a higher priority.
 */
export type WaitResult = 'admitted' | 'timed-out' | 'evicted';

/** The waiters of one rank. They stand together in the queue. */
interface Level extends RankNode<Level> {
  _last: Waiter | undefined;
  _size: number;
  _cost: number;
}

export class Waiter implements Linked<Waiter> {
  _previous: Waiter | undefined = undefined;
  _next: Waiter | undefined = undefined;
  /** Unset once it has left the queue. */
  _level: Level | undefined = undefined;
  _abortRegistration: AbortRegistration | undefined = undefined;
  _stopTimer: (() => void) | undefined = undefined;

  constructor(
    private readonly _queue: WaitQueue,
    readonly _context: CallContext,
    readonly _cost: number,
    private readonly _resolve: (result: WaitResult) => void,
  ) {}

  /** Takes the waiter out of the queue and lets its call go on. */
  _admit(): void {
    this._leave('admitted');
  }

  /** Takes the waiter out of the queue, if it is still there, and ends its wait with `result`. */
  _leave(result: WaitResult): void {
    if (!this._level) return;
    this._stopTimer?.();
    unregister(this._abortRegistration);
    this._queue._remove(this);
    trackWait(this._context, -1);
    this._resolve(result);
  }
}

/**
 * The priority queue of every policy that makes calls wait. The highest priority goes first, and
 * equals go in the order of their arrival. It is one linked list in that order, so a waiter is
 * admitted or cancelled in constant time, and a treap finds the place for a new one.
 *
 * To admit a waiter only resolves its promise. The call then goes on in its own async context, and
 * not in that of the call which freed the slot.
 */
export class WaitQueue extends LinkedList<Waiter> {
  _size = 0;
  /** The sum of the waiters' costs. */
  _cost = 0;
  _levels: Level | undefined = undefined;
  #levelsMade = 0;

  /** `_advance` is the policy's function that admits every waiter who can go now. */
  constructor(readonly _advance: () => void) {
    super();
  }

  /**
   * Whether the call may join a queue of `capacity`. If the queue is full and its last waiter has a
   * lower priority, that waiter is evicted.
   */
  _makeRoom(context: CallContext, capacity: number): boolean {
    if (this._size < capacity) return true;
    const last = this._last;
    if (!last || last._context._call._priority >= context._call._priority) return false;
    last._leave('evicted');
    return true;
  }

  /**
   * Queues the call. It rejects if the call is cancelled. With `goesFirst`, the call goes ahead of
   * the waiters of its priority that lack that flag.
   */
  _wait(context: CallContext, maxWaitMs: number, cost = 1, goesFirst = false): Promise<WaitResult> {
    const result = new Promise<WaitResult>((resolve, reject) => {
      context._throwIfAborted();
      const waiter = new Waiter(this, context, cost, resolve);
      waiter._abortRegistration = context._scope?._register((reason) => {
        reject(reason);
        // The promise has settled, so the result that is given here reaches nobody.
        waiter._leave('timed-out');
        this._advance();
      });
      waiter._stopTimer = startWaitLimit(maxWaitMs, () => {
        // Its turn may be due in this very millisecond, so it gets a last chance.
        this._advance();
        waiter._leave('timed-out');
        this._advance();
      });
      this.#add(waiter, goesFirst);
      trackWait(context, 1);
    });
    return keepRequestAlive(result, this._advance);
  }

  #add(waiter: Waiter, goesFirst: boolean): void {
    const rank = { _priority: waiter._context._call._priority, _goesFirst: goesFirst };
    let level = lastUpTo(this._levels, rank);
    const previous = level?._last;
    if (!level || compare(level, rank)) {
      level = {
        _priority: rank._priority,
        _goesFirst: goesFirst,
        // As good as random for a treap. A test may have replaced `Math.random` by a constant.
        _weight: Math.sin((++this.#levelsMade) ** 2),
        _before: undefined,
        _after: undefined,
        _last: undefined,
        _size: 0,
        _cost: 0,
      };
      this._levels = insert(this._levels, level);
    }
    const next = previous ? previous._next : this._first;
    waiter._previous = previous;
    waiter._next = next;
    if (previous) previous._next = waiter;
    else this._first = waiter;
    if (next) next._previous = waiter;
    else this._last = waiter;
    waiter._level = level;
    level._last = waiter;
    this.#count(level, 1, waiter._cost);
  }

  override _remove(waiter: Waiter): void {
    const level = waiter._level as Level;
    waiter._level = undefined;
    if (level._last === waiter) level._last = waiter._previous;
    this.#count(level, -1, -waiter._cost);
    if (!level._size) this._levels = remove(this._levels as Level, level);
    super._remove(waiter);
  }

  #count(level: Level, size: number, cost: number): void {
    this._size += size;
    this._cost += cost;
    level._size += size;
    level._cost += cost;
  }
}

/** At most this many ranks are added up, which bounds the cost of a call. */
const MAX_RANKS = 100;

/**
 * The number and cost of the waiters that the call would stand behind. It is too low if the call
 * would go behind more than `MAX_RANKS` priorities, but not last.
 */
export function aheadOf(
  queue: WaitQueue,
  context: CallContext,
  goesFirst = false,
): { _size: number; _cost: number } {
  const rank = { _priority: context._call._priority, _goesFirst: goesFirst };
  const lowest = queue._last?._level;
  if (!lowest || compare(lowest, rank) >= 0) return { _size: queue._size, _cost: queue._cost };
  const ahead = { _size: 0, _cost: 0 };
  let level = queue._first?._level;
  for (let i = 0; i < MAX_RANKS && level && compare(level, rank) >= 0; i++) {
    ahead._size += level._size;
    ahead._cost += level._cost;
    level = level._last?._next?._level;
  }
  return ahead;
}
