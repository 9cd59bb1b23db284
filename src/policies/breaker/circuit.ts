// The circuit breaker pattern, as a state machine with no timers and no user code.
//
// - Closed: calls run, and are counted. When a failure meets the trip rule, the circuit opens.
// - Open: calls are rejected until the break is over.
// - Half-open: a few calls run as probes. If all succeed, the circuit closes, and if one fails, it
//   opens again. A probe that hangs for as long as the last break makes room for another.
// - Isolated: held open by hand.
//
// The end of a break is noticed by the next call, and not by a timer, so an idle breaker costs
// nothing and keeps no process alive. Every change of state starts a new epoch. A call is counted
// only if it was admitted in the current epoch, so a slow call from before an outage cannot reopen
// a circuit that has since recovered.
import { now } from '../../engine/index.js';
import type { Classification } from '../shared/outcome-recorder.js';
import type { FailureCounter, TripRule } from './trip.js';

export type CircuitState = 'closed' | 'open' | 'half-open' | 'isolated';

/** Given to each admitted call. The call is counted only if the state has not changed since. */
export interface CircuitPermit {
  readonly _epoch: number;
  /** Set for a probe. After this time another probe is let in, since this one may be hanging. */
  readonly _overdueAt?: number;
}

export class Circuit {
  /** The state as of the last change. It stays `'open'` after the break, until a call comes. */
  _storedState: CircuitState = 'closed';
  /** When the current break ends, on the monotonic clock. */
  _openUntil = 0;
  /** The length of the latest break, and how many there were since the circuit was last closed. */
  _breakMs = 0;
  _breaks = 0;
  _counter: FailureCounter;
  /** All calls that are admitted while closed share this permit, which saves an allocation. */
  #sharedPermit: CircuitPermit = { _epoch: 0 };
  #runningProbes: CircuitPermit[] = [];
  #passedProbes = 0;

  constructor(
    public _trip: TripRule,
    public _probes: number,
  ) {
    this._counter = _trip._newCounter();
  }

  /** Takes new settings. The state stays, and a new trip starts from the counts of the old one. */
  _reconfigure(trip: TripRule, probes: number): void {
    this._probes = probes;
    if (trip === this._trip) return;
    const old = this._counter;
    this._trip = trip;
    this._counter = trip._newCounter();
    for (const [at, calls, failures] of old._history()) this._counter._add(calls, failures, at);
    if ('_streak' in this._counter) this._counter._streak = old._streak;
  }

  /** Whether the state is still the one in which the permit was given. */
  _isPermitValid(permit: CircuitPermit): boolean {
    return permit._epoch === this.#sharedPermit._epoch;
  }

  /** The state as a caller sees it: half-open as soon as the break is over. */
  _state(): CircuitState {
    return this._storedState === 'open' && now() >= this._openUntil
      ? 'half-open'
      : this._storedState;
  }

  /**
   * Changes state, which invalidates every permit. `breakMs` is the length of the break for
   * `'open'`.
   */
  _moveTo(state: CircuitState, breakMs = 0): void {
    this._storedState = state;
    this.#sharedPermit = { _epoch: this.#sharedPermit._epoch + 1 };
    this.#runningProbes = [];
    this.#passedProbes = 0;
    this._counter = this._trip._newCounter();
    if (state === 'half-open') return;
    this._breaks = state === 'open' ? this._breaks + 1 : 0;
    this._breakMs = breakMs;
    this._openUntil = now() + breakMs;
  }

  /** A permit, if the call may run. */
  _tryAcquirePermit(): CircuitPermit | undefined {
    if (this._storedState === 'closed') return this.#sharedPermit;
    if (this._storedState !== 'half-open') return undefined;
    const at = now();
    this.#runningProbes = this.#runningProbes.filter((probe) => at < (probe._overdueAt as number));
    // At least one is needed, since `reconfigure` may have lowered `_probes` to what has passed.
    if (this.#runningProbes.length >= Math.max(1, this._probes - this.#passedProbes))
      return undefined;
    // A break of zero must not make every probe overdue from the start.
    const probe = {
      _epoch: this.#sharedPermit._epoch,
      _overdueAt: at + Math.max(this._breakMs, 1),
    };
    this.#runningProbes.push(probe);
    return probe;
  }

  /**
   * Counts a call, and gives the state to move to, if any. An ignored probe just frees its place.
   * An overdue probe still counts, or else a slow dependency could never recover.
   */
  _record(permit: CircuitPermit, classification: Classification): 'open' | 'closed' | undefined {
    if (!this._isPermitValid(permit)) return undefined;
    const failed = classification === 'failure';
    if (this._storedState === 'closed') {
      const tripped = classification !== 'ignored' && this._counter._add(1, +failed);
      // A success may bring the count up to `minimumCalls`, but only a failure opens the circuit.
      return tripped && failed ? 'open' : undefined;
    }
    this.#runningProbes = this.#runningProbes.filter((probe) => probe !== permit);
    if (failed) return 'open';
    return classification === 'success' && ++this.#passedProbes >= this._probes
      ? 'closed'
      : undefined;
  }
}
