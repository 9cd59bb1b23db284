import { now } from '../../engine/index.js';
import type { ManualCommand, SyncReply } from './protocol.js';

/**
 * An instance that was idle for longer may have missed a command, so it stops repeating its last.
 */
const MAX_IDLE_TO_REPEAT_MS = 60_000;

/**
 * Delivers this instance's `isolate()` and `reset()` to Redis. When instances disagree, the last
 * writer wins: each command is dated by Redis's clock with the time at which it was issued, so one
 * that an outage has delayed cannot undo a later one.
 *
 * Every exchange also repeats the last command known, so an isolation survives if Redis loses its
 * data.
 */
export class ManualCommands {
  /** Issued here, and not yet confirmed. It has no `at` until a reply has shown Redis's clock. */
  _pending: (Omit<ManualCommand, 'at'> & { at?: string }) | undefined;
  #issuedAt = 0;
  /** The fleet's latest command, as of the last reply. */
  #lastKnown: ManualCommand | undefined;
  /** Set while an isolation that was restored from a snapshot has yet to be sent. */
  #newRestoredEpoch: (() => string) | undefined;

  _issue(state: ManualCommand['state'], epoch: string): void {
    this._pending = { state, epoch };
    this.#issuedAt = now();
  }

  /**
   * Sends an isolation from a snapshot. It is dated 1, so any command that Redis has overrules it.
   */
  _restoreIsolation(newEpoch: () => string): void {
    this.#newRestoredEpoch = newEpoch;
  }

  _toSend(idleMs: number): ManualCommand | undefined {
    if (idleMs > MAX_IDLE_TO_REPEAT_MS) this.#lastKnown = undefined;
    if (this._pending) return this._pending.at ? (this._pending as ManualCommand) : undefined;
    if (this.#newRestoredEpoch)
      return { state: 'isolated', epoch: this.#newRestoredEpoch(), at: '1' };
    return this.#lastKnown;
  }

  /** Handles the reply to a message that was sent at `sentAt` and carried the command `sent`. */
  _onReply(reply: SyncReply, sent: ManualCommand | undefined, sentAt: number): void {
    const { epoch, commandAt } = reply;
    const state = reply.state === 'isolated' ? 'isolated' : 'closed';
    this.#lastKnown = +commandAt ? { state, epoch, at: commandAt, repeated: true } : undefined;
    this.#newRestoredEpoch = undefined;
    const pending = this._pending;
    if (pending === sent) this._pending = undefined;
    else if (pending && !pending.at && sentAt >= this.#issuedAt) {
      // Dates the command with the latest time at which it can have been issued. If the stored
      // command is dated in the future, Redis's clock went back, and ours is dated just after it.
      const redisNow = +reply.now;
      const at = +commandAt > redisNow ? +commandAt + 0.01 : redisNow - (sentAt - this.#issuedAt);
      pending.at = at.toFixed(3);
    }
  }
}
