import { CancelScope, dispose, isThenable, returned } from '../engine/index.js';
import type { Source } from '../stream/source.js';
import { Inflow } from './inflow.js';
import {
  asBuffer,
  type Controller,
  type Fields,
  type Handler,
  type Head,
  type RawHeaders,
} from './protocol.js';
import { partsOf } from './result.js';
import { aborted } from './sending.js';

/**
 * The caller's side of a dispatch: its handler hears of one request and one response, however many
 * sends there are. This is also that handler's controller. A subclass speaks the handler's form.
 */
export abstract class Delivery implements Controller {
  rawHeaders: unknown = null;
  rawTrailers: unknown = null;
  /** The call's cancellation. An `AbortSignal` would cost as much as all the policies. */
  readonly _scope = new CancelScope();
  /** Kept, since an abort reaches a body only for as long as its response lives. */
  _result: unknown = undefined;
  #head: Head | undefined;
  #body: Source | undefined;
  #isPaused = false;
  #isReading = false;
  #isOver = false;
  /** A chunk that came while the handler had paused. */
  #held: IteratorResult<unknown> | undefined;

  constructor(readonly _handler: Handler) {}

  protected abstract _tellStart(context: unknown): void;
  protected abstract _tellHead(head: Head): void;
  protected abstract _tellData(chunk: Uint8Array): void;
  protected abstract _tellEnd(trailers: Fields | undefined): void;
  protected abstract _tellError(error: unknown): void;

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
    if (this.#isOver) return;
    this._scope._abort(reason ?? aborted());
    // Until there is a response, the call itself ends with the reason.
    if (this.#body) this._fail(this._scope.reason);
  }

  /** At once, and not when there is a connection, so that the handler can abort any wait. */
  _begin(): void {
    this._tellStart(undefined);
  }

  /** Passes on a 1xx response. */
  _inform(head: Head): void {
    this._tellHead(head);
  }

  _succeed(result: unknown, method: string): void {
    try {
      if (this.aborted) throw this._scope.reason;
      const { _head: head, _body: body } = partsOf(result, method);
      this._result = result;
      this.#head = head;
      this.#body = body;
      if (body instanceof Inflow) body._reader = this;
      this.#isReading = true;
      if (head._context) this._tellStart(head._context);
      this._handler.onResponseStarted?.();
      if (!this.#isOver) this._tellHead(head);
      this.#isReading = false;
    } catch (error) {
      if (!this.#body) dispose(returned(result));
      this._fail(error);
      return;
    }
    this.#pump();
  }

  _fail(error: unknown): void {
    if (this.#isOver) return;
    this.#isOver = true;
    void this.#body?._close(error);
    this._tellError(error);
  }

  /** A handler that has paused asks for nothing, and would never learn of a fault. */
  _onFault(error: unknown): void {
    if (this.#isPaused) this._fail(error);
  }

  /** Hands on the body until the handler pauses, or has had all that is here. */
  #pump(): void {
    const body = this.#body;
    if (!body || this.#isReading) return;
    this.#isReading = true;
    try {
      while (!this.#isPaused && !this.#isOver) {
        const step = this.#held ?? body._read();
        this.#held = undefined;
        if (isThenable(step)) {
          this.#await(step);
          return;
        }
        if (step.done) this.#finish();
        else this._tellData(asBuffer(step.value as Uint8Array));
      }
    } catch (error) {
      this._fail(error);
    }
    this.#isReading = false;
  }

  #await(reading: PromiseLike<IteratorResult<unknown>>): void {
    reading.then(
      (step) => {
        this.#held = step;
        this.#isReading = false;
        this.#pump();
      },
      (error: unknown) => this._fail(error),
    );
  }

  #finish(): void {
    this.#isOver = true;
    try {
      this._tellEnd(this.#head?._trailers);
    } catch (error) {
      // As undici does.
      this._tellError(error);
    }
    // The handler outlives its request, and must not keep the call with it.
    this._result = this.#head = this.#body = undefined;
  }
}

export class LegacyDelivery extends Delivery {
  protected _tellStart(context: unknown): void {
    this._handler.onConnect?.((reason) => this.abort(reason), context);
  }

  protected _tellHead({ _status: status, _raw: raw, _statusText: text }: Head): void {
    const wantsBody = this._handler.onHeaders?.(
      status,
      raw as RawHeaders,
      () => this.resume(),
      text,
    );
    // fetch gives false for a 1xx response, and means nothing by it.
    if (wantsBody === false && status >= 200) this.pause();
  }

  protected _tellData(chunk: Uint8Array): void {
    if (this._handler.onData?.(chunk) === false) this.pause();
  }

  protected _tellEnd(trailers: Fields | undefined): void {
    this._handler.onComplete?.((trailers?._raw ?? []) as RawHeaders);
  }

  protected _tellError(error: unknown): void {
    this._handler.onError?.(error);
  }
}

export class ControlledDelivery extends Delivery {
  protected _tellStart(context: unknown): void {
    this._handler.onRequestStart?.(this, context);
  }

  protected _tellHead(head: Head): void {
    this.rawHeaders = head._raw;
    this._handler.onResponseStart?.(this, head._status, head._parsed ?? {}, head._statusText);
  }

  protected _tellData(chunk: Uint8Array): void {
    this._handler.onResponseData?.(this, chunk);
  }

  protected _tellEnd(trailers: Fields | undefined): void {
    this.rawTrailers = trailers?._raw;
    this._handler.onResponseEnd?.(this, trailers?._parsed ?? {});
  }

  protected _tellError(error: unknown): void {
    this._handler.onResponseError?.(this, error);
  }
}
