import { now } from '../../engine/index.js';
import type { ManualCommand, SyncReply } from './protocol.js';

/** An instance that was idle for this long may have missed a command, so it vouches for none. */
const MAX_IDLE_TO_REPEAT_MS = 60_000;

/** The manual commands that one instance has to deliver, or to repeat if Redis loses its data. */
export class ManualCommands {
  /** Given here and not yet confirmed. It has no `at` until Redis's clock has been read. */
  _pending: (Omit<ManualCommand, 'at'> & { at?: string }) | undefined;
  #issuedAt = 0;
  /** The last that the fleet was known to be under. */
  #lastKnown: ManualCommand | undefined;
  #newRestoredEpoch: (() => string) | undefined;

  _issue(state: ManualCommand['state'], epoch: string): void {
    this._pending = { state, epoch };
    this.#issuedAt = now();
  }

  /** An isolation from a snapshot, which yields to any command that Redis knows of. */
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

  /** Takes in the reply to a message that was sent at `sentAt` and carried `sent`. */
  _onReply(reply: SyncReply, sent: ManualCommand | undefined, sentAt: number): void {
    const { epoch, commandAt } = reply;
    const state = reply.state === 'isolated' ? 'isolated' : 'closed';
    this.#lastKnown = +commandAt ? { state, epoch, at: commandAt, repeated: true } : undefined;
    this.#newRestoredEpoch = undefined;
    const pending = this._pending;
    if (pending === sent) this._pending = undefined;
    else if (pending && !pending.at && sentAt >= this.#issuedAt) {
      // The latest that it can have been given; or, if Redis's clock went back, just late enough.
      const redisNow = +reply.now;
      const at = +commandAt > redisNow ? +commandAt + 0.01 : redisNow - (sentAt - this.#issuedAt);
      pending.at = at.toFixed(3);
    }
  }
}
