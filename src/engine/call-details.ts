import type { CallContext } from './call.js';
import { partitionNameAt } from './location.js';
import { summaryText } from './attempt-summary.js';
import { timelineOf } from './timeline.js';

/**
 * The end of the message of an error that `policy` makes, which says what call it was, such as
 * ` (inventory, https://inventory.internal, 4 attempts, last failure: HTTP 503)`. It is empty if
 * there is nothing to say. `newAttempts` is 1 if the error is itself an attempt.
 */
export function callDetails(context: CallContext, policy: string, newAttempts = 0): string {
  const timeline = timelineOf(context);
  const { _pipeline: pipeline, _lastFailure: failure } = timeline;
  const attempts = timeline._attemptCount + newAttempts;
  const details = [
    // A pipeline that was given no name has that of its kind.
    pipeline !== policy && pipeline !== context._call._policy?._kind && pipeline,
    partitionNameAt(context) ?? timeline._key,
    attempts > 1 && `${attempts} attempts`,
    failure && `last failure: ${summaryText(failure)}`,
  ].filter(Boolean);
  return details.length ? ` (${details.join(', ')})` : '';
}
