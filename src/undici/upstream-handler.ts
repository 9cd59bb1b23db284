import { unregister, type AbortRegistration } from '../engine/index.js';
import { trackPoolWait } from '../http/pool-wait.js';
import type { SendOptions } from '../http/transport.js';
import { BodyBuffer, type BodyProducer } from './body-buffer.js';
import {
  requestAbortedError,
  type Controller,
  type Handler,
  type HeaderFields,
  type ParsedHeaders,
  type RawHeaders,
  type UndiciResponseHead,
} from './protocol.js';
import type { UndiciRequest } from './request.js';
import { UndiciResponseView } from './response-view.js';

/** A send that has not ended: what is being sent, and how to settle the transport's promise. */
interface PendingSend {
  readonly _request: UndiciRequest;
  readonly _send: SendOptions;
  readonly _resolve: (response: UndiciResponseView) => void;
  readonly _reject: (error: unknown) => void;
}

const originOf = (pending: PendingSend): string =>
  pending._send._origin ?? pending._request._origin;

/**
 * The handler that undici gets for one send, from its dispatch to the end of its response. There is
 * a subclass for each of undici's two handler APIs.
 */
export abstract class UpstreamHandler implements BodyProducer {
  /**
   * Unset when the send has ended. undici's own objects refer to this handler until the next full
   * garbage collection. Keeping the whole call alive for that long costs more than running it.
   */
  #pending: PendingSend | undefined;
  #abortRegistration: AbortRegistration | undefined;
  /** Whether undici has begun to write the request. Until then, no server can have seen it. */
  #hasStarted = false;
  #waitsForPool = false;
  /** Why we aborted the send, if we did. */
  #abortReason: unknown;
  #context: unknown;
  #head: UndiciResponseHead | undefined;
  #body: BodyBuffer | undefined;

  constructor(pending: PendingSend) {
    this.#pending = pending;
  }

  abstract _resume(): void;

  /** Tells undici to abort the request. That is possible only once the request has a connection. */
  protected abstract _abortDispatch(reason: unknown): void;

  _start(): void {
    const pending = this.#pending as PendingSend;
    const { _request: request, _send: send } = pending;
    const sendsAhead = request._dispatcher._trackSend(originOf(pending), 1);
    this.#abortRegistration = send._context._scope?._register((reason) => this._abort(reason));
    try {
      const hasRoom = request._dispatcher._dispatch(request._optionsFor(send), this);
      request._dispatcherWasBusy = hasRoom === false;
      // undici does not say what a request waits for. If the pool has room, or none of our sends is
      // ahead of this one, it waits for the origin to accept a connection, which is service time.
      // Otherwise it waits for a pooled connection, which is queue time.
      if (hasRoom || !sendsAhead || this.#hasStarted || !this.#pending) return;
      this.#waitsForPool = true;
      trackPoolWait(send._context, 1);
    } catch (error) {
      this._onError(error);
    }
  }

  /** Fails the send at once. If undici has not started it, `_onStart` passes the abort on later. */
  _abort(reason: unknown = requestAbortedError()): void {
    if (!this.#pending) return;
    this.#abortReason = reason;
    this.#fail(this.#pending, reason, true);
    if (this.#hasStarted) this._abortDispatch(reason);
  }

  onBodySent(...details: unknown[]): void {
    this.#pending?._request._relay?._handler.onBodySent?.(...details);
  }

  onRequestSent(): void {
    this.#pending?._request._relay?._handler.onRequestSent?.();
  }

  /**
   * undici calls this just before it writes the first byte, and again for each redirect it follows.
   */
  protected _onStart(context: unknown): void {
    if (!this.#pending) {
      this._abortDispatch(this.#abortReason);
      return;
    }
    this.#hasStarted = true;
    this.#context = context;
    this.#endPoolWait(this.#pending);
  }

  protected _onHead(
    status: number,
    statusText: string,
    raw: unknown,
    parsed?: ParsedHeaders,
  ): void {
    const pending = this.#pending;
    if (!pending) return;
    // An inner interceptor that responds by itself may not have reported a start.
    if (!this.#hasStarted) this._onStart(undefined);
    const head: UndiciResponseHead = {
      _status: status,
      _statusText: statusText,
      _raw: raw,
      _parsed: parsed,
      _context: this.#context,
      _trailers: undefined,
    };
    if (status < 200) return pending._request._relay?._relayInformational(head);
    this.#head = head;
    this.#body = new BodyBuffer(this);
    pending._resolve(
      new UndiciResponseView(head, this.#body, pending._request, pending._send._origin),
    );
  }

  /** Returns false if undici should pause the response. */
  protected _onData(chunk: Uint8Array): boolean {
    return this.#body?._push(chunk) ?? true;
  }

  protected _onEnd(trailers: HeaderFields): void {
    if (!this.#pending) return;
    if (!this.#head) {
      this._onError(new Error('resilientInterceptor: the request ended with no response'));
      return;
    }
    this.#head._trailers = trailers;
    this.#end(this.#pending);
    this.#body?._finish();
  }

  protected _onError(error: unknown): void {
    if (this.#pending) this.#fail(this.#pending, error, false);
  }

  #fail(pending: PendingSend, error: unknown, stillQueued: boolean): void {
    this.#end(pending);
    if (!this.#hasStarted) {
      pending._request._reclaimBody(stillQueued);
      pending._send._markNotSent();
    }
    if (this.#body) this.#body._fail(error);
    else pending._reject(error);
  }

  #end(pending: PendingSend): void {
    unregister(this.#abortRegistration);
    this.#pending = this.#abortRegistration = undefined;
    this.#endPoolWait(pending);
    pending._request._dispatcher._trackSend(originOf(pending), -1);
  }

  #endPoolWait(pending: PendingSend): void {
    if (this.#waitsForPool) trackPoolWait(pending._send._context, -1);
    this.#waitsForPool = false;
  }
}

export class LegacyUpstreamHandler extends UpstreamHandler implements Handler {
  #abort: ((reason: unknown) => void) | undefined;
  #resume: (() => void) | undefined;

  _resume(): void {
    this.#resume?.();
  }

  protected _abortDispatch(reason: unknown): void {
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

export class ControllerUpstreamHandler extends UpstreamHandler implements Handler {
  #controller: Controller | undefined;

  _resume(): void {
    this.#controller?.resume();
  }

  protected _abortDispatch(reason: unknown): void {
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
