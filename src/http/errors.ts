import type { Outcome } from '../engine/index.js';
import type { Outgoing } from './request.js';
import type { Transport } from './transport.js';

/** Whose call an error is about. */
interface Subject {
  readonly _transport: Transport;
  readonly _request: Outgoing;
}

const failure = (subject: Subject, code: string, message: string, options?: ErrorOptions): Error =>
  Object.assign(new Error(`${subject._transport._name}: ${message}`, options), { code });

export const notRepeatable = (subject: Subject, why: string, last: Outcome | undefined): Error =>
  failure(
    subject,
    'LORIKEET_NOT_REPEATABLE',
    `a policy tried to send this ${subject._request._method} again, but ${why}`,
    last?.threw ? { cause: last.error } : undefined,
  );

/** It has no `cause`: a rejection there would tell a matcher that nothing ran. */
export const outcomeUnknown = (subject: Subject, why: string): Error =>
  failure(
    subject,
    'LORIKEET_OUTCOME_UNKNOWN',
    `the server may have acted on this ${subject._request._method}; ${why}`,
  );

/** It has no `cause`: the cut before it would make it pass for a transient fault. */
export const cannotResume = (subject: Subject, why: string): Error =>
  failure(subject, 'LORIKEET_CANNOT_RESUME', `the body was cut, and cannot be resumed: ${why}`);
