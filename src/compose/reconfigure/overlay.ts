// A partition makes its policies as keys arrive, and one made later must end up with the same
// settings as one that took each change as it came. To keep every document would grow without end,
// so the changes so far are merged into one, which stays small however many there have been.
import { isRecord, type Changes } from './document.js';
import { mergeFields } from './parts.js';

/**
 * Two values that a setting is to take one after the other. They cannot be merged, because the
 * first replaces the policy's own value, and so decides which fields the second one starts from.
 */
class TwoSteps {
  constructor(
    readonly _first: unknown,
    readonly _second: Changes,
  ) {}
}

/** The values that a setting is to take, in order. */
export const stepsOf = (given: unknown): unknown[] =>
  given instanceof TwoSteps ? [given._first, given._second] : [given];

/** Whether `later` changes some fields of `earlier`. With another `kind`, it replaces it. */
export const isSameKind = (earlier: unknown, later: Changes): earlier is Changes =>
  isRecord(earlier) && (later.kind === undefined || later.kind === earlier.kind);

/** Merges later changes to a policy into earlier ones. */
export function overlay(earlier: Changes = {}, later: Changes): Changes {
  const merged = { ...earlier };
  for (const [setting, given] of Object.entries(later)) {
    for (const step of stepsOf(given)) {
      if (step !== 'function') merged[setting] = mergeStep(merged[setting], step);
    }
  }
  return merged;
}

function mergeStep(earlier: unknown, later: unknown): unknown {
  if (earlier === undefined || !isRecord(later)) return later;
  const last = stepsOf(earlier).at(-1);
  if (!isSameKind(last, later)) return new TwoSteps(last, later);
  const fields = mergeFields(last, later);
  return earlier instanceof TwoSteps ? new TwoSteps(earlier._first, fields) : fields;
}
