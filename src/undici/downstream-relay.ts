import { CancelScope, dispose, explainedAs, isThenable, returned } from '../engine/index.js';
import type { Source } from '../stream/source.js';
import { BodyBuffer } from './body-buffer.js';
import { RequestAbortedError } from './errors.js';
import {
  asBuffer,
  type Controller,
  type Handler,
  type HeaderFields,
  type RawHeaders,
  type UndiciResponseHead,
} from './protocol.js';
import { splitResult } from './result.js';
import { StartNotice } from './start-notice.js';

/**
 * Relays a call's outcome to the caller's handler, which sees one request and one response however
 * many sends the policies make. The relay is also that handler's controller, through which it
 * pauses, resumes and aborts.
 */
export class DownstreamRelay implements Controller {
  rawHeaders: unknown = null;
  rawTrailers: unknown = null;
  /** Cancels the call. An `AbortSignal` in its place would cost as much as all the policies. */
  readonly _scope = new CancelScope();
  readonly _startNotice = new StartNotice(this);
  /**
   * Keeps the response alive while its body is relayed. An abort stops reaching a body once its
   * response has been garbage collected.
   */
  _result: unknown = undefined;
  #head: UndiciResponseHead | undefined;
  #body: Source | undefined;
  #isPaused = false;
  #isReading = false;
  #hasEnded = false;
  /** The result of an asynchronous read, kept until it is relayed. The handler may have paused. */
  #pendingStep: IteratorResult<unknown> | undefined;

  /** `_isLegacy` tells which of undici's two APIs the handler is called through. */
  constructor(
    readonly _handler: Handler,
    public _isLegacy: boolean,
  ) {}

  get aborted(): boolean {
    return this._scope.aborted;
  }

  get reason(): unknown {
    return this._scope.reason ?? null;
  }

  get paused(): boolean {
    return this.#isPaused;
  }

  pause(): void {
    this.#isPaused = true;
  }

  resume(): void {
    this.#isPaused = false;
    this.#pump();
  }

  abort(reason?: unknown): void {
    if (this.#hasEnded) return;
    this._scope._abort(reason ?? new RequestAbortedError());
    // Before there is a response, the abort rejects the call, and that is what fails the handler.
    if (this.#body) this._fail(this._scope.reason);
  }

  /** Tells the handler that the request has started. If it throws, that ends the call. */
  _relayStart(context: unknown): void {
    try {
      if (this._isLegacy) this._handler.onConnect?.((reason) => this.abort(reason), context);
      else this._handler.onRequestStart?.(this, context);
    } catch (error) {
      this.abort(error);
    }
  }

  _relayBodySent(...details: unknown[]): void {
    if (!this.#hasEnded) this._handler.onBodySent?.(...details);
  }

  _relayRequestSent(): void {
    if (!this.#hasEnded) this._handler.onRequestSent?.();
  }

  /** Passes on a 1xx response, or the status and headers of the final one. */
  _relayHead(head: UndiciResponseHead): void {
    const { _status: status, _raw: raw, _statusText: text } = head;
    if (this._isLegacy) {
      // undici builds the caller's response itself. Its body takes this function as its `_read`,
      // which is all that `explain` can know that response by.
      const resume = explainedAs(this._result, (): void => this.resume());
      const wantsBody = this._handler.onHeaders?.(status, raw as RawHeaders, resume, text);
      // fetch's handler returns false for a 1xx response, but does not mean it as a pause.
      if (wantsBody === false && status >= 200) this.pause();
    } else {
      this.rawHeaders = raw;
      this._handler.onResponseStart?.(
        this,
        status,
        explainedAs(this._result, head._parsed ?? {}),
        text,
      );
    }
  }

  /** Relays the call's result: the status and headers now, and the body as the handler takes it. */
  _succeed(result: unknown, method: string): void {
    try {
      if (this.aborted) throw this._scope.reason;
      const { _head: head, _body: body } = splitResult(result, method);
      this._result = result;
      this.#head = head;
      this.#body = body;
      if (body instanceof BodyBuffer) body._errorListener = this;
      this.#isReading = true;
      this._startNotice._onResult(head._context);
      if (!this.#hasEnded) this._relayHead(head);
      this.#isReading = false;
    } catch (error) {
      if (!this.#body) dispose(returned(result));
      this._fail(error);
      return;
    }
    this.#pump();
  }

  /** Fails the handler. An error that the handler throws in turn is an uncaught exception. */
  _fail(error: unknown): void {
    try {
      this._failOrThrow(error);
    } catch (thrown) {
      queueMicrotask(() => {
        throw thrown;
      });
    }
  }

  /** Fails the handler from inside `dispatch`, whose caller gets what the handler throws. */
  _failOrThrow(error: unknown): void {
    if (this.#hasEnded) return;
    this._close(error);
    if (this._isLegacy) this._handler.onError?.(error);
    else this._handler.onResponseError?.(this, error);
  }

  /** Ends the relay without telling the handler. */
  _close(reason: unknown): void {
    this.#hasEnded = true;
    this._startNotice._close();
    void this.#body?._close(reason);
  }

  /**
   * A paused handler causes no reads, so it would never learn of the error if it were not told
   * here.
   */
  _onBodyError(error: unknown): void {
    if (this.#isPaused) this._fail(error);
  }

  /** Relays chunks until the handler pauses, the body ends, or a read has to wait. */
  #pump(): void {
    const body = this.#body;
    if (!body || this.#isReading) return;
    this.#isReading = true;
    try {
      while (!this.#isPaused && !this.#hasEnded) {
        const step = this.#pendingStep ?? body._read();
        this.#pendingStep = undefined;
        if (isThenable(step)) {
          this.#pumpAfter(step);
          return;
        }
        if (step.done) this.#finish();
        else this.#relayData(asBuffer(step.value as Uint8Array));
      }
    } catch (error) {
      this._fail(error);
    }
    this.#isReading = false;
  }

  #pumpAfter(reading: PromiseLike<IteratorResult<unknown>>): void {
    reading.then(
      (step) => {
        this.#pendingStep = step;
        this.#isReading = false;
        this.#pump();
      },
      (error: unknown) => this._fail(error),
    );
  }

  #relayData(chunk: Uint8Array): void {
    if (!this._isLegacy) this._handler.onResponseData?.(this, chunk);
    else if (this._handler.onData?.(chunk) === false) this.pause();
  }

  #relayEnd(trailers: HeaderFields | undefined): void {
    if (this._isLegacy) return this._handler.onComplete?.((trailers?._raw ?? []) as RawHeaders);
    this.rawTrailers = trailers?._raw;
    this._handler.onResponseEnd?.(this, trailers?._parsed ?? {});
  }

  #finish(): void {
    this.#hasEnded = true;
    try {
      this.#relayEnd(this.#head?._trailers);
    } catch (error) {
      // undici too passes an error that the handler throws at the end to that handler's error
      // callback.
      this.#hasEnded = false;
      this._fail(error);
    }
    // The handler outlives its request and refers to this relay, which must not keep the call
    // alive.
    this._result = this.#head = this.#body = undefined;
  }
}
