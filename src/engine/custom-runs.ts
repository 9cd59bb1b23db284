// The `next` that a custom policy gets. It does for the policy what the built-in ones do for
// themselves: it numbers the attempts, applies a deadline, accounts for waits as queue time, and
// discards the results that the policy drops.
import type { CallContext } from './call.js';
import { CancelScope, fromSignal } from './cancellation.js';
import { dependsOn, isResponse, unreadStreamOf } from './disposable-results.js';
import type { Hook } from './events.js';
import { notify } from './notify.js';
import { checkOptions, DURATION, either, FUNCTION, SIGNAL, type Rules } from './options.js';
import {
  errorOrValue,
  getProperty,
  ignore,
  isFunction,
  isThenable,
  returned,
  thrown,
  type Outcome,
} from './outcome.js';
import { announceOutcome, cancelAnnouncement, resumeAfterWait } from './permit-revalidation.js';
import type { PolicyBase } from './policy-base.js';
import { trackParallelBranch, trackWait } from './queue-time.js';
import { closeScopeAfter, onRunEnd, type Next } from './run.js';
import { now } from './time.js';
import { TimedRun } from './timed-run.js';
import { recordFault, startAttempt } from './timeline-attempts.js';
import { delay, needsTimer, untilAborted } from './wait.js';

export interface NextOptions {
  /** Also cancels this run. */
  signal?: AbortSignal | undefined;
  /**
   * Gives this run a deadline, as `timeout(ms)` does. When the time is up, its signal aborts and it
   * rejects with a `TimeoutRejectedError`. The time starts once `after` is over. Default: none.
   */
  timeoutMs?: number | undefined;
  /**
   * Waits this many milliseconds, or for this promise, before the run starts. The wait can be
   * cancelled, and counts as queue time, not as the dependency's latency. Default: no wait.
   */
  after?: number | PromiseLike<unknown> | undefined;
  /**
   * Called once when this run is over, even if it never started: as it settles or, under a stream,
   * when the stream ends.
   */
  onEnd?: (outcome: Outcome) => unknown;
}

const NEXT_RULES: Rules<NextOptions> = {
  signal: SIGNAL,
  timeoutMs: DURATION,
  after: either(DURATION, ['a promise', isThenable]),
  onEnd: FUNCTION,
};

/**
 * The policy may have taken a lock that `onEnd` frees, or have started the work behind `after`. So
 * bad options still end the run, and leave no promise without a handler.
 */
function checkNextOptions(kind: string, options: NextOptions): void {
  try {
    checkOptions(`${kind}: next`, options, NEXT_RULES);
  } catch (error) {
    const [after, onEnd] = [getProperty(options, 'after'), getProperty(options, 'onEnd')];
    if (isThenable(after)) Promise.resolve(after).catch(ignore);
    if (isFunction(onEnd)) notify(onEnd as Hook<Outcome>, thrown(error));
    throw error;
  }
}

export interface CustomRunsOwner extends PolicyBase {
  /** How many runs, of all the policy's calls, are waiting for a promise. */
  _queuedRuns: number;
}

/**
 * A policy whose runs wait for promises may be a queue, in which the end of one run lets the next
 * one in. A breaker outside must count the first before the next starts.
 */
function announceIfQueued(policy: CustomRunsOwner, context: CallContext): void {
  if (policy._queuedRuns) announceOutcome(context);
}

/**
 * Calls a user's `onEnd`. Made outside `_start`, so that an open stream keeps nothing else alive.
 */
const endListener =
  (policy: CustomRunsOwner, context: CallContext, onEnd: Hook<Outcome>) =>
  (outcome: Outcome): void => {
    announceIfQueued(policy, context);
    notify(onEnd, outcome);
  };

/** The runs that a custom policy starts for one call. */
export class CustomRuns {
  _failed = 0;
  _succeeded = 0;
  /** Whether the policy has let any run go on to what is inside it. */
  _hasPassedOn = false;
  #started = 0;
  /** How many runs are waiting for their `after`, and how many are past it and have not settled. */
  #waiting = 0;
  #running = 0;
  /** Whether queue time is being counted for the call. */
  #isQueued = false;
  /** Whether that wait is for a run after the first, which makes it a backoff. */
  #isBackoff = false;
  /** The outcomes that hold an unread stream, kept until it is known which the policy passes on. */
  #undisposed: Outcome[] = [];
  /** The policy's own outcome, once it has one. */
  #outcome: Outcome | undefined;

  constructor(
    readonly _policy: CustomRunsOwner,
    readonly _next: Next,
    readonly _context: CallContext,
  ) {}

  /** The `next` that the policy gets. */
  readonly _start = (options: NextOptions = {}): Promise<unknown> => {
    const context = this._context;
    checkNextOptions(this._policy._kind, options);
    const { signal, timeoutMs, after, onEnd } = options;
    // The policy makes another attempt, so an earlier run's outcome may never reach a breaker.
    if (this.#started) cancelAnnouncement(context);
    let scope: CancelScope | undefined;
    if (signal) {
      scope = new CancelScope(context._scope);
      scope._link(fromSignal(signal));
    }
    const inner = context._derive(scope, context.attempt + this.#started++);
    let hasBegun = false;
    const isRepeat = this.#started > 1;
    const begin: Next = (admitted) => {
      hasBegun = true;
      this.#countRunning(1);
      if (timeoutMs === undefined) return this._next(admitted);
      return new TimedRun(this._policy, admitted, timeoutMs, true)._start(this._next);
    };
    if (after === undefined) this.#onTurn(inner, isRepeat);
    let running =
      after === undefined ? begin(inner) : this.#beginAfter(after, begin, inner, isRepeat);
    if (scope) running = closeScopeAfter(scope, context, running);
    if (onEnd) running = onRunEnd(running, context, endListener(this._policy, context, onEnd));
    // This also handles a failure that the policy never looks at.
    running.then(
      (value) => this.#onSettled(returned(value), hasBegun),
      (error: unknown) => this.#onSettled(thrown(error), hasBegun),
    );
    return running;
  };

  /**
   * Disposes of what the policy's outcome does not need, and gives the open results that remain.
   */
  _finish(outcome: Outcome): unknown[] {
    const undisposed = this.#undisposed;
    this.#outcome = outcome;
    this.#undisposed = [];
    this.#updateQueueTime();
    const hasChosen = outcome.threw || undisposed.some((run) => dependsOn(outcome, run));
    const results = [];
    for (const run of undisposed) {
      // If the policy made a result of its own, that may read a stream later, as a generator does.
      const mayBeRead = !hasChosen && !run.threw && !isResponse(run.value);
      if (mayBeRead || !this.#discardIfUnused(run, outcome)) results.push(errorOrValue(run));
    }
    return results;
  }

  async #beginAfter(
    after: number | PromiseLike<unknown>,
    begin: Next,
    inner: CallContext,
    isRepeat: boolean,
  ): Promise<unknown> {
    if (typeof after !== 'number') {
      // A query builder starts its work each time that `then` is called, so that must happen once.
      const turn = untilAborted(inner._scope, Promise.resolve(after));
      this._policy._queuedRuns++;
      try {
        await this.#wait(turn);
      } finally {
        this._policy._queuedRuns--;
      }
    } else if (needsTimer(after, this.#started)) {
      await this.#wait(delay(after, inner._scope));
    }
    this.#onTurn(inner, isRepeat);
    return resumeAfterWait(begin, inner);
  }

  /** A run is past its `after`, if it had one. */
  #onTurn(inner: CallContext, isRepeat: boolean): void {
    this._hasPassedOn = true;
    if (isRepeat) startAttempt(inner);
  }

  async #wait(waiting: PromiseLike<unknown>): Promise<void> {
    this.#waiting++;
    this.#updateQueueTime();
    try {
      await waiting;
    } finally {
      this.#waiting--;
      this.#updateQueueTime();
    }
  }

  #countRunning(change: 1 | -1): void {
    const before = this.#running;
    this.#running += change;
    if (before && this.#running) trackParallelBranch(this._context, change);
    this.#updateQueueTime();
  }

  /**
   * A wait is queue time only while it holds the call up. It does not while another run is under
   * way, as in a hedge, or once the policy has given its outcome.
   */
  #updateQueueTime(): void {
    const isQueued = this.#waiting > 0 && !this.#running && !this.#outcome;
    if (isQueued === this.#isQueued) return;
    this.#isQueued = isQueued;
    if (isQueued) this.#isBackoff = this.#started > 1;
    trackWait(this._context, isQueued ? 1 : -1, this.#isBackoff);
  }

  #onSettled(run: Outcome, hadBegun: boolean): void {
    if (hadBegun) this.#countRunning(-1);
    announceIfQueued(this._policy, this._context);
    if (run.threw) this._failed++;
    else this._succeeded++;
    this.#recordRunEnd(run);
    // For a result with no stream there is no telling whether the policy made use of it.
    if (!unreadStreamOf(run)) return;
    if (this.#outcome) this.#discardIfUnused(run, this.#outcome);
    else this.#undisposed.push(run);
  }

  /**
   * The policy may take its time before it acts, which is no part of the attempt. A result may be a
   * fault to it, but most are not, so for a result only the time is noted.
   */
  #recordRunEnd(run: Outcome): void {
    const call = this._context._call;
    if (run.threw || call._timeline) recordFault(this._context, run.threw ? run : undefined);
    else if (call._firstRun) call._firstRun._endedAt ??= now();
  }

  #discardIfUnused(run: Outcome, kept: Outcome): boolean {
    const isBeingRead = (unreadStreamOf(run) as Partial<ReadableStream>).locked;
    if (isBeingRead || dependsOn(kept, run)) return false;
    this._policy._discard(this._context, run);
    return true;
  }
}
