// A report as text: a headline, and then a line for each attempt, in aligned columns.
import { summaryText } from '../engine/index.js';
import type { AttemptReport, CallReport } from './report.js';

type Report = Omit<CallReport, 'toString'>;

const VERBS: Record<CallReport['outcome'], string> = {
  succeeded: 'succeeded',
  failed: 'failed',
  fallback: 'fell back',
  cancelled: 'was cancelled',
  running: 'is still running',
};

/** Each follows the name of the policy that decided. */
const REASONS: Record<NonNullable<CallReport['reason']>, string> = {
  exhausted: 'had no attempts left',
  'not-repeatable': 'gave up, since the call is not safe to repeat',
  'retry-after': 'gave up, since it was told not to retry, or to wait too long',
  deadline: 'gave up, since too little time was left',
  budget: 'gave up, since the retry budget was spent',
  timeout: 'expired',
  rejected: 'rejected it',
  'not-retried': 'this pipeline does not retry that outcome',
  interrupted: 'a policy or a hook ended it with an error of its own',
};

/** Not `toLocaleString`, which some runtimes lack the data for. */
const grouped = (ms: number): string => String(ms).replace(/\B(?=(\d{3})+$)/g, ',');

const counted = (count: number, noun: string): string =>
  `${grouped(count)} ${noun}${count === 1 ? '' : 's'}`;

const words = (...parts: (string | false | undefined)[]): string => parts.filter(Boolean).join(' ');

/** A name or an operation key may come from outside, and must not be able to start a line. */
const oneLine = (text: string): string => text.replace(/[^ -~\xa0-\u2027\u202a-\uffff]/g, ' ');

export const formatReport = (report: Report): string => linesOf(report).map(oneLine).join('\n');

function linesOf(report: Report): string[] {
  const details = [...attemptLines(report), ...endingLines(report), ...nestedLines(report)];
  return [headline(report), ...indented(details)];
}

/** Says what the call threw, unless the line of an attempt or the headline has said so. */
function endingLines(report: Report): string[] {
  const { error, code, outcome, reason } = report;
  const isShown = report.attempts.some(
    (attempt) => attempt.error === error && attempt.code === code,
  );
  const isImplied = outcome === 'cancelled' || reason === 'timeout';
  return !error || isShown || isImplied ? [] : [`ended with ${summaryText(report)}`];
}

function nestedLines({ nested, sharedLoad }: Report): string[] {
  const lines = nested ? indented(linesOf(nested)) : [];
  if (sharedLoad) return ["waited for another call's load of the same cache key", ...lines];
  return nested ? ['nested call:', ...lines] : [];
}

const indented = (lines: string[]): string[] => lines.map((line) => `  ${line}`);

function headline(report: Report): string {
  const { attempts, attemptCount, queuedMs, reason } = report;
  // Time in a queue is mentioned here only if the lines below do not show all of it. Each of their
  // figures may have been rounded down.
  const shownMs = attempts.reduce((sum, attempt) => sum + attempt.queuedMs + 1, 0);
  let time = `${grouped(report.durationMs)} ms`;
  if (queuedMs > shownMs && !report.sharedLoad) time += `, with ${grouped(queuedMs)} ms in a queue`;
  return words(
    `${report.pipeline}:`,
    report.operationKey,
    report.method,
    report.origin,
    report.key && `for ${report.key}`,
    VERBS[report.outcome],
    attemptCount
      ? `after ${counted(attemptCount, 'attempt')} in ${time}`
      : `in ${time}, before its action ran`,
    reason && `(${words(report.policy, REASONS[reason])})`,
  );
}

function attemptLines(report: Report): string[] {
  const { attempts } = report;
  const column = (field: 'attempt' | 'startMs' | 'queuedMs' | 'durationMs') => {
    const width = Math.max(...attempts.map((attempt) => grouped(attempt[field]).length));
    return (attempt: AttemptReport): string => grouped(attempt[field]).padStart(width);
  };
  const [number, start] = [column('attempt'), column('startMs')];
  const [queued, duration] = [column('queuedMs'), column('durationMs')];
  const hasQueue = attempts.some((attempt) => attempt.queuedMs);

  return attempts.flatMap((attempt, i) => {
    const hasRun = attempt.outcome !== 'rejected' && attempt.outcome !== 'injected';
    const queue = hasQueue ? `queued ${queued(attempt)} ms${hasRun ? ',' : ' '} ` : '';
    const times =
      shownIf(attempt.queuedMs > 0, queue) + shownIf(hasRun, `ran ${duration(attempt)} ms`);
    const target = attempt.target === undefined ? '' : `${attempt.target}: `;
    const what = `${target}${outcomeText(attempt, report)}${waitText(attempt)}`;
    const line = `${number(attempt)}  at ${start(attempt)} ms  ${times}  ${what}`;
    const omitted = attempt.attempt - (attempts[i - 1]?.attempt ?? 0) - 1;
    return omitted ? [`(${counted(omitted, 'attempt')} not shown)`, line] : [line];
  });
}

/** The text, or as many spaces. */
const shownIf = (isShown: boolean, text: string): string =>
  isShown ? text : ' '.repeat(text.length);

function outcomeText(attempt: AttemptReport, report: Report): string {
  const { outcome, policy = '' } = attempt;
  switch (outcome) {
    case 'timed-out': {
      // When a call of several attempts runs out of time, its last attempt need not have been slow.
      const endedCall = report.reason === 'timeout' && report.policy === policy;
      const isOnlyOne = report.attempts.filter((other) => other.policy === policy).length === 1;
      return endedCall && isOnlyOne && report.attemptCount > 1
        ? 'cancelled'
        : `timed out (${policy})`;
    }
    case 'rejected':
      return `rejected by ${policy} (${attempt.code ?? attempt.error ?? ''})`;
    case 'injected':
      return `${summaryText(attempt) || 'a result'}, injected by ${policy}`;
    default:
      return summaryText(attempt) || outcome;
  }
}

function waitText({ delayMs, retryAfterMs, outcome }: AttemptReport): string {
  const asker = outcome === 'rejected' ? 'the rejection' : 'Retry-After';
  const waited = delayMs ? `; waited ${grouped(delayMs)} ms` : '';
  if (!retryAfterMs) return waited;
  // A timer is a little late, and the figures are rounded.
  const isAsAsked = delayMs >= retryAfterMs - 1 && delayMs <= retryAfterMs * 1.2 + 10;
  return isAsAsked
    ? `${waited}, as ${asker} asked`
    : `${waited}; ${asker} asked for ${grouped(retryAfterMs)} ms`;
}
