import { now } from '../../engine/index.js';
import type { Classification } from '../shared/outcome-recorder.js';
import type { FailureCounter, TripRule } from './trip.js';

export type CircuitState = 'closed' | 'open' | 'half-open' | 'isolated';

/** An admitted call's claim to be counted. It lapses when the state changes. */
export interface CircuitPermit {
  readonly _epoch: number;
  /** For a probe: when it stops holding its place. */
  readonly _overdueAt?: number;
}

/** The breaker's state machine: synchronous, with no timer and no user code. */
export class Circuit {
  /** The state as of the last change. `_state()` also follows the clock. */
  _storedState: CircuitState = 'closed';
  /** When the current break ends, on the monotonic clock. */
  _openUntil = 0;
  /** The length of the latest break, and how many there were since the circuit was last closed. */
  _breakMs = 0;
  _breaks = 0;
  _counter: FailureCounter;
  /** All calls admitted while closed share this one. */
  #sharedPermit: CircuitPermit = { _epoch: 0 };
  #runningProbes: CircuitPermit[] = [];
  #passedProbes = 0;

  constructor(
    public _trip: TripRule,
    public _probes: number,
  ) {
    this._counter = _trip._newCounter();
  }

  /** Takes new settings. The state stays, and so does what a new trip can use of the counts. */
  _reconfigure(trip: TripRule, probes: number): void {
    this._probes = probes;
    if (trip === this._trip) return;
    const old = this._counter;
    this._trip = trip;
    this._counter = trip._newCounter();
    for (const [at, calls, failures] of old._history()) this._counter._add(calls, failures, at);
    if ('_streak' in this._counter) this._counter._streak = old._streak;
  }

  /** Whether the state is still the one in which the ticket was given. */
  _isPermitValid(permit: CircuitPermit): boolean {
    return permit._epoch === this.#sharedPermit._epoch;
  }

  _state(): CircuitState {
    return this._storedState === 'open' && now() >= this._openUntil
      ? 'half-open'
      : this._storedState;
  }

  /** Changes state, and so disowns every call in flight. `breakMs` goes with `'open'`. */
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

  /** A ticket if the call may run. */
  _tryAcquirePermit(): CircuitPermit | undefined {
    if (this._storedState === 'closed') return this.#sharedPermit;
    if (this._storedState !== 'half-open') return undefined;
    const at = now();
    this.#runningProbes = this.#runningProbes.filter((probe) => at < (probe._overdueAt as number));
    // At least one, since `_probes` may have been lowered to what has passed already.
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
   * Ends a call that failed, succeeded or (`undefined`) counts for nothing, and gives the state to
   * move to, if any. An overdue probe still counts, or a slow dependency could never recover.
   */
  _record(permit: CircuitPermit, classification: Classification): 'open' | 'closed' | undefined {
    if (!this._isPermitValid(permit)) return undefined;
    const failed = classification === 'failure';
    if (this._storedState === 'closed') {
      const tripped = classification !== 'ignored' && this._counter._add(1, +failed);
      // A success may be the call that fills the window, but is no reason to open.
      return tripped && failed ? 'open' : undefined;
    }
    this.#runningProbes = this.#runningProbes.filter((probe) => probe !== permit);
    if (failed) return 'open';
    return classification === 'success' && ++this.#passedProbes >= this._probes
      ? 'closed'
      : undefined;
  }
}
