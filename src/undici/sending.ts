import { abortError, unregister, type AbortRegistration } from '../engine/index.js';
import { trackPoolWait } from '../http/pool-wait.js';
import type { Send } from '../http/transport.js';
import { Inflow, type Tap } from './inflow.js';
import type { Controller, Fields, Handler, Head, ParsedHeaders, RawHeaders } from './protocol.js';
import { UndiciReply } from './reply.js';
import type { UndiciRequest } from './request.js';

/** What undici's own handlers abort with when they are given no reason. */
export const aborted = (): Error =>
  Object.assign(abortError('Request aborted'), { code: 'UND_ERR_ABORTED' });

/** The call's side of a send. */
interface Call {
  readonly _request: UndiciRequest;
  readonly _send: Send;
  readonly _resolve: (reply: UndiciReply) => void;
  readonly _reject: (error: unknown) => void;
}

const originOf = (call: Call): string => call._send._origin ?? call._request._origin;

/** One send, from its dispatch to the end of its response. A subclass is the handler that undici gets. */
export abstract class Sending implements Tap {
  /**
   * Unset when it is over. undici's own objects outlive a request until a full collection, and
   * would keep the whole call with them, which costs more than running it.
   */
  #call: Call | undefined;
  #watch: AbortRegistration | undefined;
  /** Whether undici has begun to write it. */
  #hasLeft = false;
  #waitsForPool = false;
  /** Why we ended it, if we did. */
  #reason: unknown;
  #context: unknown;
  #head: Head | undefined;
  #body: Inflow | undefined;

  constructor(call: Call) {
    this.#call = call;
  }

  abstract _resume(): void;

  /** Tells undici to stop, which it can be told only once the request has a connection. */
  protected abstract _hangUp(reason: unknown): void;

  _start(): void {
    const call = this.#call as Call;
    const { _request: request, _send: send } = call;
    const others = request._outlet._count(originOf(call), 1);
    this.#watch = send._context._scope?._register((reason) => this._abort(reason));
    try {
      const hasRoom = request._outlet._dispatch(request._optionsFor(send), this);
      request._foundBusy = hasRoom === false;
      // With room in the pool, or nobody ahead, it waits for the origin to accept a connection.
      if (hasRoom || !others || this.#hasLeft || !this.#call) return;
      this.#waitsForPool = true;
      trackPoolWait(send._context, 1);
    } catch (error) {
      this._onError(error);
    }
  }

  _abort(reason: unknown = aborted()): void {
    if (!this.#call) return;
    this.#reason = reason;
    this.#fail(this.#call, reason, true);
    if (this.#hasLeft) this._hangUp(reason);
  }

  onBodySent(...details: unknown[]): void {
    this.#call?._request._delivery?._handler.onBodySent?.(...details);
  }

  onRequestSent(): void {
    this.#call?._request._delivery?._handler.onRequestSent?.();
  }

  /** Comes just before the first byte is written, and again for each redirect that is followed. */
  protected _onStart(context: unknown): void {
    if (!this.#call) {
      this._hangUp(this.#reason);
      return;
    }
    this.#hasLeft = true;
    this.#context = context;
    this.#endWait(this.#call);
  }

  protected _onHead(
    status: number,
    statusText: string,
    raw: unknown,
    parsed?: ParsedHeaders,
  ): void {
    const call = this.#call;
    if (!call) return;
    // An interceptor that answers by itself may not have said that it began.
    if (!this.#hasLeft) this._onStart(undefined);
    const head: Head = {
      _status: status,
      _statusText: statusText,
      _raw: raw,
      _parsed: parsed,
      _context: this.#context,
      _trailers: undefined,
    };
    if (status < 200) return call._request._delivery?._inform(head);
    this.#head = head;
    this.#body = new Inflow(this);
    call._resolve(new UndiciReply(head, this.#body, call._request, call._send._origin));
  }

  /** Gives whether there is room for more. */
  protected _onData(chunk: Uint8Array): boolean {
    return this.#body?._push(chunk) ?? true;
  }

  protected _onEnd(trailers: Fields): void {
    if (!this.#call) return;
    if (!this.#head) {
      this._onError(new Error('resilientInterceptor: the request ended with no response'));
      return;
    }
    this.#head._trailers = trailers;
    this.#end(this.#call);
    this.#body?._finish();
  }

  protected _onError(error: unknown): void {
    if (this.#call) this.#fail(this.#call, error, false);
  }

  #fail(call: Call, error: unknown, abandoned: boolean): void {
    this.#end(call);
    if (!this.#hasLeft) {
      call._request._takeBodyBack(abandoned);
      call._send._neverLeft();
    }
    if (this.#body) this.#body._fail(error);
    else call._reject(error);
  }

  #end(call: Call): void {
    unregister(this.#watch);
    this.#call = this.#watch = undefined;
    this.#endWait(call);
    call._request._outlet._count(originOf(call), -1);
  }

  #endWait(call: Call): void {
    if (this.#waitsForPool) trackPoolWait(call._send._context, -1);
    this.#waitsForPool = false;
  }
}

export class LegacySending extends Sending implements Handler {
  #abort: ((reason: unknown) => void) | undefined;
  #resume: (() => void) | undefined;

  _resume(): void {
    this.#resume?.();
  }

  protected _hangUp(reason: unknown): void {
    this.#abort?.(reason);
  }

  onConnect(abort: (reason: unknown) => void, context?: unknown): void {
    this.#abort = abort;
    this._onStart(context);
  }

  onHeaders(status: number, headers: RawHeaders, resume: () => void, statusText: string): boolean {
    this.#resume = resume;
    this._onHead(status, statusText, headers);
    return true;
  }

  onData(chunk: Uint8Array): boolean {
    return this._onData(chunk);
  }

  onComplete(trailers: RawHeaders): void {
    this._onEnd({ _raw: trailers, _parsed: undefined });
  }

  onError(error: unknown): void {
    this._onError(error);
  }
}

export class ControlledSending extends Sending implements Handler {
  #controller: Controller | undefined;

  _resume(): void {
    this.#controller?.resume();
  }

  protected _hangUp(reason: unknown): void {
    this.#controller?.abort(reason);
  }

  onRequestStart(controller: Controller, context?: unknown): void {
    this.#controller = controller;
    this._onStart(context);
  }

  onResponseStart(
    controller: Controller,
    status: number,
    headers: ParsedHeaders,
    statusText: string,
  ): void {
    this.#controller = controller;
    this._onHead(status, statusText, controller.rawHeaders, headers);
  }

  onResponseData(controller: Controller, chunk: Uint8Array): void {
    this.#controller = controller;
    if (!this._onData(chunk)) controller.pause();
  }

  onResponseEnd(controller: Controller | undefined, trailers: ParsedHeaders): void {
    this._onEnd({ _raw: controller?.rawTrailers, _parsed: trailers });
  }

  onResponseError(_controller: Controller, error: unknown): void {
    this._onError(error);
  }
}
