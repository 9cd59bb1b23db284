import { now } from '../../engine/index.js';
import type { Command, Reply } from './protocol.js';

/** An instance that was idle for this long may have missed a command, so it vouches for none. */
const VOUCH_MS = 60_000;

/** The manual commands that one instance has to deliver, or to repeat if Redis loses its data. */
export class Commands {
  /** Given here and not yet confirmed. It has no `at` until Redis's clock has been read. */
  _pending: (Omit<Command, 'at'> & { at?: string }) | undefined;
  #givenAt = 0;
  /** The last that the fleet was known to be under. */
  #standing: Command | undefined;
  #restored: (() => string) | undefined;

  _give(state: Command['state'], epoch: string): void {
    this._pending = { state, epoch };
    this.#givenAt = now();
  }

  /** An isolation from a snapshot, which yields to any command that Redis knows of. */
  _restoreIsolation(newEpoch: () => string): void {
    this.#restored = newEpoch;
  }

  _toSend(idleMs: number): Command | undefined {
    if (idleMs > VOUCH_MS) this.#standing = undefined;
    if (this._pending) return this._pending.at ? (this._pending as Command) : undefined;
    if (this.#restored) return { state: 'isolated', epoch: this.#restored(), at: '1' };
    return this.#standing;
  }

  /** Takes in the reply to a message that was sent at `sentAt` and carried `sent`. */
  _hear(reply: Reply, sent: Command | undefined, sentAt: number): void {
    const { epoch, commandAt } = reply;
    const state = reply.state === 'isolated' ? 'isolated' : 'closed';
    this.#standing = +commandAt ? { state, epoch, at: commandAt, repeated: true } : undefined;
    this.#restored = undefined;
    const pending = this._pending;
    if (pending === sent) this._pending = undefined;
    else if (pending && !pending.at && sentAt >= this.#givenAt) {
      // The latest that it can have been given; or, if Redis's clock went back, just late enough.
      const redisNow = +reply.now;
      const at = +commandAt > redisNow ? +commandAt + 0.01 : redisNow - (sentAt - this.#givenAt);
      pending.at = at.toFixed(3);
    }
  }
}
