import { errorTypeOf, getProperty, identifier, type Outcome } from '../engine/index.js';
import { findInCauseChain } from './cause-chain.js';
import { statusIn } from './headers.js';
import { responseInfoOf } from './response-info.js';

/** What is safe to log of an outcome. An HTTP client's error, logged whole, shows its headers. */
export interface OutcomeSummary {
  errorType?: string;
  errorCode?: string;
  status?: number;
}

export function summarize(outcome: Outcome): OutcomeSummary {
  const summary: OutcomeSummary = {};
  // A result that is a fault may have a status, though it is no HTTP response.
  const status =
    responseInfoOf(outcome)?.status ?? (outcome.threw ? undefined : statusIn(outcome.value));
  if (status !== undefined) summary.status = status;
  if (outcome.threw) {
    const code = findInCauseChain(outcome.error, (link) => identifier(getProperty(link, 'code')));
    summary.errorType = errorTypeOf(outcome.error);
    if (code) summary.errorCode = code;
  }
  return summary;
}
