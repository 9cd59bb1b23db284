import {
  allows,
  CONTEXT,
  getProperty,
  isObject,
  timelineFor,
  timelineIn,
  type CallContext,
  type Timeline,
} from '../engine/index.js';
import { reportOf } from './make-report.js';
import type { CallReport } from './report.js';

/**
 * Tells what happened to a call: each attempt, where the time went, and why the call ended. Give it
 * what the call threw, a `Response` or other object that it returned, or its context. It returns
 * `undefined` for anything else, and for a call that succeeded at its first attempt.
 *
 * @example
 * ```ts
 * try {
 *   await policy.execute(loadRows);
 * } catch (error) {
 *   console.error(String(explain(error)));
 * }
 * ```
 */
export function explain(subject: unknown): CallReport | undefined {
  return reportOf(findTimeline(subject));
}

/**
 * Clients and SDKs wrap what our call gave them. An error has ours as its `cause`, or holds the
 * `response` or its `headers`. undici builds a response of its own, whose `body` has our `_read`.
 */
const WRAPPER_FIELDS = ['cause', 'response', 'headers', 'body', '_read'];
const MAX_VISITS = 50;

function findTimeline(subject: unknown): Timeline | undefined {
  const candidates = new Set([subject]);
  try {
    for (const candidate of candidates) {
      const timeline = timelineFor(candidate);
      if (timeline) return timeline;
      if (allows(CONTEXT, candidate)) return timelineIn((candidate as CallContext)._call);
      if (!isObject(candidate) || candidates.size > MAX_VISITS) continue;
      for (const field of WRAPPER_FIELDS) candidates.add(getProperty(candidate, field));
    }
  } catch {
    // A getter threw. This runs in a `catch` block, where another error would hide the first.
  }
  return undefined;
}
