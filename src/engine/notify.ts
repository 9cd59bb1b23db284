import type { Hook } from './events.js';
import { isThenable } from './outcome.js';

const reported = new WeakSet();

/**
 * Logs an error that has no call to fail, such as a listener's. It is logged once for each source.
 */
export function reportOnce(source: object, error: unknown): void {
  if (reported.has(source)) return;
  reported.add(source);
  console.error('lorikeet: a hook or listener failed (reported once):', error);
}

/** Calls a hook or listener that is not awaited. If it throws or rejects, that is only logged. */
export function notify<Event>(hook: Hook<Event>, event: Event): void {
  try {
    const result = hook(event);
    if (isThenable(result)) result.then(undefined, (error: unknown) => reportOnce(hook, error));
  } catch (error) {
    reportOnce(hook, error);
  }
}
