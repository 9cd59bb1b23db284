import { CancelScope, ignore, type Awaitable, type CallContext } from '../engine/index.js';
import { IdleTimer } from './idle-timer.js';
import type { Source } from './source.js';

export interface IdleLimit {
  readonly _ms: number;
  /** Gives the error for a wait that took too long. */
  _expire(context: CallContext): unknown;
}

/**
 * The part of a stream that one attempt provides. It owns that attempt's source, its abort signal
 * and its idle timer. A stream that is resumed consists of several segments.
 */
export class Segment {
  /** The context in which the action runs. */
  readonly _context: CallContext;
  /** Called when the cancellation came from outside this segment. */
  _onCancel: ((reason: unknown) => void) | undefined;
  readonly #scope: CancelScope;
  readonly #idle: IdleTimer | undefined;
  #source: Source | undefined;
  /** Rejects the wait that is under way. */
  #interrupt: ((reason: unknown) => void) | undefined;
  #cleanup: Promise<unknown> | undefined;

  constructor(outer: CallContext, limit?: IdleLimit) {
    const scope = (this.#scope = new CancelScope(outer._scope));
    this._context = outer._derive(scope);
    if (limit && limit._ms < Infinity) {
      this.#idle = new IdleTimer(limit._ms, () => scope._abort(limit._expire(outer)));
    }
    scope._onAbort = (reason) => {
      const interrupt = this.#interrupt;
      this.#idle?._stop();
      const cleanup = this.#source?._close(reason);
      // A source with a pending read may never finish closing, so nobody waits for it then.
      if (!interrupt) this.#cleanup = cleanup;
      interrupt?.(reason);
      if (outer._scope?.aborted) this._onCancel?.(reason);
    };
  }

  /** Waits for the action's source. One that arrives after an abort is closed. */
  _open(opening: Promise<Source>, appliesIdleLimit: boolean): Promise<void> {
    const taking = opening.then((source) => {
      if (this.#scope.aborted) void source._close(this.#scope.reason);
      else this.#source = source;
    });
    // If the action has cancelled its own call, nothing else handles its failure.
    taking.catch(ignore);
    return this._wait(() => taking, appliesIdleLimit);
  }

  _read(appliesIdleLimit: boolean): Promise<IteratorResult<unknown>> {
    return this._wait(this.#readSource, appliesIdleLimit);
  }

  readonly #readSource = (): Awaitable<IteratorResult<unknown>> => (this.#source as Source)._read();

  /** Waits for what `begin` starts. Rejects on an abort, or at the idle limit if that applies. */
  _wait<T>(begin: () => Awaitable<T>, appliesIdleLimit: boolean): Promise<T> {
    return new Promise<T>((resolve, reject) => {
      this._context._throwIfAborted();
      this.#interrupt = reject;
      if (appliesIdleLimit) this.#idle?._beginWait();
      Promise.resolve(begin()).then((value) => {
        this.#interrupt = undefined;
        this.#idle?._endWait();
        resolve(value);
      }, reject);
    });
  }

  /** Releases a source that has given all its items. Its signal is never aborted. */
  _complete(): void {
    this.#idle?._stop();
    this.#scope._onAbort = undefined;
    this.#scope._unlink();
  }

  /**
   * Ends an attempt that failed before its commit. If the action itself threw, its signal is not
   * aborted, because the error may carry a response whose body a hook or the caller will read.
   */
  _fail(error: unknown): void {
    if (this.#source) this.#scope._abort(error);
    else this._complete();
  }

  /**
   * Closes the source and aborts its signal. Returns the source's cleanup, if it is safe to await.
   */
  _abort(reason: unknown): Promise<unknown> | undefined {
    this.#scope._abort(reason);
    return this.#cleanup;
  }
}
