import type { CallContext, OpenStream } from '../../engine/call.js';
import { unregister, type AbortRegistration } from '../../engine/cancellation.js';
import { rejectionName } from '../../engine/errors.js';
import { isKnownSuccess } from '../../engine/matcher.js';
import { reportOnce } from '../../engine/notify.js';
import { isThenable, returned, thrown, unwrap, type Outcome } from '../../engine/outcome.js';
import type { PolicyBase } from '../../engine/policy-base.js';
import { serviceClock } from '../../engine/queue-time.js';
import { openStreamOf, type Next } from '../../engine/run.js';
import { TimeoutBlame } from './timeout-blame.js';

/**
 * Hears what a call says about the dependency's health: it failed, it succeeded, or (`undefined`)
 * it says nothing, as a cancellation, an unhandled error or a timeout that our own waits used up
 * does. A stream reports at its end, and its latency runs until `committedAt` on `serviceClock`.
 */
export type Report = (failed: boolean | undefined, outcome?: Outcome, committedAt?: number) => void;

/**
 * Runs `next` for a policy that keeps score, and reports exactly once. When a timeout of the same
 * call expires on a running action, that is judged at once: the action may never end.
 * With `passesAtCommit`, a stream is a success as soon as it commits.
 */
export function runJudged(
  policy: PolicyBase,
  next: Next,
  context: CallContext,
  report: Report,
  passesAtCommit = false,
): Promise<unknown> {
  const run = new JudgedRun(policy, context, report, passesAtCommit);
  return next(context).then(run._onValue.bind(run), run._onError.bind(run));
}

/** A policy that keeps score, with what its runs remember between them. */
type Scorer = PolicyBase & { _blame?: TimeoutBlame };

class JudgedRun {
  private readonly _blame: TimeoutBlame;
  private readonly _startedAt: number | undefined;
  private readonly _watch: AbortRegistration | undefined;
  private _reported = false;
  /** Whether a timeout around this run has expired. */
  private _timedOut = false;
  private _committedAt: number | undefined = undefined;

  constructor(
    private readonly _policy: Scorer,
    private readonly _context: CallContext,
    private readonly _listener: Report,
    private readonly _passesAtCommit: boolean,
  ) {
    this._blame = _policy._blame ??= new TimeoutBlame();
    this._startedAt = this._blame._onStart(_context);
    const scope = _context._scope;
    // A hook that ran just now may have cancelled the call.
    if (scope?.aborted) this._report(undefined);
    else this._watch = scope?._register(this._onAbort.bind(this));
  }

  _onValue(value: unknown): unknown {
    if (this._context._scope?.aborted) return value;
    const outcome = returned(value);
    return isKnownSuccess(this._policy._failurePredicate, value)
      ? this._conclude(outcome, false)
      : this._judge(outcome);
  }

  _onError(error: unknown): unknown {
    if (this._context._scope?.aborted) throw error;
    return this._judge(thrown(error));
  }

  /** Asks the matcher, reports, and passes the outcome on. Synchronous unless the matcher is not. */
  private _judge(outcome: Outcome): unknown {
    let verdict;
    try {
      verdict = this._policy._failurePredicate?.matches(outcome);
    } catch (error) {
      verdict = Promise.reject(error);
    }
    if (!isThenable(verdict)) return this._conclude(outcome, verdict);
    return verdict.then(
      (fault) => this._conclude(outcome, fault),
      (error: unknown) => {
        this._report(undefined);
        this._policy._discard(this._context, outcome);
        throw error;
      },
    );
  }

  private _conclude(outcome: Outcome, fault: unknown): unknown {
    try {
      if (fault) {
        const inside = this._timedOut ? this._context : undefined;
        const deserved = !outcome.threw || this._blame._isDeserved(outcome.error, inside);
        this._report(deserved || undefined, outcome);
      } else if (outcome.threw) {
        if (!rejectionName(outcome.error)) this._blame._onAnswer(this._context);
        this._report(undefined, outcome);
      } else {
        this._blame._onAnswer(this._context, this._startedAt);
        const stream = !this._passesAtCommit && openStreamOf(this._context, outcome.value);
        if (stream) this._awaitEnd(stream);
        else this._report(false, outcome);
      }
    } catch (error) {
      // A breaker's `breakMs` failed, and its error takes the outcome's place.
      this._policy._discard(this._context, outcome);
      throw error;
    }
    return unwrap(outcome);
  }

  private _awaitEnd(stream: OpenStream): void {
    this._committedAt = serviceClock(this._context);
    stream._onEnd((end) => {
      if (!end.threw) this._report(false, end);
      else if (this._context._scope?.aborted) this._report(undefined);
      else void this._judgeAside(end.error);
    });
  }

  private _onAbort(reason: unknown, expired?: object): void {
    this._timedOut = expired === this._context._call;
    if (this._timedOut) void this._judgeAside(reason);
    else this._report(undefined);
  }

  /** Judges an error that reaches the caller by another way, so that nothing can replace it. */
  private async _judgeAside(error: unknown): Promise<void> {
    try {
      await this._judge(thrown(error));
    } catch (failure) {
      if (failure !== error) reportOnce(this._policy, failure);
    }
  }

  private _report(failed: boolean | undefined, outcome?: Outcome): void {
    if (this._reported) return;
    this._reported = true;
    unregister(this._watch);
    this._listener(failed, outcome, this._committedAt);
  }
}
