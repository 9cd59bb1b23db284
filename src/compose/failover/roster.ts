import { now } from '../../engine/index.js';
import type { Member } from './member.js';
import { pickerFor, type Picker } from './pick.js';

/** A retry's timer may fire a little before the end of the rest that it waited for. */
const TIMER_SLACK_MS = 2;

/** Knows which members can take a call. It goes through the list only when that has changed. */
export class Roster {
  _members: readonly Member[] = [];
  /** The members whose breakers would admit a call. */
  #available: readonly Member[] = [];
  #picker: Picker | undefined;
  #stale = true;
  /** When the next member that is out may be probed. */
  #reviewAt = Infinity;
  #lastResort = -1;

  constructor(private readonly _settings: { readonly pick: string }) {}

  _invalidate(): void {
    this.#stale = true;
  }

  /** An available member that is not among `tried`. */
  _pick(tried?: ReadonlySet<Member>): Member | undefined {
    this.#review();
    if (!tried?.size) return this.#picker?.();
    const untried = this.#available.filter((member) => !tried.has(member));
    return untried.length ? pickerFor(this._settings.pick, untried)() : undefined;
  }

  /**
   * If every member is out: each in turn, so that the first to recover is soon found. Not one that
   * is isolated, has asked for a wait, or is among `tried`.
   */
  _pickLastResort(tried: ReadonlySet<Member> | undefined, isRepeat: boolean): Member | undefined {
    this.#review();
    if (this.#available.length) return undefined;
    const members = this._members;
    const at = now() + (isRepeat ? TIMER_SLACK_MS : 0);
    for (let step = 1; step <= members.length; step++) {
      const index = (this.#lastResort + step) % members.length;
      const member = members[index] as Member;
      if (!member._health._canBeLastResort(at) || tried?.has(member)) continue;
      this.#lastResort = index;
      return member;
    }
    return undefined;
  }

  /** How long until a member's rest ends. `Infinity` if all are isolated. */
  _restMs(): number {
    const soonest = this._members
      .filter((member) => member._health._circuit._storedState !== 'isolated')
      .reduce((least, member) => Math.min(least, member._health._restUntil), Infinity);
    return Math.max(0, Math.ceil(soonest - now()));
  }

  #review(): void {
    if (!this.#stale && (this.#reviewAt === Infinity || now() < this.#reviewAt)) return;
    const at = now();
    this.#stale = false;
    this.#reviewAt = Infinity;
    this.#available = this._members.filter((member) => {
      const outUntil = member._health._outUntil();
      if (outUntil > at) this.#reviewAt = Math.min(this.#reviewAt, outUntil);
      // What took it out must not also make it lose the pick that would probe it.
      else if (member._health._circuit._storedState !== 'closed') member._latency._oweTrial();
      return outUntil <= at;
    });
    const available = this.#available;
    this.#picker = available.length ? pickerFor(this._settings.pick, available) : undefined;
  }
}
