import { getProperty, type Outcome } from '../engine/index.js';
import { findInCauseChain } from './cause-chain.js';
import { statusIn } from './headers.js';
import { responseInfoOf } from './response-info.js';

/** A name or a code, unless it looks like free text, which may hold a URL or a token. */
const identifier = (value: unknown): string | undefined =>
  typeof value === 'string' && /^[\w$.-]{1,64}$/.test(value) ? value : undefined;

const BUILT_IN_NAME = /^(Aggregate|Eval|Range|Reference|Syntax|Type|URI)?Error$/;

/** A shorter class name is taken to be minified, and is not used. */
const MIN_CLASS_NAME_LENGTH = 3;

/** An error's name, or its class's if it has only inherited one; for anything else, its type. */
export function errorTypeOf(error: unknown): string {
  const name = identifier(getProperty(error, 'name'));
  if (!name) return typeof error;
  if (!BUILT_IN_NAME.test(name) || Object.hasOwn(error as object, 'name')) return name;
  const className = identifier(getProperty(getProperty(error, 'constructor'), 'name')) ?? '';
  return className.length >= MIN_CLASS_NAME_LENGTH ? className : name;
}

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
