// A substitute is a result that a policy made up in place of the action's, as a fallback does.
import { getAttribute, setAttribute, type CallAttribute } from './call-attributes.js';
import type { CallContext } from './call.js';

/** The call's substitutes that have not been discarded, and where each was made. */
const FALLBACK_RESULTS: CallAttribute<{ _value: unknown; _context: CallContext }[]> = 'substitutes';

/** The layers whose action got a substitute from a call nested in it. */
const NESTED_FALLBACKS: CallAttribute<Set<CallContext>> = 'nestedSubstitutes';

export function markFallbackResult(context: CallContext, value: unknown): void {
  const marks =
    getAttribute(context, FALLBACK_RESULTS) ?? setAttribute(context, FALLBACK_RESULTS, []);
  marks.push({ _value: value, _context: context });
}

/** Takes the mark off a substitute that will reach no caller. */
export function unmarkFallbackResult(context: CallContext, value: unknown): void {
  const marks = getAttribute(context, FALLBACK_RESULTS) ?? [];
  const index = marks.findIndex((mark) => Object.is(mark._value, value));
  if (index >= 0) marks.splice(index, 1);
}

/** Whether the result of what ran inside this layer is a substitute. */
export const isFallbackResult = (context: CallContext): boolean =>
  !!getAttribute(context, FALLBACK_RESULTS)?.some((mark) => mark._context._isWithin(context));

/** Whether that result is a substitute, or may have been made from one. No cache may store it. */
export const dependsOnFallback = (context: CallContext): boolean =>
  isFallbackResult(context) ||
  [...(getAttribute(context, NESTED_FALLBACKS) ?? [])].some((marked) => marked._isWithin(context));

/** Notes that the action at this layer was given a substitute to work with. */
export function markNestedFallback(context: CallContext): void {
  (
    getAttribute(context, NESTED_FALLBACKS) ?? setAttribute(context, NESTED_FALLBACKS, new Set())
  ).add(context);
}

/** Forgets what the actions inside this layer were given, before another attempt. */
export function forgetNestedFallbacks(context: CallContext): void {
  const contexts = getAttribute(context, NESTED_FALLBACKS);
  for (const marked of contexts ?? []) if (marked._isWithin(context)) contexts?.delete(marked);
}
