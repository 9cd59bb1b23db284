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
 * The caller's side of a dispatch: its handler hears of one request and one response, however many
 * sends there are. This is also that handler's controller. A subclass speaks the handler's form.
 */
export abstract class DownstreamRelay implements Controller {
  rawHeaders: unknown = null;
  rawTrailers: unknown = null;
  /** The call's cancellation. An `AbortSignal` would cost as much as all the policies. */
  readonly _scope = new CancelScope();
  /** Kept, since an abort reaches a body only for as long as its response lives. */
  _result: unknown = undefined;
  #head: UndiciResponseHead | undefined;
  #body: Source | undefined;
  #isPaused = false;
  #isReading = false;
  #hasEnded = false;
  /** A chunk that came while the handler had paused. */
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
    // Until there is a response, the call itself ends with the reason.
    if (this.#body) this._fail(this._scope.reason);
  }

  /** At once, and not when there is a connection, so that the handler can abort any wait. */
  _begin(): void {
    this._emitStart(undefined);
  }

  /** Passes on a 1xx response. */
  _relayInformational(head: UndiciResponseHead): void {
    this._emitHead(head);
  }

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

  /** A handler that has paused asks for nothing, and would never learn of a fault. */
  _onBodyError(error: unknown): void {
    if (this.#isPaused) this._fail(error);
  }

  /** Hands on the body until the handler pauses, or has had all that is here. */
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
      // As undici does.
      this._emitError(error);
    }
    // The handler outlives its request, and must not keep the call with it.
    this._result = this.#head = this.#body = undefined;
  }
}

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
    // fetch gives false for a 1xx response, and means nothing by it.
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
