import {
  now,
  startStallTolerantTimer,
  trackWait,
  untilAborted,
  type CallContext,
  type Rejection,
  type StatefulPolicy,
} from '../engine/index.js';
import { driverFor, isCluster, type AcceptedClient } from './client.js';
import type { RedisSettings } from './options.js';
import { ScriptRunner, type ScriptCommand } from './script.js';

/** How long Redis is left alone after a failure. */
export const OUTAGE_PAUSE_MS = 1_000;
/** The same while a command is still unanswered: another would only queue behind it. */
const UNRESPONSIVE_PAUSE_MS = 5_000;

interface CommandTimeout {
  readonly _until: number;
  readonly _timeoutMs: number;
  readonly _error: unknown;
}

/**
 * The clients that have let a command time out and said nothing since, so that a thousand
 * partitions do not each wait to find that out. Not clusters: their other nodes may be well.
 */
const unresponsiveClients = new WeakMap<AcceptedClient, CommandTimeout>();

/** One policy's line to Redis: it times commands out, and knows when asking is of no use. */
export class RedisConnection {
  /** Why Redis counts as down. Absent while it is up. */
  _outage: { readonly _error: unknown } | undefined;
  readonly _scriptRunner: ScriptRunner;
  #retryAt = 0;

  constructor(
    readonly _client: AcceptedClient,
    readonly _settings: RedisSettings,
    /** Whose subscribers hear that Redis went and came back. */
    readonly _policy?: StatefulPolicy,
  ) {
    this._scriptRunner = new ScriptRunner(driverFor(_client));
  }

  get _timeoutMs(): number {
    return this._settings.commandTimeoutMs;
  }

  /**
   * Whether a call should wait for Redis. When a pause has just ended it should not, and `probe`
   * is called to `_send` something in the background. After a quiet spell the outage is old news,
   * and the call itself tries.
   */
  _shouldSend(probe: () => void): boolean {
    if (!this._outage) {
      const timeout = this.#recentTimeout();
      if (timeout) this.#markDown(timeout._error, OUTAGE_PAUSE_MS);
      return !timeout;
    }
    const sincePause = now() - this.#retryAt;
    if (sincePause < 0) return false;
    if (sincePause >= OUTAGE_PAUSE_MS && !this.#recentTimeout()) return true;
    this.#retryAt = now() + this._timeoutMs + OUTAGE_PAUSE_MS;
    probe();
    return false;
  }

  /** Runs a script. If `parse` throws, the reply was not ours, and that is an outage too. */
  _runScript<T>(command: ScriptCommand, parse: (reply: string) => T): Promise<T> {
    return this._send((isWanted) =>
      this._scriptRunner._run(command, this._timeoutMs, isWanted).then(parse),
    );
  }

  /** Sends a command. `isWanted()` turns false once it has timed out. */
  _send<T>(send: (isWanted: () => boolean) => Promise<T>): Promise<T> {
    const { _client: client, _timeoutMs: timeoutMs, _outage: outageAtStart } = this;
    return new Promise<T>((resolve, reject) => {
      let timedOutAt: number | undefined;
      const stopTimer = startStallTolerantTimer(timeoutMs, () => {
        timedOutAt = now();
        const error = new Error(`Redis did not answer within ${timeoutMs} ms`);
        if (!isCluster(client)) {
          const until = timedOutAt + UNRESPONSIVE_PAUSE_MS + OUTAGE_PAUSE_MS;
          unresponsiveClients.set(client, { _until: until, _timeoutMs: timeoutMs, _error: error });
        }
        this.#markDown(error, UNRESPONSIVE_PAUSE_MS);
        reject(error);
      });
      const endedInTime = (): boolean => {
        stopTimer();
        unresponsiveClients.delete(client);
        if (timedOutAt === undefined) return true;
        this.#retryAt = Math.min(this.#retryAt, Math.max(now(), timedOutAt + OUTAGE_PAUSE_MS));
        return false;
      };
      send(() => timedOutAt === undefined).then(
        (reply) => {
          if (!endedInTime()) return;
          resolve(reply);
          // A command sent before the outage began says nothing about its end.
          if (outageAtStart && this._outage) {
            this._outage = undefined;
            this._policy?._emitStateChange(undefined, { type: 'redis-up' });
          }
        },
        (error: unknown) => {
          if (!endedInTime()) return;
          reject(error);
          this.#markDown(error, OUTAGE_PAUSE_MS);
        },
      );
    });
  }

  /** What a call is told that is refused because Redis is down. */
  _outageRejection(): Pick<Rejection, '_reason' | '_details'> {
    return {
      _reason: `Redis is down, so the limit cannot be checked; try again in ${OUTAGE_PAUSE_MS} ms`,
      _details: { retryAfterMs: OUTAGE_PAUSE_MS, cause: this._outage?._error },
    };
  }

  #recentTimeout(): CommandTimeout | undefined {
    const timeout = unresponsiveClients.get(this._client);
    const applies = timeout && timeout._timeoutMs >= this._timeoutMs && now() < timeout._until;
    return applies ? timeout : undefined;
  }

  #markDown(error: unknown, pauseMs: number): void {
    const isNewOutage = !this._outage;
    this._outage = { _error: error };
    this.#retryAt = now() + pauseMs;
    if (isNewOutage) this._policy?._emitStateChange(undefined, { type: 'redis-down', error });
  }
}

/**
 * Holds a call until Redis has answered, or the call is cancelled. It counts as queued meanwhile,
 * so that a timeout during the wait is no mark against the dependency.
 */
export async function waitForRedis<T>(context: CallContext, reply: Promise<T>): Promise<T> {
  trackWait(context, 1);
  try {
    return await untilAborted(context._scope, reply);
  } finally {
    trackWait(context, -1);
  }
}
