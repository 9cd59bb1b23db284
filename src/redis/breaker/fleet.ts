import { ignore, now, type CallContext, type Outcome } from '../../engine/index.js';
import type { Circuit } from '../../policies/breaker/circuit.js';
import type { RedisConnection } from '../connection.js';
import { randomId, type ScriptKeys } from '../keys.js';
import { Batch, type Witness } from './batch.js';
import { Commands } from './commands.js';
import { INTERVAL_MS, Pacer } from './pacer.js';
import type { Message, Move, Reply } from './protocol.js';
import { circuitScript } from './script.js';

/** What a reply means to this instance. */
export interface News {
  readonly _reply: Reply;
  /** Whether the fleet is in an epoch that this instance neither knew of nor began. */
  readonly _changed: boolean;
  /** Whether this instance has been running without Redis. */
  readonly _rejoined: boolean;
  /** The last failure among the calls just counted. */
  readonly _witness: Witness | undefined;
}

/** JSON has no Infinity; about a century stands in. */
const storable = (ms: number): number => Math.min(ms, 3e12);

/** One instance's side of the shared circuit: what it has yet to tell, and what it last heard. */
export class Fleet {
  readonly _pacer: Pacer;
  /** The fleet's state and epoch: as last heard, or as this instance is about to make them. */
  _state: Reply['state'] = 'closed';
  _epoch = '';
  /** When a probe may next find a place, on the monotonic clock. */
  _probeAt = 0;
  #heard: Pick<Reply, 'state' | 'epoch'> = { state: 'closed', epoch: '' };
  /** How far Redis's clock is ahead of the monotonic one. */
  #offsetMs = NaN;
  #instance: string | undefined;
  #serial = 0;
  readonly #commands = new Commands();
  /** Its `openUntil` is on the monotonic clock until it is sent. */
  #move: Move | undefined;
  #batch: Batch | undefined;
  /** When successes and failures were last sent. The first of each in an interval goes at once. */
  #successSentAt = -Infinity;
  #failureSentAt = -Infinity;
  #claims = new Map<string, (granted: boolean) => void>();
  #passed: string[] = [];
  #released: string[] = [];

  constructor(
    readonly _connection: RedisConnection,
    readonly _keys: ScriptKeys,
    readonly _circuit: Circuit,
    readonly _onNews: (news: News) => void,
  ) {
    this._pacer = new Pacer(_connection, (idleMs) => this.#exchange(idleMs));
    if (_circuit._storedState === 'isolated') this.#commands._restoreIsolation(randomId);
  }

  /** A time of Redis's, on the monotonic clock. */
  _local(redisTime: number): number {
    return redisTime - this.#offsetMs;
  }

  _count(failed: boolean, outcome: Outcome, context: CallContext, urgent: boolean): void {
    if (this._connection._outage) return;
    this.#batch ??= new Batch();
    this.#batch._add(failed, outcome, context);
    const sentAt = failed ? this.#failureSentAt : this.#successSentAt;
    this._pacer._by(urgent ? 0 : sentAt + INTERVAL_MS);
  }

  /** Opens the fleet's circuit for a break or, given none, closes it. */
  _publish(breakMs?: number, breaks = 0, openUntil = now() + (breakMs ?? 0)): void {
    if (this._connection._outage) return;
    const from = this.#move?.from ?? this._epoch;
    const state = breakMs === undefined ? 'closed' : 'open';
    this.#enter(state, randomId());
    const epoch = this._epoch;
    this.#move = { from, epoch, state, openUntil, breakMs: storable(breakMs ?? 0), breaks };
    void this._pacer._now();
  }

  /** Isolates or resets the fleet, now or when Redis is back. Resolves to whether it was now. */
  async _command(state: 'isolated' | 'closed'): Promise<boolean> {
    this.#enter(state, randomId());
    this.#commands._give(state, this._epoch);
    return this._sync();
  }

  /** Exchanges until nothing is left to tell. A command takes two: the first reads Redis's clock. */
  async _sync(): Promise<boolean> {
    let ok;
    do ok = await this._pacer._now();
    while (ok && this.#commands._pending);
    // The reply may have led to a trip.
    return ok && (this._epoch === this.#heard.epoch || this._pacer._now());
  }

  /** Asks for a probe's place, which must be given back with `_endProbe` whatever the answer. */
  _claim(): [id: string, granted: Promise<boolean>] {
    const id = randomId();
    const granted = new Promise<boolean>((resolve) => this.#claims.set(id, resolve));
    void this._pacer._now();
    return [id, granted];
  }

  _endProbe(id: string, passed: boolean): void {
    if (this.#claims.delete(id) || this._connection._outage) return;
    (passed ? this.#passed : this.#released).push(id);
    this._probeAt = 0;
    void this._pacer._now();
  }

  /** Takes up an epoch, and drops what was still to be told of the last one. */
  #enter(state: Reply['state'], epoch: string): void {
    this._state = state;
    this._epoch = epoch;
    this._probeAt = 0;
    this.#move = this.#batch = undefined;
    this.#passed = [];
    this.#released = [];
    for (const resolve of this.#claims.values()) resolve(false);
    this.#claims.clear();
  }

  async #exchange(idleMs: number): Promise<boolean> {
    const connection = this._connection;
    const rejoined = !!connection._outage;
    const sentAt = now();
    const claims = this.#claims;
    this.#claims = new Map();
    const witness = this.#batch?._witness;
    const message = this.#compose(idleMs, [...claims.keys()]);
    const args = [JSON.stringify(message)];
    const command = {
      _script: circuitScript,
      _keys: this._keys,
      _args: args,
      _worksWithoutReceipts: true,
    };
    const reply = await connection
      ._runScript(command, (text) => JSON.parse(text) as Reply)
      .catch(ignore);
    for (const [id, resolve] of claims) resolve(!!reply?.granted[id]);
    if (!reply) {
      const { state, epoch } = this.#commands._pending ?? this.#heard;
      this.#enter(state, epoch);
      this._pacer._cancel();
      return false;
    }
    this.#setClock(+reply.now, sentAt);
    this.#heard = reply;
    this.#commands._hear(reply, message.command, sentAt);
    // What has happened here since is newer, and the next reply will have judged it.
    if (this.#commands._pending) void this._pacer._now();
    else if (!this.#move) {
      const changed = reply.epoch !== this._epoch;
      if (changed) this.#enter(reply.state, reply.epoch);
      const ended = this.#passed.length + this.#released.length;
      if (!ended) this._probeAt = reply.probeAt > +reply.now ? this._local(reply.probeAt) : 0;
      this._onNews({ _reply: reply, _changed: changed, _rejoined: rejoined, _witness: witness });
    }
    return true;
  }

  /** Takes all that is waiting to be told. */
  #compose(idleMs: number, claimed: string[]): Message {
    const { _trip: trip, _probes: probes } = this._circuit;
    const { failures, windowCalls, windowMs = 30_000 } = trip._settings;
    const command = this.#commands._toSend(idleMs);
    // What followed a command belongs to its epoch, so it waits until the command can go.
    const held = this.#commands._pending && !command;
    const move = held ? undefined : this.#move;
    const counts = held ? undefined : this.#batch?._counts(this.#offsetMs);
    if (!held) this.#move = this.#batch = undefined;
    if (counts?.failures) this.#failureSentAt = now();
    if (counts?.successAt) this.#successSentAt = now();
    return {
      instance: (this.#instance ??= randomId()),
      serial: ++this.#serial,
      failures,
      windowCalls,
      spanMs: windowMs,
      probes,
      command,
      move: move && { ...move, openUntil: Math.floor(storable(move.openUntil) + this.#offsetMs) },
      epoch: this._epoch,
      counts,
      claimed,
      passed: this.#passed.splice(0),
      released: this.#released.splice(0),
    };
  }

  /** Redis read its clock between the sending and now. The estimate moves only as far as it must. */
  #setClock(redisNow: number, sentAt: number): void {
    const least = redisNow - now();
    const most = redisNow - sentAt;
    this.#offsetMs = Math.min(most, Math.max(least, this.#offsetMs || (least + most) / 2));
  }
}
