import { abortError } from './errors.js';
import { LinkedList, type Linked } from './linked-list.js';

/** Hears an abort. `timedOutCall` is the call whose own timeout caused it, if one did. */
export type AbortListener = (reason: unknown, timedOutCall?: object) => unknown;

/** A watcher's place in a list. A `Set` of watchers would cost as much as the rest of a call. */
export interface AbortRegistration extends Linked<AbortRegistration> {
  _listener: AbortListener;
  /** Unset once the watch has ended. */
  _token: CancelToken | undefined;
}

/** Ends a watch, if it has not ended. */
export const unregister = (registration: AbortRegistration | undefined): void =>
  registration?._token?._unregister(registration);

/** Something that may be aborted once. Far cheaper to make and to watch than an `AbortSignal`. */
export abstract class CancelToken extends LinkedList<AbortRegistration> {
  abstract readonly aborted: boolean;
  abstract readonly reason: unknown;
  abstract readonly signal: AbortSignal;
  /** When the nearest timeout expires, on the monotonic clock. */
  _deadline = Infinity;

  _register(listener: AbortListener): AbortRegistration {
    const registration = {
      _listener: listener,
      _token: this,
      _previous: undefined,
      _next: undefined,
    };
    this._push(registration);
    return registration;
  }

  _unregister(registration: AbortRegistration): void {
    registration._token = undefined;
    this._remove(registration);
  }

  /** Lets a watch go on for as long as `owner` lives. */
  _keepWhileAlive(registration: AbortRegistration, owner: object): void {
    weaken(registration, owner);
  }

  protected _notifyListeners(timedOutCall?: object): void {
    for (let registration = this._first; registration; registration = this._first) {
      this._unregister(registration);
      registration._listener(this.reason, timedOutCall);
    }
  }
}

/** A caller's signal. It carries one listener while anything watches it, and none otherwise. */
class CallerSignal extends CancelToken {
  #defaultReason: Error | undefined;
  readonly #listener = (): void => this._notifyListeners();

  constructor(readonly signal: AbortSignal) {
    super();
  }

  get aborted(): boolean {
    return this.signal.aborted;
  }

  get reason(): unknown {
    const reason: unknown = this.signal.reason;
    return reason === undefined
      ? (this.#defaultReason ??= abortError('The call was aborted'))
      : reason;
  }

  override _register(listener: AbortListener): AbortRegistration {
    if (!this._first) this.signal.addEventListener('abort', this.#listener);
    return super._register(listener);
  }

  override _unregister(registration: AbortRegistration): void {
    super._unregister(registration);
    if (!this._first) this.signal.removeEventListener('abort', this.#listener);
  }
}

const callerSignals = new WeakMap<AbortSignal, CallerSignal>();

export function fromSignal(signal: AbortSignal): CancelToken {
  let source = callerSignals.get(signal);
  if (!source) callerSignals.set(signal, (source = new CallerSignal(signal)));
  return source;
}

/** The cancellation of one call, or of the part of it inside a timeout, a hedge or a load. */
export class CancelScope extends CancelToken {
  aborted = false;
  reason: unknown = undefined;
  /** For the scope's owner, which hears an abort last, and only until it closes the scope. */
  _onAbort: AbortListener | undefined = undefined;
  private _controller: AbortController | undefined = undefined;
  /** What it follows. */
  private _links: AbortRegistration[] | undefined = undefined;
  private _hasStrongRegistration = false;

  /** Follows `outer`, and takes its deadline if that is the nearer one. */
  constructor(outer?: CancelToken, deadline = Infinity) {
    super();
    this._deadline = Math.min(deadline, outer?._deadline ?? deadline);
    this._link(outer);
  }

  /** The real signal, made on first use. */
  get signal(): AbortSignal {
    if (!this._controller) {
      this._controller = new AbortController();
      if (this.aborted) this._controller.abort(this.reason);
    }
    return this._controller.signal;
  }

  /** Aborts when `source` does, until closed. */
  _link(source: CancelToken | undefined): void {
    if (source?.aborted) this._abort(source.reason);
    else if (source) {
      const registration = source._register((reason, timedOutCall) =>
        this._abort(reason, timedOutCall),
      );
      this._links = this._links ? [...this._links, registration] : [registration];
    }
  }

  _abort(reason: unknown, timedOutCall?: object): void {
    if (this.aborted) return;
    this.aborted = true;
    this.reason = reason;
    this._unlink();
    propagateAbort(() => {
      this._notifyListeners(timedOutCall);
      this._controller?.abort(reason);
      this._onAbort?.(reason);
    });
  }

  /** Whether it follows something, and somebody would hear of an abort. */
  _relaysAborts(): boolean {
    return !!this._links && !!(this._controller ?? this._first);
  }

  _unlink(): void {
    this._links?.forEach(unregister);
    this._links = undefined;
  }

  /** Goes on following until `owner` has been garbage collected. */
  _linkWhileAlive(owner: object): void {
    this._links?.forEach((registration) =>
      registration._token?._keepWhileAlive(registration, owner),
    );
    this._links = undefined;
  }

  /**
   * Weak references slow a fetch measurably, and most scopes see one response and end with their
   * call. So the first watch stays as it is; only those that could pile up are made weak.
   */
  override _keepWhileAlive(registration: AbortRegistration, owner: object): void {
    if (this._hasStrongRegistration) super._keepWhileAlive(registration, owner);
    this._hasStrongRegistration = true;
  }
}

/** An abort spreads inwards by recursion, and calls can be nested deeper than the stack is. */
const MAX_DEPTH = 100;
let depth = 0;
const deferredSteps: (() => void)[] = [];

/** Takes one step of an abort: now or, if that is too deep, when the outermost step has ended. */
function propagateAbort(step: () => void): void {
  if (depth === MAX_DEPTH) {
    deferredSteps.push(step);
    return;
  }
  depth++;
  try {
    step();
    while (depth === 1 && deferredSteps.length) deferredSteps.pop()?.();
  } finally {
    depth--;
  }
}

const keptAlive = new WeakMap<object, unknown>();
let finalizer: FinalizationRegistry<WeakRef<AbortRegistration>> | undefined;

/** Makes a watch last as long as `owner` lives, and keep neither it nor the watcher alive. */
function weaken(registration: AbortRegistration, owner: object): void {
  // Without weak references, the watch lasts as long as its source does.
  if (typeof FinalizationRegistry !== 'function') return;
  const listener = new WeakRef(registration._listener);
  keptAlive.set(owner, [registration._listener, keptAlive.get(owner)]);
  registration._listener = (reason) => listener.deref()?.(reason);
  finalizer ??= new FinalizationRegistry((dead) => unregister(dead.deref()));
  finalizer.register(owner, new WeakRef(registration));
}
