import type { Outcome } from '../engine/index.js';
import type { OutgoingRequest } from './request.js';
import type { Transport } from './transport.js';

/** The parts of a call that an error's message names. */
interface FailedCall {
  readonly _transport: Transport;
  readonly _request: OutgoingRequest;
}

const codedError = (
  call: FailedCall,
  code: string,
  message: string,
  options?: ErrorOptions,
): Error => Object.assign(new Error(`${call._transport._name}: ${message}`, options), { code });

export const notRepeatable = (call: FailedCall, why: string, last: Outcome | undefined): Error =>
  codedError(
    call,
    'LORIKEET_NOT_REPEATABLE',
    `a policy tried to send this ${call._request._method} again, but ${why}`,
    last?.threw ? { cause: last.error } : undefined,
  );

/**
 * It has no `cause`, because a matcher that found a local rejection there would conclude that the
 * request was never sent.
 */
export const outcomeUnknown = (call: FailedCall, why: string): Error =>
  codedError(
    call,
    'LORIKEET_OUTCOME_UNKNOWN',
    `the server may have acted on this ${call._request._method}; ${why}`,
  );

/**
 * It has no `cause`, because a matcher that found the connection error there would treat this as a
 * transient fault.
 */
export const cannotResume = (call: FailedCall, why: string): Error =>
  codedError(call, 'LORIKEET_CANNOT_RESUME', `the body was cut, and cannot be resumed: ${why}`);
