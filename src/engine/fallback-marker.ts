// A fallback result is one that a policy gave in place of the action's. A cache must not store it,
// and telemetry reports it apart from a success. The value may be a primitive or a shared constant,
// so it cannot carry a mark itself. The call keeps a list of them instead, with the context at
// which each was made.
import { getAttribute, setAttribute, type CallAttribute } from './call-attributes.js';
import type { CallContext } from './call.js';
import { endAbortedAttempts, timelineOf } from './timeline.js';

/** The call's fallback results that have not been discarded, and where each was made. */
const FALLBACK_RESULTS: CallAttribute<{ _value: unknown; _context: CallContext }[]> =
  'fallbackResults';

/** The contexts whose action got a fallback result from a nested call. */
const NESTED_FALLBACKS: CallAttribute<Set<CallContext>> = 'nestedFallbacks';

export function markFallbackResult(context: CallContext, value: unknown): void {
  endAbortedAttempts(timelineOf(context));
  const marks =
    getAttribute(context, FALLBACK_RESULTS) ?? setAttribute(context, FALLBACK_RESULTS, []);
  marks.push({ _value: value, _context: context });
}

/** Takes the mark off a fallback result that will reach no caller. */
export function unmarkFallbackResult(context: CallContext, value: unknown): void {
  const marks = getAttribute(context, FALLBACK_RESULTS) ?? [];
  const index = marks.findIndex((mark) => Object.is(mark._value, value));
  if (index >= 0) marks.splice(index, 1);
}

/** Whether the run inside this context gave a fallback result. */
export const isFallbackResult = (context: CallContext): boolean =>
  !!getAttribute(context, FALLBACK_RESULTS)?.some((mark) => mark._context._isWithin(context));

/** Whether it gave a fallback result, or one that its action may have computed from one. */
export const dependsOnFallback = (context: CallContext): boolean =>
  isFallbackResult(context) ||
  [...(getAttribute(context, NESTED_FALLBACKS) ?? [])].some((marked) => marked._isWithin(context));

/** Notes that the action at this context got a fallback result from a nested call. */
export function markNestedFallback(context: CallContext): void {
  (
    getAttribute(context, NESTED_FALLBACKS) ?? setAttribute(context, NESTED_FALLBACKS, new Set())
  ).add(context);
}

/** Forgets the nested fallback results inside this context, before another attempt. */
export function forgetNestedFallbacks(context: CallContext): void {
  const contexts = getAttribute(context, NESTED_FALLBACKS);
  for (const marked of contexts ?? []) if (marked._isWithin(context)) contexts?.delete(marked);
}
