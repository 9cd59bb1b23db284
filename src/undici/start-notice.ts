import {
  fromSignal,
  getProperty,
  hasMethod,
  startTimer,
  unregister,
  type AbortRegistration,
} from '../engine/index.js';

/**
 * Decides when the caller's handler hears that its request has started.
 *
 * As a rule it hears what undici reports of the first send that gets a connection. But a handler
 * gets the means to abort only with a start. So it is given one sooner if the policy makes the call
 * wait, as in a queue or a backoff, or if the request's signal aborts.
 */
export class StartNotice {
  readonly #relay: { _relayStart(context: unknown): void };
  /** The send whose starts are passed on, or this object if none may be. */
  #source: object | undefined;
  /** The context of the last start that the handler heard of. */
  #context: unknown;
  #isInDispatcher = false;
  #stopTimer: (() => void) | undefined;
  #abortRegistration: AbortRegistration | undefined;

  constructor(relay: { _relayStart(context: unknown): void }) {
    this.#relay = relay;
  }

  /** undici also takes an emitter as a signal, which cannot tell whether it has aborted already. */
  _watch(signal: unknown): void {
    if (hasMethod(signal, 'addEventListener') && getProperty(signal, 'aborted') === false) {
      const token = fromSignal(signal as AbortSignal);
      this.#abortRegistration = token._register(() => this.#startEarly());
    } else if (signal) this.#startEarly();
  }

  /**
   * Unless a send is with undici, the policy has the call. If the policy neither sends nor ends it
   * in this turn of the event loop, the call is waiting.
   */
  _onPolicyTurn(): void {
    if (this.#source || this.#isInDispatcher) return;
    this.#stopTimer ??= startTimer(0, () => this.#startEarly());
  }

  _onDispatch(): void {
    this.#isInDispatcher = true;
    this.#stopTimer?.();
    this.#stopTimer = undefined;
  }

  _onSendFailed(): void {
    this.#isInDispatcher = false;
    this._onPolicyTurn();
  }

  _onStart(send: object, context: unknown): void {
    if (this.#source && this.#source !== send) return;
    this.#stopWaiting(send);
    this.#relay._relayStart((this.#context = context));
  }

  /**
   * Called before the final response is relayed. A handler takes a response's context, such as its
   * redirect history, from the last start. So if that was another send's, it needs one more.
   */
  _onResult(context: unknown): void {
    const needsStart = !this.#source || (!!context && context !== this.#context);
    this._close();
    if (needsStart) this.#relay._relayStart(context);
  }

  _close(): void {
    this.#stopWaiting(this);
  }

  #startEarly(): void {
    this._close();
    this.#relay._relayStart(undefined);
  }

  #stopWaiting(source: object): void {
    this.#source = source;
    this.#stopTimer?.();
    unregister(this.#abortRegistration);
    this.#stopTimer = this.#abortRegistration = undefined;
  }
}
