import type { Hook } from './events.js';
import { isThenable } from './outcome.js';

const reported = new WeakSet();

/** Reports a failure that no call can be failed with, once for each culprit. */
export function reportOnce(source: object, error: unknown): void {
  if (reported.has(source)) return;
  reported.add(source);
  console.error('lorikeet: a hook or listener failed (reported once):', error);
}

/** Calls a hook or listener that only watches: its failure, sync or async, changes nothing. */
export function notify<Event>(hook: Hook<Event>, event: Event): void {
  try {
    const result = hook(event);
    if (isThenable(result)) result.then(undefined, (error: unknown) => reportOnce(hook, error));
  } catch (error) {
    reportOnce(hook, error);
  }
}
