import { CancelScope, type CancelToken } from './cancellation.js';
import type { Context, ExecuteOptions } from './context.js';
import type { Listener } from './events.js';
import { BOOLEAN, objectWithMethod, resolveOption } from './options.js';
import type { Awaitable, Outcome } from './outcome.js';
import { now } from './time.js';

export type Action = (context: CallContext) => unknown;

/** What every layer and attempt of one call has in common. Most calls pay for no optional field. */
export interface Call {
  _operationKey: string | undefined;
  readonly _cacheKey: string | undefined;
  _canRepeat: ExecuteOptions['canRepeat'];
  readonly _priority: number;
  /** Made on first use, by `sharedStateOf`. */
  _shared: SharedState | undefined;
  /** The `data` of this call and of its ancestors, which a sibling's must not replace. */
  _ownData?: OwnData;
  /** The layer of the running call that this one is nested in. */
  _parent?: CallContext;
  _action: Action | undefined;
  /** How often the action has been started. */
  _actionRuns: number;
  /** Whether it runs under `executeAndCapture`, which asks for a matcher when it has ended. */
  _captured?: boolean;
  /** Set if the call goes on after its result, for as long as that result's stream. */
  _streaming?: StreamingCall;
  /** The latest permit that a breaker gave the call. See permit-revalidation.ts. */
  _latestPermit: object | undefined;
  /** What policies remember about the call. See notes.ts. */
  _attributes: Record<string, unknown> | undefined;
}

/** The bag and the id, which a call shares with its parent. */
interface SharedState {
  _bag?: Map<unknown, unknown>;
  _id?: string;
}

export const sharedStateOf = (call: Call): SharedState => (call._shared ??= {});

export interface OwnData {
  readonly _values: Map<unknown, unknown>;
  readonly _outer: OwnData | undefined;
}

/** The waits inside one layer, those of nested calls included. */
export interface QueueTime {
  /** How many go on now, and when that last changed. */
  _waiting: number;
  _changedAt: number;
  _totalMs: number;
  /** How many hedged attempts or nested calls this very layer has in flight. */
  _branches: number;
  /** How many things inside it run side by side, beyond the first. */
  _parallelBranches: number;
}

/** What policies need to know about a streaming call. `src/stream/` implements it. */
export interface StreamingCall {
  /** The stream behind a result, if it has committed and not ended. */
  _openStreamOf(result: unknown): OpenStream | undefined;
  /** Set if this layer belongs to an attempt that is to go on where a stream broke off. */
  _resumptionOf(context: CallContext): object | undefined;
  /** Runs something in the action's place, such as a fallback's substitute, up to its commit. */
  _runFallbackAction(action: Action, context: CallContext): Promise<unknown>;
  /** Takes in a result that a custom policy made, perhaps out of the `results` of its runs. */
  _adoptResult(
    result: unknown,
    results: readonly unknown[],
    context: CallContext,
  ): Awaitable<unknown>;
}

/** A committed stream. Policies sign on as its result passes them, so the innermost is first. */
export interface OpenStream {
  /** `listener` hears once how it ended. To stop reading early is a success. */
  _onEnd(listener: (outcome: Outcome) => unknown): void;
  /**
   * If the call may resume, a fault goes to `resume` before it goes further out. That gets a new
   * layer inside `context`, and gives the result with which the stream goes on.
   */
  _onFault(
    context: CallContext,
    resume: (inner: CallContext, fault: Outcome) => Promise<unknown>,
  ): void;
}

/** A policy that holds others, and whose subscribers hear what they do. */
export interface PolicyContainer {
  readonly name: string;
  readonly _listeners: readonly Listener[];
}

const randomHex = (): string =>
  Math.floor(Math.random() * 2 ** 32)
    .toString(16)
    .padStart(8, '0');

/** One layer's view of a call. Layers that change nothing pass theirs on. */
export class CallContext implements Context {
  /** Set only once a wait inside this layer has to be timed. See own-waits.ts. */
  declare _queueTime?: QueueTime;

  constructor(
    readonly _call: Call,
    public _scope?: CancelToken,
    readonly attempt = 1,
    readonly _outer?: CallContext,
    /** The wrap, partition or ref that this layer entered. */
    readonly _container?: PolicyContainer,
  ) {}

  get signal(): AbortSignal {
    return (this._scope ??= new CancelScope()).signal;
  }

  get operationKey(): string | undefined {
    return this._call._operationKey;
  }

  get cacheKey(): string | undefined {
    return this._call._cacheKey;
  }

  get correlationId(): string {
    // Not crypto.randomUUID(): React Native and pages served over plain HTTP lack it.
    return (sharedStateOf(this._call)._id ??=
      randomHex() + randomHex() + randomHex() + randomHex());
  }

  get remainingMs(): number {
    return Math.max(0, (this._scope?._deadline ?? Infinity) - now());
  }

  canRepeat(outcome?: Outcome): boolean {
    return resolveOption('execute', 'canRepeat', this._call._canRepeat ?? true, outcome, BOOLEAN);
  }

  get(key: unknown): never {
    for (let data = this._call._ownData; data; data = data._outer) {
      if (data._values.has(key)) return data._values.get(key) as never;
    }
    return this._call._shared?._bag?.get(key) as never;
  }

  set(key: unknown, value: unknown): void {
    for (let data = this._call._ownData; data; data = data._outer) {
      if (data._values.has(key)) data._values.set(key, value);
    }
    (sharedStateOf(this._call)._bag ??= new Map()).set(key, value);
  }

  has(key: unknown): boolean {
    return !!this._call._shared?._bag?.has(key);
  }

  /** Keeps the bag and the engine's insides out of an event that is logged whole. */
  toJSON(): object {
    const { correlationId, operationKey, attempt } = this;
    return { correlationId, operationKey, attempt };
  }

  /** A layer inside this one, with a cancellation or an attempt number of its own. */
  _derive(scope = this._scope, attempt = this.attempt): CallContext {
    return new CallContext(this._call, scope, attempt, this);
  }

  /** A layer for what runs inside `container`. */
  _deriveInside(container: PolicyContainer): CallContext {
    return new CallContext(this._call, this._scope, this.attempt, this, container);
  }

  /** Whether this is that layer, or lies inside it. */
  _isWithin(other: CallContext): boolean {
    return this === other || !!this._outer?._isWithin(other);
  }

  _throwIfAborted(): void {
    if (this._scope?.aborted) throw this._scope.reason;
  }
}

/** The engine's side of a context that has been through a public type. */
export const toCallContext = (context: Context): CallContext => context as unknown as CallContext;

/** The next layer outwards: in this call, or else in the one that it is nested in. */
export const enclosingContext = (context: CallContext): CallContext | undefined =>
  context._outer ?? context._call._parent;

export const CONTEXT = objectWithMethod(
  'a Context',
  (value: Partial<CallContext>) => value._derive,
);
