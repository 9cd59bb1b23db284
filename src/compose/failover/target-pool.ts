import { now } from '../../engine/index.js';
import { balancerFor, type Balancer } from './balancer.js';
import type { TargetState } from './target-state.js';

/** A retry's timer may fire slightly before the end of the `Retry-After` that it waited for. */
const TIMER_SLACK_MS = 2;

/**
 * Knows which targets can take a call. The available targets and their balancer are cached, and
 * rebuilt only when the list or a breaker changes, or an ejection ends. So an ordinary pick does
 * not go through the list, and no timer is needed.
 */
export class TargetPool {
  _targetStates: readonly TargetState[] = [];
  /** The targets whose breakers would admit a call. */
  #available: readonly TargetState[] = [];
  #balancer: Balancer | undefined;
  #stale = true;
  /** When the next ejected target may be probed. */
  #refreshAt = Infinity;
  #lastResortIndex = -1;

  constructor(private readonly _settings: { readonly pick: string }) {}

  _invalidate(): void {
    this.#stale = true;
  }

  /** Picks an available target that is not among `tried`. */
  _pick(tried?: ReadonlySet<TargetState>): TargetState | undefined {
    this.#refresh();
    if (!tried?.size) return this.#balancer?.();
    const untried = this.#available.filter((targetState) => !tried.has(targetState));
    return untried.length ? balancerFor(this._settings.pick, untried)() : undefined;
  }

  /**
   * Picks an untried target whose requested wait is over, although another call is its probe or
   * its first probe has failed. The calls that waited for it come back together, and it has said
   * that it can serve them.
   */
  _pickRested(tried: ReadonlySet<TargetState>): TargetState | undefined {
    const at = now();
    return this._candidates(tried).find(
      ({ _breaker: breaker }) => breaker._isResting && breaker._canBeLastResort(at),
    );
  }

  /**
   * Picks an ejected target, but only if every target is ejected. Like Envoy's panic mode, this
   * prefers a call that may fail to one that is certain to. The targets are taken in turn, so that
   * the first to recover is soon found. Those that are isolated, have asked for a wait, or are
   * among `tried` are skipped, and those that the call has `ruledOut` do not count as available.
   * `isRepeat` says that the call has been through a failover before, as under a retry.
   */
  _pickLastResort(
    tried: ReadonlySet<TargetState> | undefined,
    ruledOut: ReadonlySet<TargetState> | undefined,
    isRepeat: boolean,
  ): TargetState | undefined {
    this.#refresh();
    if (this.#available.some((targetState) => !ruledOut?.has(targetState))) return undefined;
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

  /** The targets that are neither isolated nor `excluded`, in the order of the list. */
  _candidates(excluded: ReadonlySet<TargetState>): TargetState[] {
    return this._targetStates.filter(
      (targetState) =>
        targetState._breaker._circuit._storedState !== 'isolated' && !excluded.has(targetState),
    );
  }

  #refresh(): void {
    if (!this.#stale && (this.#refreshAt === Infinity || now() < this.#refreshAt)) return;
    const at = now();
    this.#stale = false;
    this.#refreshAt = Infinity;
    this.#available = this._targetStates.filter((targetState) => {
      const ejectedUntil = targetState._breaker._ejectedUntil();
      if (ejectedUntil > at) this.#refreshAt = Math.min(this.#refreshAt, ejectedUntil);
      // This target is due a probe. The failures that ejected it also made its latency look bad, so
      // under `'fastest'` it would otherwise lose the pick and not get one.
      else if (targetState._breaker._circuit._storedState !== 'closed')
        targetState._latency._forceProbe();
      return ejectedUntil <= at;
    });
    const available = this.#available;
    this.#balancer = available.length ? balancerFor(this._settings.pick, available) : undefined;
  }
}
