import { now, startTimer } from '../../engine/index.js';
import type { RedisConnection } from '../connection.js';

/** How often a busy instance talks to Redis. */
export const SYNC_INTERVAL_MS = 250;
/** After this long without an exchange, what an instance knows is too old to admit a call on. */
const STALE_MS = 1_000;

/** Decides when a breaker talks to Redis. Exchanges run one at a time, and only calls cause them. */
export class SyncScheduler {
  #startedAt = -Infinity;
  #startedAtWall = 0;
  #running: Promise<boolean> | undefined;
  #queued: Promise<boolean> | undefined;
  #blockingSync: Promise<unknown> | undefined;
  #dueAt = Infinity;
  #stopTimer: (() => void) | undefined;

  constructor(
    readonly _connection: RedisConnection,
    /** Runs one exchange, and resolves to whether it went through. Never rejects. */
    readonly _exchange: (idleMs: number) => Promise<boolean>,
  ) {}

  /** Notes a call, and gives what it must wait for, if anything. */
  _beforeCall(): Promise<unknown> | undefined {
    if (this.#blockingSync) return this.#blockingSync;
    const idleMs = this.#idleMs();
    if (idleMs < SYNC_INTERVAL_MS || !this._connection._shouldSend(() => void this._syncNow()))
      return undefined;
    if (idleMs > STALE_MS) return this.#blockCallsOn(this._syncNow());
    if (!this.#running) void this._syncNow();
    return undefined;
  }

  /** An exchange that starts no earlier than this moment. If one under way fails, so does this. */
  _syncNow(): Promise<boolean> {
    if (this.#running) {
      return (this.#queued ??= this.#running.then(
        (ok) => ok && (this.#running ?? this._syncNow()),
      ));
    }
    const idleMs = this.#idleMs();
    this.#startedAt = now();
    this.#startedAtWall = Date.now();
    this._cancel();
    const running = (this.#running = this._exchange(idleMs).then((ok) => {
      this.#running = this.#queued = undefined;
      return ok;
    }));
    if (idleMs > STALE_MS && !this._connection._outage) void this.#blockCallsOn(running);
    return running;
  }

  /** Has calls wait until `exchange` is over. */
  #blockCallsOn(exchange: Promise<boolean>): Promise<unknown> {
    return (this.#blockingSync ??= exchange.then(() => (this.#blockingSync = undefined)));
  }

  /** Has an exchange start by `dueAt`. */
  _syncBy(dueAt: number): void {
    if (dueAt >= this.#dueAt) return;
    this._cancel();
    this.#dueAt = dueAt;
    const waitMs = dueAt - now();
    if (waitMs > 0) this.#stopTimer = startTimer(waitMs, () => void this._syncNow());
    // Not at once: the rest of this tick may have more to tell, such as a trip.
    else queueMicrotask(() => void (this.#dueAt === dueAt && this._syncNow()));
  }

  _cancel(): void {
    this.#stopTimer?.();
    this.#stopTimer = undefined;
    this.#dueAt = Infinity;
  }

  /** The monotonic clock may stand still while a serverless instance is suspended. */
  #idleMs(): number {
    return Math.max(now() - this.#startedAt, Date.now() - this.#startedAtWall);
  }
}
