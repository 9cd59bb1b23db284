import { CancelScope, dispose, isThenable, returned } from '../engine/index.js';
import type { Source } from '../stream/source.js';
import { BodyBuffer } from './body-buffer.js';
import {
  asBuffer,
  requestAbortedError,
  type Controller,
  type Handler,
  type HeaderFields,
  type RawHeaders,
  type UndiciResponseHead,
} from './protocol.js';
import { splitResult } from './result.js';

/**
 * Relays a call's outcome to the caller's handler, which sees one request and one response however
 * many sends the policies make. The relay is also that handler's controller, through which it
 * pauses, resumes and aborts. There is a subclass for each of undici's two handler APIs.
 */
export abstract class DownstreamRelay implements Controller {
  rawHeaders: unknown = null;
  rawTrailers: unknown = null;
  /** Cancels the call. An `AbortSignal` in its place would cost as much as all the policies. */
  readonly _scope = new CancelScope();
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

  constructor(readonly _handler: Handler) {}

  protected abstract _emitStart(context: unknown): void;
  protected abstract _emitHead(head: UndiciResponseHead): void;
  protected abstract _emitData(chunk: Uint8Array): void;
  protected abstract _emitEnd(trailers: HeaderFields | undefined): void;
  protected abstract _emitError(error: unknown): void;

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
    this._scope._abort(reason ?? requestAbortedError());
    // Before there is a response, the abort rejects the call, and that is what fails the handler.
    if (this.#body) this._fail(this._scope.reason);
  }

  /**
   * Tells the handler that the request has started. undici does this only when it has a connection.
   * We do it at once, because it gives the handler the means to abort a backoff or any other wait.
   */
  _begin(): void {
    this._emitStart(undefined);
  }

  /** Passes on a 1xx response. */
  _relayInformational(head: UndiciResponseHead): void {
    this._emitHead(head);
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
      if (head._context) this._emitStart(head._context);
      this._handler.onResponseStarted?.();
      if (!this.#hasEnded) this._emitHead(head);
      this.#isReading = false;
    } catch (error) {
      if (!this.#body) dispose(returned(result));
      this._fail(error);
      return;
    }
    this.#pump();
  }

  _fail(error: unknown): void {
    if (this.#hasEnded) return;
    this.#hasEnded = true;
    void this.#body?._close(error);
    this._emitError(error);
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
        else this._emitData(asBuffer(step.value as Uint8Array));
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

  #finish(): void {
    this.#hasEnded = true;
    try {
      this._emitEnd(this.#head?._trailers);
    } catch (error) {
      // undici too passes an error that the handler throws at the end to that handler's error
      // callback.
      this._emitError(error);
    }
    // The handler outlives its request and refers to this relay, which must not keep the call
    // alive.
    this._result = this.#head = this.#body = undefined;
  }
}

/** For a handler with `onConnect`, `onHeaders` and `onData`, which pauses by returning false. */
export class LegacyRelay extends DownstreamRelay {
  protected _emitStart(context: unknown): void {
    this._handler.onConnect?.((reason) => this.abort(reason), context);
  }

  protected _emitHead({ _status: status, _raw: raw, _statusText: text }: UndiciResponseHead): void {
    const wantsBody = this._handler.onHeaders?.(
      status,
      raw as RawHeaders,
      () => this.resume(),
      text,
    );
    // fetch's handler returns false for a 1xx response, but does not mean it as a pause.
    if (wantsBody === false && status >= 200) this.pause();
  }

  protected _emitData(chunk: Uint8Array): void {
    if (this._handler.onData?.(chunk) === false) this.pause();
  }

  protected _emitEnd(trailers: HeaderFields | undefined): void {
    this._handler.onComplete?.((trailers?._raw ?? []) as RawHeaders);
  }

  protected _emitError(error: unknown): void {
    this._handler.onError?.(error);
  }
}

/**
 * For a handler with `onRequestStart` and `onResponseStart`, which pauses through its controller.
 */
export class ControllerRelay extends DownstreamRelay {
  protected _emitStart(context: unknown): void {
    this._handler.onRequestStart?.(this, context);
  }

  protected _emitHead(head: UndiciResponseHead): void {
    this.rawHeaders = head._raw;
    this._handler.onResponseStart?.(this, head._status, head._parsed ?? {}, head._statusText);
  }

  protected _emitData(chunk: Uint8Array): void {
    this._handler.onResponseData?.(this, chunk);
  }

  protected _emitEnd(trailers: HeaderFields | undefined): void {
    this.rawTrailers = trailers?._raw;
    this._handler.onResponseEnd?.(this, trailers?._parsed ?? {});
  }

  protected _emitError(error: unknown): void {
    this._handler.onResponseError?.(this, error);
  }
}
