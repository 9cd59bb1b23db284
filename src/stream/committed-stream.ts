import {
  abortError,
  CancelScope,
  capture,
  delay,
  dispose,
  isFallbackResult,
  needsTimer,
  notify,
  returned,
  thrown,
  untilAborted,
  type CallContext,
  type OpenStream,
  type Outcome,
} from '../engine/index.js';
import type { Segment } from './segment.js';

type Step = IteratorResult<unknown, undefined>;
type Resume = (inner: CallContext, fault: Outcome) => Promise<unknown>;

/**
 * A policy that has registered, either to hear how the stream ends or to resume it after a fault.
 */
type StreamListener = ((outcome: Outcome) => unknown) | Resumer;

interface Resumer {
  readonly _context: CallContext;
  readonly _resume: Resume;
}

/** Why a stream is being resumed, and the last item that it delivered. */
export interface Resumption {
  /**
   * Cleared once the attempts to resume have ended. Through its stack trace, the error would keep
   * every earlier segment alive.
   */
  _error: unknown;
  readonly _lastItem: unknown;
}

/** What a committed stream needs from its call. */
export interface StreamOwner {
  _openStreamOf(result: unknown): CommittedStream | undefined;
  /** Derives from `context` the context for the attempts to resume. */
  _resumeContext(context: CallContext, scope: CancelScope, resumption: Resumption): CallContext;
  readonly _canResume: boolean;
  _untrack(stream: CommittedStream): void;
}

const done = (): Step => ({ done: true, value: undefined });

/**
 * A stream after its commit, which hands out items one read at a time.
 *
 * The attempt has already returned through the policies, and each one that cares about the stream's
 * end registered a listener on the way. When the stream ends, its outcome goes to those listeners,
 * innermost first, in the order in which an ordinary result would have reached them. A retry's
 * listener may stop a fault there by opening the stream again. This object then continues with the
 * new attempt's segment, so the consumer sees one unbroken stream.
 */
export class CommittedStream implements OpenStream, AsyncIterableIterator<unknown, undefined> {
  /** The result that listeners are given when the stream ends without a fault. */
  _result: unknown;
  /** Called only at the final end. A listener may also be told of a fault that is then resumed. */
  #onClosed: (() => void) | undefined;
  readonly #owner: StreamOwner;
  #segment: Segment;
  /** The steps that were read before the commit. */
  #buffered: IteratorResult<unknown>[];
  #listeners: StreamListener[] = [];
  #lastItem: unknown;
  #ended = false;
  /** The failure that ended the stream, kept until one read has rejected with it. */
  #failure: Outcome | undefined;
  /** Cancels the attempts to resume that are under way. */
  #resumeScope: CancelScope | undefined;
  #resumeCount = 0;
  /** The latest read, and how many have not settled. */
  #latestRead: Promise<unknown> | undefined;
  #pendingReads = 0;

  constructor(owner: StreamOwner, segment: Segment, buffered: IteratorResult<unknown>[]) {
    this.#owner = owner;
    this.#segment = segment;
    this.#buffered = buffered;
    segment._onCancel = this.#onCancel;
  }

  get _isOpen(): boolean {
    return !this.#ended;
  }

  _onEnd(listener: (outcome: Outcome) => unknown): void {
    this.#listeners.push(listener);
  }

  /** Calls back once it has ended for good. */
  _whenClosed(callback: () => void): void {
    if (this.#ended) callback();
    else this.#onClosed = callback;
  }

  _onFault(context: CallContext, resume: Resume): void {
    // A fallback's stream is not resumed, since the action cannot continue from an item of it.
    if (!this.#owner._canResume || isFallbackResult(context)) return;
    this.#listeners.push({ _context: context, _resume: resume });
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  /** Overlapping reads are served in order, like those of an async generator. */
  next(): Promise<Step> {
    const before = this.#pendingReads++ ? this.#latestRead : undefined;
    const step = before ? before.then(this.#read, this.#read) : this.#read();
    this.#latestRead = step;
    return step;
  }

  /** Stops early, which is not a fault. A pending read resolves as done. */
  async return(reason: unknown = abortError('The stream was closed')): Promise<Step> {
    this.#failure = undefined;
    if (this.#ended) return done();
    this.#ended = true;
    this.#resumeScope?._abort(reason);
    const cleanup = this.#segment._abort(reason);
    this.#end(returned(this._result));
    await cleanup;
    return done();
  }

  /** Stops early for a consumer that is gone, once the reads that it asked for have been served. */
  _abandon(): void {
    const stop = (): unknown => this.return();
    void Promise.resolve(this.#latestRead).then(stop, stop);
  }

  /** Serves one read. Every path out of it must decrement `#pendingReads`. */
  readonly #read = (): Promise<Step> => {
    if (this.#ended) return this.#afterEnd();
    const step = this.#buffered.shift();
    const reading = step ? Promise.resolve(step) : this.#segment._read(true);
    return reading.then(this.#deliver, this.#recover);
  };

  readonly #deliver = (step: IteratorResult<unknown>): Step | Promise<Step> => {
    if (step.done && !this.#ended) {
      this.#segment._complete();
      this.#end(returned(this._result));
    }
    if (this.#ended) return this.#afterEnd();
    this.#pendingReads--;
    this.#lastItem = step.value;
    return step as Step;
  };

  #afterEnd(): Promise<Step> {
    const failure = this.#failure;
    this.#failure = undefined;
    this.#pendingReads--;
    return failure?.threw ? Promise.reject(failure.error) : Promise.resolve(done());
  }

  /** Passes a fault outwards, until a listener resumes the stream or none is left. */
  readonly #recover = async (error: unknown): Promise<Step> => {
    let outcome = thrown(error);
    this.#segment._onCancel = undefined;
    void this.#segment._abort(error);
    while (outcome.threw && this._isOpen) {
      const listener = this.#listeners.shift();
      if (!listener) this.#end(outcome);
      else if (typeof listener === 'function') notify(listener, outcome);
      else outcome = await this.#resume(listener, outcome.error);
    }
    return this.#read();
  };

  /**
   * Lets a retry open the stream again. On success, this stream takes over the new one's segment.
   */
  async #resume(resumer: Resumer, error: unknown): Promise<Outcome> {
    const scope = (this.#resumeScope = new CancelScope(resumer._context._scope));
    const resumption = { _error: error, _lastItem: this.#lastItem };
    const inner = this.#owner._resumeContext(resumer._context, scope, resumption);
    const open = (): Promise<unknown> => resumer._resume(inner, thrown(error));
    // The retry counts its attempts afresh each time, so it would never yield to the event loop.
    const opening = needsTimer(0, ++this.#resumeCount) ? delay(0, scope).then(open) : open();
    const outcome = await capture(Promise.resolve(untilAborted(scope, opening)));
    resumption._error = undefined;
    const successor = outcome.threw ? undefined : this.#owner._openStreamOf(outcome.value);
    if (successor && !scope.aborted) {
      this.#takeOver(successor, [scope._unlink.bind(scope), resumer]);
      return outcome;
    }
    scope._unlink();
    if (scope.aborted) return thrown(scope.reason);
    if (outcome.threw) return outcome;
    // The result does not continue the stream. For example, it is a 503 that the retry gave up on.
    dispose(outcome);
    return thrown(error);
  }

  /**
   * Continues with the successor's segment. Its listeners belong to the policies inside the retry,
   * so they go first.
   */
  #takeOver(successor: CommittedStream, listeners: StreamListener[]): void {
    this.#segment = successor.#segment;
    this.#segment._onCancel = this.#onCancel;
    this.#buffered = successor.#buffered;
    this.#listeners = [...successor.#listeners.splice(0), ...listeners, ...this.#listeners];
    successor.#end(returned(undefined));
  }

  readonly #onCancel = (reason: unknown): void => {
    if (!this.#ended) this.#end(thrown(reason));
  };

  #end(outcome: Outcome): void {
    this.#ended = true;
    this.#buffered = [];
    if (outcome.threw) this.#failure = outcome;
    this.#owner._untrack(this);
    this.#onClosed?.();
    for (const listener of this.#listeners.splice(0)) {
      if (typeof listener === 'function') notify(listener, outcome);
    }
  }
}
