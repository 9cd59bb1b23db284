/** The fields of a rejection, beside its message. */
export interface RejectionDetails {
  /** The name of the policy that rejected the call. */
  policy?: string;
  retryAfterMs?: number;
  cause?: unknown;
}

/** A policy, not the action, ended the call. `instanceof` holds across ESM and CommonJS copies. */
export abstract class PolicyRejectedError extends Error {
  /**
   * @internal Identifies the class in every copy of the package, minified or not. It is a getter,
   * because a bundler never drops a class that has a static field.
   */
  static get lorikeetName(): string {
    return 'PolicyRejectedError';
  }

  /** Stable across releases, unlike the message. */
  abstract readonly code: string;
  /** The name of the policy that rejected the call. */
  declare readonly policy: string;
  /** How long until a call may be admitted, where that is known. */
  declare readonly retryAfterMs?: number;

  constructor(message?: string, details: RejectionDetails = {}) {
    // The stack's first line is written by `super`, from the prototype's name. Setting that here
    // and not at module load lets bundlers drop the classes that a program does not use.
    const { prototype, lorikeetName } = new.target;
    if (!Object.hasOwn(prototype, 'name')) prototype.name = lorikeetName;
    super(message, details);
    this.policy = details.policy ?? '';
    if (details.retryAfterMs !== undefined) this.retryAfterMs = details.retryAfterMs;
  }

  /** @internal */
  static override [Symbol.hasInstance](value: unknown): boolean {
    // A user's subclass inherits the name, so it must match by identity alone.
    const name = Object.hasOwn(this, 'lorikeetName') && this.lorikeetName;
    while (value && (value = Object.getPrototypeOf(value))) {
      if (value === this.prototype || rejectionName(value) === name) return true;
    }
    return false;
  }
}

/** The action did not finish in time. Unlike the other rejections, it may have run. */
export class TimeoutRejectedError extends PolicyRejectedError {
  /** @internal */
  static override get lorikeetName(): string {
    return 'TimeoutRejectedError';
  }
  readonly code = 'LORIKEET_TIMEOUT';
}

/**
 * The circuit is open, so this attempt did not run; earlier ones may have. `cause` is what opened
 * it.
 */
export class BrokenCircuitError extends PolicyRejectedError {
  /** @internal */
  static override get lorikeetName(): string {
    return 'BrokenCircuitError';
  }
  readonly code: 'LORIKEET_CIRCUIT_OPEN' | 'LORIKEET_CIRCUIT_ISOLATED' = 'LORIKEET_CIRCUIT_OPEN';
}

/** The circuit is held open by `isolate()`, so this attempt did not run; earlier ones may have. */
export class IsolatedCircuitError extends BrokenCircuitError {
  /** @internal */
  static override get lorikeetName(): string {
    return 'IsolatedCircuitError';
  }
  override readonly code = 'LORIKEET_CIRCUIT_ISOLATED';
}

/** A bulkhead had no slot, so this attempt did not run; earlier ones may have. */
export class BulkheadRejectedError extends PolicyRejectedError {
  /** @internal */
  static override get lorikeetName(): string {
    return 'BulkheadRejectedError';
  }
  readonly code = 'LORIKEET_BULKHEAD_FULL';
}

/** The call was over a rate limit, so this attempt did not run; earlier ones may have. */
export class RateLimitRejectedError extends PolicyRejectedError {
  /** @internal */
  static override get lorikeetName(): string {
    return 'RateLimitRejectedError';
  }
  readonly code = 'LORIKEET_RATE_LIMITED';
}

/** An adaptive throttle shed load, so this attempt did not run; earlier ones may have. */
export class ThrottleRejectedError extends PolicyRejectedError {
  /** @internal */
  static override get lorikeetName(): string {
    return 'ThrottleRejectedError';
  }
  readonly code = 'LORIKEET_THROTTLED';
}

/**
 * The name of an error's class, if it is one of ours. Unlike `instanceof`, this adds no class to a
 * bundle.
 */
export const rejectionName = (error: unknown): string | undefined =>
  (error as { constructor?: { lorikeetName?: string } } | null | undefined)?.constructor
    ?.lorikeetName;

export function isBrokenCircuit(error: unknown): boolean {
  const name = rejectionName(error);
  return name === 'BrokenCircuitError' || name === 'IsolatedCircuitError';
}

/** Whether a policy rejected an attempt before it ran. That is every rejection but a timeout. */
export function isLocalRejection(error: unknown): boolean {
  const name = rejectionName(error);
  return !!name && name !== 'TimeoutRejectedError';
}

/** A reason for an abort that came without one. Not a `DOMException`: React Native has none. */
export const abortError = (message: string): Error =>
  Object.assign(new Error(message), { name: 'AbortError' });
