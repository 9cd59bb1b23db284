import { now, startTimer } from '../../engine/index.js';
import type { RedisConnection } from '../connection.js';

/** How often a busy instance exchanges with Redis. */
export const SYNC_INTERVAL_MS = 250;
/** After this long without an exchange, the known state is too stale to admit a call by. */
const STALE_MS = 1_000;

/**
 * Decides when a breaker exchanges with Redis. It works like stale-while-revalidate in a cache: a
 * call uses the known state, and starts an exchange in the background if that is `SYNC_INTERVAL_MS`
 * old. Only if it is older than `STALE_MS` does the call wait.
 *
 * Exchanges run one at a time, and nothing polls, so an idle instance sends nothing.
 */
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

  /** Starts an exchange if one is due. Returns a promise if the call must wait for it. */
  _beforeCall(): Promise<unknown> | undefined {
    if (this.#blockingSync) return this.#blockingSync;
    const idleMs = this.#idleMs();
    if (idleMs < SYNC_INTERVAL_MS || !this._connection._shouldSend(() => void this._syncNow()))
      return undefined;
    if (idleMs > STALE_MS) return this.#blockCallsOn(this._syncNow());
    if (!this.#running) void this._syncNow();
    return undefined;
  }

  /**
   * Gives an exchange that starts no earlier than now. If one is in flight, all callers share the
   * next, and they get false without another try if the one in flight fails.
   */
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

  /** Makes calls wait until `exchange` is over. */
  #blockCallsOn(exchange: Promise<boolean>): Promise<unknown> {
    return (this.#blockingSync ??= exchange.then(() => (this.#blockingSync = undefined)));
  }

  /** Makes sure that an exchange starts no later than `dueAt`. */
  _syncBy(dueAt: number): void {
    if (dueAt >= this.#dueAt) return;
    this._cancel();
    this.#dueAt = dueAt;
    const waitMs = dueAt - now();
    if (waitMs > 0) this.#stopTimer = startTimer(waitMs, () => void this._syncNow());
    // In a microtask, because the rest of this tick may add to the message, such as a transition.
    else queueMicrotask(() => void (this.#dueAt === dueAt && this._syncNow()));
  }

  _cancel(): void {
    this.#stopTimer?.();
    this.#stopTimer = undefined;
    this.#dueAt = Infinity;
  }

  /**
   * The time since the last exchange started. It consults the wall clock too, because the monotonic
   * one may stand still while a serverless instance is suspended.
   */
  #idleMs(): number {
    return Math.max(now() - this.#startedAt, Date.now() - this.#startedAtWall);
  }
}
