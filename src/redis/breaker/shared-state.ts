import { ignore, now, type CallContext, type Outcome } from '../../engine/index.js';
import type { Circuit } from '../../policies/breaker/circuit.js';
import type { RedisConnection } from '../connection.js';
import { randomId, type ScriptKeys } from '../keys.js';
import { ManualCommands } from './manual-commands.js';
import { OutcomeBatch, type RecordedFailure } from './outcome-batch.js';
import type { CircuitTransition, SyncMessage, SyncReply } from './protocol.js';
import { circuitScript } from './script.js';
import { SYNC_INTERVAL_MS, SyncScheduler } from './sync-scheduler.js';

/** What a reply means to this instance. */
export interface SyncUpdate {
  readonly _reply: SyncReply;
  /** Whether the fleet is in a new epoch, which this instance did not start. */
  readonly _epochChanged: boolean;
  /** Whether this reply is to a message that was sent during an outage. */
  readonly _rejoined: boolean;
  /** The last failure among the calls just counted. */
  readonly _lastFailure: RecordedFailure | undefined;
}

/** JSON has no `Infinity`, so about a century stands in for it. */
const clampForJson = (ms: number): number => Math.min(ms, 3e12);

/**
 * One instance's view of the shared circuit: the last state that Redis gave, and all that has yet
 * to be sent. During an outage it keeps only manual commands, and drops counts and transitions.
 */
export class SharedCircuitState {
  readonly _scheduler: SyncScheduler;
  /** The fleet's state and epoch, from the last reply or from a change that is about to be sent. */
  _state: SyncReply['state'] = 'closed';
  _epoch = '';
  /**
   * When a probe's lease may next be free, on the monotonic clock. Until then none is requested.
   */
  _probeAt = 0;
  #lastReply: Pick<SyncReply, 'state' | 'epoch'> = { state: 'closed', epoch: '' };
  /** How far Redis's clock is ahead of the monotonic one. */
  #clockOffsetMs = NaN;
  #instanceId: string | undefined;
  #serial = 0;
  readonly #commands = new ManualCommands();
  /** The change of state to send. Its `openUntil` is on the monotonic clock until it is sent. */
  #transition: CircuitTransition | undefined;
  #batch: OutcomeBatch | undefined;
  /**
   * When a success and a failure were last sent. Each kind is sent at once if none was in the last
   * `SYNC_INTERVAL_MS`, and otherwise waits for the end of that interval.
   */
  #successSentAt = -Infinity;
  #failureSentAt = -Infinity;
  /** The probes whose request for a lease has yet to be sent, by id. */
  #claims = new Map<string, (granted: boolean) => void>();
  #passed: string[] = [];
  #released: string[] = [];

  constructor(
    readonly _connection: RedisConnection,
    readonly _keys: ScriptKeys,
    readonly _circuit: Circuit,
    readonly _onUpdate: (update: SyncUpdate) => void,
  ) {
    this._scheduler = new SyncScheduler(_connection, (idleMs) => this.#exchange(idleMs));
    if (_circuit._storedState === 'isolated') this.#commands._restoreIsolation(randomId);
  }

  /** Converts a time on Redis's clock to the monotonic clock. */
  _toLocalTime(redisTime: number): number {
    return redisTime - this.#clockOffsetMs;
  }

  /** Adds an outcome to the next message. If it is `urgent`, that is sent at once. */
  _count(failed: boolean, outcome: Outcome, context: CallContext, urgent: boolean): void {
    if (this._connection._outage) return;
    this.#batch ??= new OutcomeBatch();
    this.#batch._add(failed, outcome, context);
    const sentAt = failed ? this.#failureSentAt : this.#successSentAt;
    this._scheduler._syncBy(urgent ? 0 : sentAt + SYNC_INTERVAL_MS);
  }

  /** Opens the fleet's circuit for `breakMs`, or closes it if that is not given. */
  _publish(breakMs?: number, breaks = 0, openUntil = now() + (breakMs ?? 0)): void {
    if (this._connection._outage) return;
    const from = this.#transition?.from ?? this._epoch;
    const state = breakMs === undefined ? 'closed' : 'open';
    this.#enterEpoch(state, randomId());
    const epoch = this._epoch;
    this.#transition = {
      from,
      epoch,
      state,
      openUntil,
      breakMs: clampForJson(breakMs ?? 0),
      breaks,
    };
    void this._scheduler._syncNow();
  }

  /**
   * Isolates or resets the fleet. If Redis is down, this resolves to false, and the command is
   * delivered when Redis is back.
   */
  async _issueCommand(state: 'isolated' | 'closed'): Promise<boolean> {
    this.#enterEpoch(state, randomId());
    this.#commands._issue(state, this._epoch);
    return this._sync();
  }

  /**
   * Exchanges until nothing is left to send, and resolves to whether Redis replied. A manual
   * command takes two exchanges, because the first is needed to read Redis's clock.
   */
  async _sync(): Promise<boolean> {
    let ok;
    do ok = await this._scheduler._syncNow();
    while (ok && this.#commands._pending);
    // The reply may have made this instance open the circuit, which takes one more exchange.
    return ok && (this._epoch === this.#lastReply.epoch || this._scheduler._syncNow());
  }

  /** Requests a lease for a probe. `_endProbe` returns the lease, or withdraws the request. */
  _claimProbe(): [id: string, granted: Promise<boolean>] {
    const id = randomId();
    const granted = new Promise<boolean>((resolve) => this.#claims.set(id, resolve));
    void this._scheduler._syncNow();
    return [id, granted];
  }

  _endProbe(id: string, passed: boolean): void {
    if (this.#claims.delete(id) || this._connection._outage) return;
    (passed ? this.#passed : this.#released).push(id);
    this._probeAt = 0;
    void this._scheduler._syncNow();
  }

  /** Enters an epoch, and drops whatever was still to be sent about the previous one. */
  #enterEpoch(state: SyncReply['state'], epoch: string): void {
    this._state = state;
    this._epoch = epoch;
    this._probeAt = 0;
    this.#transition = this.#batch = undefined;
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
    const lastFailure = this.#batch?._lastFailure;
    const message = this.#takeMessage(idleMs, [...claims.keys()]);
    const args = [JSON.stringify(message)];
    const command = {
      _script: circuitScript,
      _keys: this._keys,
      _args: args,
      _worksWithoutReceipts: true,
    };
    const reply = await connection
      ._runScript(command, (text) => JSON.parse(text) as SyncReply)
      .catch(ignore);
    for (const [id, resolve] of claims) resolve(!!reply?.granted[id]);
    if (!reply) {
      const { state, epoch } = this.#commands._pending ?? this.#lastReply;
      this.#enterEpoch(state, epoch);
      this._scheduler._cancel();
      return false;
    }
    this.#updateClockOffset(+reply.now, sentAt);
    this.#lastReply = reply;
    this.#commands._onReply(reply, message.command, sentAt);
    // A command or transition made here since the message was sent is newer than this reply. So the
    // reply's state is ignored, and the next reply will show whether Redis accepted the change.
    if (this.#commands._pending) void this._scheduler._syncNow();
    else if (!this.#transition) {
      const epochChanged = reply.epoch !== this._epoch;
      if (epochChanged) this.#enterEpoch(reply.state, reply.epoch);
      const ended = this.#passed.length + this.#released.length;
      if (!ended) this._probeAt = reply.probeAt > +reply.now ? this._toLocalTime(reply.probeAt) : 0;
      this._onUpdate({
        _reply: reply,
        _epochChanged: epochChanged,
        _rejoined: rejoined,
        _lastFailure: lastFailure,
      });
    }
    return true;
  }

  /** Builds a message from all that is waiting to be sent, and clears that. */
  #takeMessage(idleMs: number, claimed: string[]): SyncMessage {
    const { _trip: trip, _probes: probes } = this._circuit;
    const { failures, windowCalls, windowMs = 30_000 } = trip._settings;
    const command = this.#commands._toSend(idleMs);
    // What happened after a manual command belongs to the epoch that the command starts, so it is
    // held back until the command has a date and can be sent.
    const isHeldBack = this.#commands._pending && !command;
    const move = isHeldBack ? undefined : this.#transition;
    const counts = isHeldBack ? undefined : this.#batch?._toCounts(this.#clockOffsetMs);
    if (!isHeldBack) this.#transition = this.#batch = undefined;
    if (counts?.failures) this.#failureSentAt = now();
    if (counts?.successAt) this.#successSentAt = now();
    return {
      instance: (this.#instanceId ??= randomId()),
      serial: ++this.#serial,
      failures,
      windowCalls,
      spanMs: windowMs,
      probes,
      command,
      move: move && {
        ...move,
        openUntil: Math.floor(clampForJson(move.openUntil) + this.#clockOffsetMs),
      },
      epoch: this._epoch,
      counts,
      claimed,
      passed: this.#passed.splice(0),
      released: this.#released.splice(0),
    };
  }

  /**
   * Redis read its clock at some time between `sentAt` and now, which bounds the offset on both
   * sides. The first estimate is the midpoint, as in Cristian's algorithm. After that it moves only
   * as far as it must to stay within the bounds, so that one slow reply does not disturb it.
   */
  #updateClockOffset(redisNow: number, sentAt: number): void {
    const minOffset = redisNow - now();
    const maxOffset = redisNow - sentAt;
    this.#clockOffsetMs = Math.min(
      maxOffset,
      Math.max(minOffset, this.#clockOffsetMs || (minOffset + maxOffset) / 2),
    );
  }
}
