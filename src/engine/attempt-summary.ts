// What a timeline keeps of an outcome. It never keeps the outcome itself, which may hold a body, a
// URL or a token.
import { rejectionName } from './errors.js';
import { errorOrValue, getProperty, type Outcome } from './outcome.js';

/** A name or a code, unless it looks like free text, which may hold a URL or a token. */
export const identifier = (value: unknown): string | undefined =>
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

export interface AttemptSummary {
  error?: string;
  code?: string | number;
  status?: number;
}

/** How many errors are read: the one thrown, its `cause`, and so on. */
const MAX_CAUSES = 4;

const httpStatusOf = (holder: unknown): number | undefined =>
  [getProperty(holder, 'status'), getProperty(holder, 'statusCode')].find(
    (status): status is number => typeof status === 'number' && status >= 100 && status < 600,
  );

export function summaryOf(outcome: Outcome): AttemptSummary {
  const summary: AttemptSummary = {};
  let link = errorOrValue(outcome);
  try {
    if (!outcome.threw) return { status: httpStatusOf(link) };
    summary.error = errorTypeOf(link);
    for (let depth = 0; link && depth < MAX_CAUSES; depth++) {
      const code = getProperty(link, 'code');
      summary.code ??= Number.isFinite(code) ? (code as number) : identifier(code);
      summary.status ??= httpStatusOf(getProperty(link, 'response')) ?? httpStatusOf(link);
      // The `cause` of one of our own errors may be the failure of another call.
      link = !rejectionName(link) && getProperty(link, 'cause');
    }
  } catch {
    // A getter threw. That must not change how the call ends.
  }
  return summary;
}

/** Such as `HTTP 503`, or `TypeError ECONNRESET`. An error may come with a 200, if a body is cut. */
export const summaryText = ({ error, code, status }: AttemptSummary): string =>
  status && (status >= 400 || !error) ? `HTTP ${status}` : [error, code].join(' ').trim();
