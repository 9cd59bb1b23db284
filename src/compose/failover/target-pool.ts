import { now } from '../../engine/index.js';
import { balancerFor, type Balancer } from './balancer.js';
import type { TargetState } from './target-state.js';

/** A retry's timer may fire a little before the end of the rest that it waited for. */
const TIMER_SLACK_MS = 2;

/** Knows which members can take a call. It goes through the list only when that has changed. */
export class TargetPool {
  _targetStates: readonly TargetState[] = [];
  /** The members whose breakers would admit a call. */
  #available: readonly TargetState[] = [];
  #balancer: Balancer | undefined;
  #stale = true;
  /** When the next member that is out may be probed. */
  #refreshAt = Infinity;
  #lastResortIndex = -1;

  constructor(private readonly _settings: { readonly pick: string }) {}

  _invalidate(): void {
    this.#stale = true;
  }

  /** An available member that is not among `tried`. */
  _pick(tried?: ReadonlySet<TargetState>): TargetState | undefined {
    this.#refresh();
    if (!tried?.size) return this.#balancer?.();
    const untried = this.#available.filter((targetState) => !tried.has(targetState));
    return untried.length ? balancerFor(this._settings.pick, untried)() : undefined;
  }

  /**
   * If every member is out: each in turn, so that the first to recover is soon found. Not one that
   * is isolated, has asked for a wait, or is among `tried`.
   */
  _pickLastResort(
    tried: ReadonlySet<TargetState> | undefined,
    isRepeat: boolean,
  ): TargetState | undefined {
    this.#refresh();
    if (this.#available.length) return undefined;
    const targetStates = this._targetStates;
    const at = now() + (isRepeat ? TIMER_SLACK_MS : 0);
    for (let step = 1; step <= targetStates.length; step++) {
      const index = (this.#lastResortIndex + step) % targetStates.length;
      const targetState = targetStates[index] as TargetState;
      if (!targetState._breaker._canBeLastResort(at) || tried?.has(targetState)) continue;
      this.#lastResortIndex = index;
      return targetState;
    }
    return undefined;
  }

  /** How long until a member's rest ends. `Infinity` if all are isolated. */
  _shortestRetryAfterMs(): number {
    const soonest = this._targetStates
      .filter((targetState) => targetState._breaker._circuit._storedState !== 'isolated')
      .reduce(
        (least, targetState) => Math.min(least, targetState._breaker._retryAfterUntil),
        Infinity,
      );
    return Math.max(0, Math.ceil(soonest - now()));
  }

  #refresh(): void {
    if (!this.#stale && (this.#refreshAt === Infinity || now() < this.#refreshAt)) return;
    const at = now();
    this.#stale = false;
    this.#refreshAt = Infinity;
    this.#available = this._targetStates.filter((targetState) => {
      const ejectedUntil = targetState._breaker._ejectedUntil();
      if (ejectedUntil > at) this.#refreshAt = Math.min(this.#refreshAt, ejectedUntil);
      // What took it out must not also make it lose the pick that would probe it.
      else if (targetState._breaker._circuit._storedState !== 'closed')
        targetState._latency._forceProbe();
      return ejectedUntil <= at;
    });
    const available = this.#available;
    this.#balancer = available.length ? balancerFor(this._settings.pick, available) : undefined;
  }
}
