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
import { Sender, type Command } from './script.js';

/** How long Redis is left alone after a failure. */
export const PAUSE_MS = 1_000;
/** The same while a command is still unanswered: another would only queue behind it. */
const SILENT_PAUSE_MS = 5_000;

interface Silence {
  readonly _until: number;
  readonly _timeoutMs: number;
  readonly _error: unknown;
}

/**
 * The clients that have let a command time out and said nothing since, so that a thousand
 * partitions do not each wait to find that out. Not clusters: their other nodes may be well.
 */
const silences = new WeakMap<AcceptedClient, Silence>();

/** One policy's line to Redis: it times commands out, and knows when asking is of no use. */
export class Link {
  /** Why Redis counts as down. Absent while it is up. */
  _outage: { readonly _error: unknown } | undefined;
  readonly _sender: Sender;
  #retryAt = 0;

  constructor(
    readonly _client: AcceptedClient,
    readonly _settings: RedisSettings,
    /** Whose subscribers hear that Redis went and came back. */
    readonly _policy?: StatefulPolicy,
  ) {
    this._sender = new Sender(driverFor(_client));
  }

  get _timeoutMs(): number {
    return this._settings.commandTimeoutMs;
  }

  /**
   * Whether a call should wait for Redis. When a pause has just ended it should not, and `probe`
   * is called to `_ask` something in the background. After a quiet spell the outage is old news,
   * and the call itself tries.
   */
  _isWorthAsking(probe: () => void): boolean {
    if (!this._outage) {
      const silence = this.#silence();
      if (silence) this.#fail(silence._error, PAUSE_MS);
      return !silence;
    }
    const sincePause = now() - this.#retryAt;
    if (sincePause < 0) return false;
    if (sincePause >= PAUSE_MS && !this.#silence()) return true;
    this.#retryAt = now() + this._timeoutMs + PAUSE_MS;
    probe();
    return false;
  }

  /** Runs a script. If `read` throws, the reply was not ours, and that is an outage too. */
  _run<T>(command: Command, read: (reply: string) => T): Promise<T> {
    return this._ask((wanted) => this._sender._run(command, this._timeoutMs, wanted).then(read));
  }

  /** Sends a command. `wanted()` turns false once it has timed out. */
  _ask<T>(send: (wanted: () => boolean) => Promise<T>): Promise<T> {
    const { _client: client, _timeoutMs: timeoutMs, _outage: outageAtStart } = this;
    return new Promise<T>((resolve, reject) => {
      let timedOutAt: number | undefined;
      const stop = startStallTolerantTimer(timeoutMs, () => {
        timedOutAt = now();
        const error = new Error(`Redis did not answer within ${timeoutMs} ms`);
        if (!isCluster(client)) {
          const until = timedOutAt + SILENT_PAUSE_MS + PAUSE_MS;
          silences.set(client, { _until: until, _timeoutMs: timeoutMs, _error: error });
        }
        this.#fail(error, SILENT_PAUSE_MS);
        reject(error);
      });
      const endedInTime = (): boolean => {
        stop();
        silences.delete(client);
        if (timedOutAt === undefined) return true;
        this.#retryAt = Math.min(this.#retryAt, Math.max(now(), timedOutAt + PAUSE_MS));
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
          this.#fail(error, PAUSE_MS);
        },
      );
    });
  }

  /** What a call is told that is refused because Redis is down. */
  _whyBlind(): Pick<Rejection, '_reason' | '_details'> {
    return {
      _reason: `Redis is down, so the limit cannot be checked; try again in ${PAUSE_MS} ms`,
      _details: { retryAfterMs: PAUSE_MS, cause: this._outage?._error },
    };
  }

  #silence(): Silence | undefined {
    const silence = silences.get(this._client);
    const applies = silence && silence._timeoutMs >= this._timeoutMs && now() < silence._until;
    return applies ? silence : undefined;
  }

  #fail(error: unknown, pauseMs: number): void {
    const news = !this._outage;
    this._outage = { _error: error };
    this.#retryAt = now() + pauseMs;
    if (news) this._policy?._emitStateChange(undefined, { type: 'redis-down', error });
  }
}

/**
 * Holds a call until Redis has answered, or the call is cancelled. It counts as queued meanwhile,
 * so that a timeout during the wait is no mark against the dependency.
 */
export async function holdFor<T>(context: CallContext, answer: Promise<T>): Promise<T> {
  trackWait(context, 1);
  try {
    return await untilAborted(context._scope, answer);
  } finally {
    trackWait(context, -1);
  }
}
