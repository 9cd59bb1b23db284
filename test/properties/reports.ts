import { explain } from 'lorikeet';
import { expect } from 'vitest';

/** What a test saw of one call, apart from `explain`. Times count from the start of the call. */
export class Witness {
  runs = [];
  rejections = [];
  injections = 0;
  startedAt = performance.now();

  get elapsedMs() {
    return performance.now() - this.startedAt;
  }

  /** Gives the function to call if that run settles. */
  sawRun(context) {
    const run = { atMs: this.elapsedMs };
    this.context = context;
    this.runs.push(run);
    return () => (run.settledMs ??= this.elapsedMs);
  }

  sawEvent({ type, context, policy, fault }) {
    this.context = context;
    if (type === 'rejected') this.rejections.push({ atMs: this.elapsedMs, policy });
    if (type === 'inject' && fault === 'error') this.injections++;
  }

  sawEnd(threw) {
    Object.assign(this, { threw, endedMs: this.elapsedMs });
  }
}

const endOf = ({ startMs, queuedMs, durationMs }) => startMs + queuedMs + durationMs;
const sum = (attempts, field) => attempts.reduce((total, attempt) => total + attempt[field], 0);

/** Checks a call's report against its witness. Gives whether there was a whole report to check. */
export function checkReport(witness, layers, { isStream = false } = {}) {
  const has = (...kinds) => layers.some(({ kind }) => kinds.includes(kind));
  const report = explain(witness.context);
  // A cache's load may go on after the call that started it has ended.
  const inTime = (steps, limitMs) => steps.filter(({ atMs }) => !has('cache') || atMs < limitMs);
  if (!report) {
    expect(inTime([...witness.runs, ...witness.rejections], witness.endedMs).length).toBeLessThan(
      2,
    );
    if (witness.context) expect(witness.threw).toBe(false);
    return false;
  }

  const { attempts } = report;
  expect(JSON.parse(JSON.stringify(report))).toEqual(report);
  expect(String(report).split('\n').length).toBeGreaterThan(attempts.length);
  expect(report.outcome).not.toBe('running');
  if (witness.threw) expect(['failed', 'cancelled']).toContain(report.outcome);
  // A stream ends while its consumer may be busy with the last item.
  if (isStream) expect(report.durationMs).toBeLessThanOrEqual(witness.endedMs);
  else expect(report.durationMs).toBe(witness.endedMs);
  for (const attempt of attempts) {
    const { startMs, queuedMs, durationMs, delayMs } = attempt;
    expect(Math.min(startMs, queuedMs, durationMs, delayMs)).toBeGreaterThanOrEqual(0);
    expect(endOf(attempt) + delayMs).toBeLessThanOrEqual(report.durationMs);
    if (!has('cache')) expect(attempt.outcome).not.toBe('running');
  }
  if (attempts.length < report.attemptCount) return false;

  const rejected = attempts.filter(({ outcome }) => outcome === 'rejected');
  const ran = attempts.filter(({ outcome }) => !['rejected', 'injected'].includes(outcome));
  const seen = (steps, count) => (has('cache') ? steps.slice(0, count) : steps);
  expect(ran.length).toBeGreaterThanOrEqual(inTime(witness.runs, witness.endedMs).length);
  expect(ran.map((attempt) => attempt.startMs + attempt.queuedMs)).toEqual(
    seen(witness.runs, ran.length).map(({ atMs }) => atMs),
  );
  expect(rejected.map((attempt) => ({ atMs: endOf(attempt), policy: attempt.policy }))).toEqual(
    seen(witness.rejections, rejected.length),
  );
  expect(attempts.length - ran.length - rejected.length).toBeLessThanOrEqual(witness.injections);

  // The end of a first attempt is noted when a policy acts on it, which a slow callback delays.
  const hasSlowCallback = layers.some(({ settings }) => Object.values(settings).includes('slow'));
  ran.forEach((attempt, i) => {
    const isExact = !isStream && (i > 0 || !(hasSlowCallback || has('cache')));
    if (isExact && ['returned', 'threw'].includes(attempt.outcome)) {
      expect(endOf(attempt)).toBe(Math.min(witness.runs[i].settledMs, report.durationMs));
    }
  });

  // With one attempt at a time, each starts where the one before it and its delay ended. A wait for
  // a slot that was cut short, or an attempt that a cache answered, leaves a gap.
  if (!has('hedge', 'cache', 'injectLatency') && report.queuedMs === sum(attempts, 'queuedMs')) {
    attempts.slice(1).forEach((attempt, i) => {
      const expectedMs = endOf(attempts[i]) + attempts[i].delayMs;
      if (has('timeout', 'customTimeout', 'dependencyCall')) {
        expect(attempt.startMs).toBeGreaterThanOrEqual(expectedMs);
      } else expect(attempt.startMs).toBe(expectedMs);
    });
  }
  return true;
}
